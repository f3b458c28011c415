"""Group cells by shape, which is their text with every digit written as 0.

A million numbers or dates have a few dozen shapes, so a pattern is matched once for each shape.
"""

import unicodedata
from collections.abc import Iterator
from typing import SupportsIndex

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError

LONGEST_CELL = 100  # the most characters in a cell that is read as a number or a date
MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "—", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat"}
    | {"null", "none", "nil", "missing", "nd", "n/d", "n.d.", "k.a.", "\\n"}
    | {"#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "#n/b"}
)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2019": "'"}
    | dict.fromkeys("\u200b\u200e\u200f")
)


class BadCell(InputError):
    """A cell that cannot be read. The caller completes the message with the row's line or date."""

    def __init__(self, row: SupportsIndex, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


def tidy(cell: str) -> str:
    """Normalise a cell's Unicode digits, spaces and signs, and strip the spaces around it."""
    if not cell.isascii():
        cell = "".join(c if unicodedata.category(c) == "No" else _fold(c) for c in cell[:400])
    return cell.strip()


def _fold(letter: str) -> str:
    return unicodedata.normalize("NFKC", letter).translate(_SIGNS)


def shape_of(text: str) -> str:
    """The text with every digit written as 0."""
    return text.encode(errors="replace").translate(_ZEROS).decode()


def is_missing(cell: str) -> bool:
    """Whether a tidy cell is empty or a usual mark of a missing value."""
    return cell.lower() in MISSING


def by_shape(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each shape in order of appearance, with its rows and their tidied cells."""
    if not len(cells):
        return
    texts = [cell.strip() if cell.isascii() else tidy(cell) for cell in cells.tolist()]
    shapes = shape_of("\0".join(texts)).split("\0")
    if len(shapes) != len(texts):
        raise BadCell(next(i for i, text in enumerate(texts) if "\0" in text), "a damaged cell")
    codes, distinct = pd.factorize(np.array(shapes, object))
    tidied, order = np.array(texts, object), np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    for shape, start, end in zip(distinct, [0, *ends[:-1]], ends, strict=True):
        yield shape, order[start:end], tidied[order[start:end]]
