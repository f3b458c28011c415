"""`Table`, the form into which every file format is converted.

A table has named columns with a sample of their cells, from which the reader chooses. Only the
chosen columns are then loaded in full.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsv.inputs.parsing import date_forms, numbers
from jaxsv.inputs.parsing.shapes import is_missing, shape_of

HEAD, TAIL = 600, 300  # the numbers of first and last rows that show the layout and the sample

Kind = Literal["missing", "number", "date", "time", "text"]


class Row(NamedTuple):
    """One row of cells, and the line that it starts on."""

    line: int
    cells: list[str]


class Body(NamedTuple):
    """The loaded columns by position, and the line number of each row.

    A column is an array of text, or else floats or a `DatetimeIndex` if the file stores those
    types.
    """

    columns: dict[int, Any]
    lines: np.ndarray
    empty: int = 0  # the number of empty rows that were left out


@dataclass(frozen=True, eq=False)
class Column:
    """A column's name, every header cell above it, and its tidy cells near the file's two ends."""

    position: int
    name: str
    labels: tuple[str, ...]  # the one from the main header row comes first
    sample: list[str]

    @property
    def label(self) -> str:
        """The cell of the main header row, which several columns may share."""
        return self.labels[0] if self.labels else ""

    @functools.cached_property
    def kind(self) -> Kind:
        """What the sample holds."""
        return kind_of_column(self.sample)


@dataclass(frozen=True)
class Table:
    """The columns of a file, and a function that loads some of them.

    `load(dates, series, texts)` takes the columns to read as dates, as numbers and as text.
    """

    columns: list[Column]
    load: Callable[[Sequence[Column], Sequence[Column], Sequence[Column]], Body]
    notes: int = 0  # the rows above and below that are neither data nor the main header
    row_word: str = "row"
    details: dict[str, str] = field(default_factory=dict)  # such as the sheet or the encoding
    above: Sequence[Sequence[str]] = ()  # the tidy cells of the titles and headers
    from_1904: bool = False  # whether serial dates count from 1904, as in some workbooks
    remark: str = ""  # a possible cause, to be added if no columns can be chosen


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """What a tidy cell holds. A compact date or an epoch is a number here."""
    return _kind_of_shape(shape_of(cell[:200]))


@functools.lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> Kind:
    if is_missing(shape):
        return "missing"
    if numbers.is_number(shape):
        return "number"
    if date_forms.CLOCK.fullmatch(shape):
        return "time"
    return "date" if date_forms.form_of(shape) else "text"


def kind_of_column(cells: Sequence[str]) -> Kind:
    """Return the commonest kind of the cells, or "text" if nearly all of them are text.

    A series with some bad cells thus still counts as numbers, and is refused instead of being
    skipped.
    """
    kinds: list[Kind] = [kind for cell in cells if (kind := kind_of(cell)) != "missing"]
    if not kinds:
        return "missing"
    typed: tuple[Kind, ...] = "date", "number", "time"
    most = max(typed, key=kinds.count)
    return most if kinds.count(most) >= len(kinds) / 5 else "text"
