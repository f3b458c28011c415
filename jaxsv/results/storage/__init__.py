"""Named values on disk, in the format that docs/storage.md describes.

This package knows the container (`archive`) and how each type of value is written (`values`). It
knows no result class: each class lists its own fields, and `jaxsv.results.loading` rebuilds it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsv.results.storage import archive
from jaxsv.results.storage.archive import Path, is_saved
from jaxsv.results.storage.values import Unstorable, Writer, decoded

__all__ = ["Fields", "Path", "is_saved", "read", "storable_or_none", "write"]

T = TypeVar("T")

Fields = dict[str, Any]  # their names are part of the format, and must never change


def write(path: Path, kind: str, fields: Fields) -> None:
    """Write a file that holds these fields and the name of their `kind`."""
    writer = Writer()
    content = {name: writer(value) for name, value in fields.items()}
    archive.write(path, {"kind": kind, "fields": content}, writer.arrays)


def read(path: Path, build: Callable[[str, Fields], T]) -> T:
    """Read a file, and return `build(kind, fields)`.

    An `InputError` from `build` gains the file's name. Any other error from it is taken to mean
    that the file is damaged, so `build` may simply use the fields that it expects.
    """

    def decode(document: dict[str, Any], array: Callable[[int], np.ndarray]) -> T:
        fields = {name: decoded(node, array) for name, node in document["fields"].items()}
        return build(document["kind"], fields)

    return archive.read(path, decode)


def storable_or_none(value: T) -> T | None:
    """Return None for a value that holds a user's code. The user passes it to `load` again."""
    try:
        Writer()(value)
    except Unstorable:
        return None
    return value
