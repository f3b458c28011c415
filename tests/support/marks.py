"""Which cases of a test run in `make test`, and which in `make test-slow`."""

import pytest


def slow_except(cases, *quick):
    """The `cases` of a test with one parameter, all marked as slow but those in `quick`."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
