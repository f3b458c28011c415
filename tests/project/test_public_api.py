"""Every public name is a lasting promise, so none comes or goes unnoticed."""

import runpy
from pathlib import Path

API = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "public_api.py"))


def test_every_promise_is_kept():
    assert not sorted(API["pinned"]() - API["promises"]())


def test_nothing_is_public_by_accident():
    new = sorted(API["promises"]() - API["pinned"]())
    assert not new, "make these private, or run docs/public_api.py to keep them for good"
