"""Find the table among titles, header rows and notes, in rows of text or of a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing import words
from jaxsv.inputs.parsing.shapes import tidy
from jaxsv.inputs.reading.headers import name_columns
from jaxsv.inputs.reading.limits import check_limit
from jaxsv.inputs.reading.table import Body, Column, Kind, Row, kind_of, kind_of_column

_BAD_NUMBER = re.compile(r"#\S+[!?]|(\S+ )?\S*\d[.,]\d\S*( \S+)?")  # such as #REF! or "about 1.5"
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")


@dataclass(frozen=True)
class Layout:
    """The data run from line `first` to line `last`. Every row between them must be data."""

    columns: list[Column]
    first: int
    last: int
    notes: int
    above: list[list[str]]


class _Pattern:
    """The width and the column kinds of a typical row of data.

    The anchor is the first column of dates, or failing that the first column of numbers.
    """

    def __init__(self, rows: list[Row]) -> None:
        numeric = [row.cells for row in rows if "number" in map(kind_of, row.cells)]
        if not numeric:
            malformed = next(
                (row for row in rows[1:] if re.search(r"\d", "".join(row.cells))), None
            )
            if malformed:
                shown = " ".join(malformed.cells)[:60]
                raise InputError(f"no column holds numbers: line {malformed.line} has {shown!r}")
            raise InputError(
                "no column holds numbers" if len(rows) > 1 else "the file is empty below its header"
            )
        dated = [cells for cells in numeric if "date" in map(kind_of, cells)]
        typical = dated if len(dated) > len(numeric) / 3 else numeric
        self.width = Counter(map(len, reversed(typical))).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in typical if len(cells) == self.width), strict=True))
        self.kinds: list[Kind] = [kind_of_column(cells) for cells in columns]
        self.numeric = [i for i, kind in enumerate(self.kinds) if kind == "number"]
        if not self.numeric:
            raise InputError("no column holds numbers")
        compact = (i for i in self.numeric if all(map(_COMPACT_DATE.fullmatch, columns[i])))
        self.anchor = (
            self.kinds.index("date") if "date" in self.kinds else next(compact, self.numeric[0])
        )
        self.keyed = "date" in self.kinds or (  # whether the anchor identifies a row
            len(self.numeric) > 1 and np.mean([c.isdigit() for c in columns[self.anchor]]) > 0.8
        )

    def _parts(self, row: Row) -> tuple[str, list[str]]:
        cells = row.cells + [""] * (self.width - len(row.cells))
        return cells[self.anchor], [cells[i] for i in self.numeric]

    def is_data(self, row: Row) -> bool:
        """Return whether the row is certainly data."""
        anchor, values = self._parts(row)
        if kind_of(anchor) != self.kinds[self.anchor] or "number" not in map(kind_of, values):
            return False
        summary = (words.has(cell, words.SUMMARY) for cell in row.cells if kind_of(cell) == "text")
        return self.keyed or not any(summary)

    def may_be_data(self, row: Row) -> bool:
        """Return whether a row next to the data may be data with gaps or errors.

        Such a row is read or refused, and never skipped as a note.
        """
        anchor, values = self._parts(row)
        kinds = set(map(kind_of, values))
        if any(words.has(cell, words.SUMMARY) for cell in row.cells):
            return False
        if kind_of(anchor) == "date" == self.kinds[self.anchor]:
            return len(row.cells) > 1
        if kind_of(anchor) == "missing":
            blank = all(kind_of(cell) == "missing" for cell in row.cells)
            marked = bool(anchor) and kinds == {"missing"} and not self.keyed
            return "number" in kinds or blank or marked
        figures = len(re.findall(r"\d", anchor)) > len(re.findall(r"[^\W\d]", anchor))
        if self.keyed:
            quoted = any(kind_of(c) == "number" and not c.isdigit() for c in values)
            if quoted and len(row.cells) == self.width and not words.has(anchor, words.DATE):
                return True
            return figures and ("number" in kinds or len(row.cells) > self.width)
        malformed = (figures and " " not in anchor) or _BAD_NUMBER.fullmatch(anchor)
        return "number" in kinds or (bool(malformed) and kind_of(anchor) == "text")


def find_layout(head: list[Row], tail: list[Row], separator: str | None = None) -> Layout:
    """Find the layout from the first and the last non-empty rows. The two lists may overlap."""
    if not head:
        raise InputError("the file is empty")
    check_limit("columns", max(len(row.cells) for row in head + tail))
    head, tail = ([Row(n, list(map(tidy, cells))) for n, cells in rows] for rows in (head, tail))
    whole = not tail or tail[0].line <= head[-1].line
    rows = head + [row for row in tail if row.line > head[-1].line]
    pattern = _Pattern(rows)
    sure = [i for i, row in enumerate(rows) if pattern.is_data(row)]
    if not sure:
        raise InputError("no row holds both a date and a number")
    start, end = sure[0], sure[-1]
    if not whole:  # the rows between the two ends were not seen, and must not be dropped
        start, end = min(start, len(head) - 1), max(end, len(head))
    while start and pattern.may_be_data(rows[start - 1]):
        start -= 1
    while end + 1 < len(rows) and pattern.may_be_data(rows[end + 1]):
        end += 1
    if start < end and _is_header_in_figures(rows[start], rows[start + 1], rows[:start], pattern):
        start += 1
    data = [row.cells for row in rows[start : end + 1] if len(row.cells) == pattern.width]
    samples = [list(cells) for cells in zip(*data, strict=True)] or [[] for _ in pattern.kinds]
    columns = name_columns(rows[:start], samples, separator)
    notes = start - any(column.labels for column in columns) + len(rows) - 1 - end
    return Layout(columns, rows[start].line, rows[end].line, notes, [r.cells for r in rows[:start]])


def _is_header_in_figures(row: Row, after: Row, above: list[Row], pattern: _Pattern) -> bool:
    """Whether a first row names its columns 0, 1, 2, or by codes such as 7203 or 10Y."""
    if any(len(other.cells) == len(row.cells) and other.line == row.line - 1 for other in above):
        return False
    if pattern.is_data(row):
        counts = row.cells == [str(i) for i in range(len(row.cells))]
        return counts and len(row.cells) > 1 and after.cells[0] != "1"
    if pattern.keyed:
        return not row.cells[0] and all(cell.isalnum() for cell in row.cells[1:])
    names = [cell for i, cell in enumerate(row.cells) if i in pattern.numeric]
    return any(kind_of(cell) == "text" and re.search("[A-Za-z]", cell) for cell in names)


def gather(rows: Iterable[Row], layout: Layout, wanted: Sequence[Column]) -> Body:
    """The text of some columns, from every row of the data."""
    width = len(layout.columns)
    filled = 1 + max(c.position for c in layout.columns if c.kind in ("number", "date"))
    positions = [column.position for column in wanted]
    found: list[str] = []
    lines, empty = [], 0
    for line, cells in rows:
        if not "".join(cells).strip():
            empty += 1
            continue
        if len(cells) != width:
            _check_ragged(line, cells, width, filled)
            cells = cells + [""] * (width - len(cells))
        found += [cells[i] for i in positions]
        lines.append(line)
    grid = np.array(found, object).reshape(len(lines), len(positions))
    return Body(dict(zip(positions, grid.T, strict=True)), np.array(lines), empty)


def _check_ragged(line: int, cells: list[str], width: int, filled: int) -> None:
    """Refuse a row of the wrong width, in which values may have moved to other columns.

    A row is harmless if it only lacks or adds remarks at its end, or holds only a date.
    """
    kinds = [kind_of(tidy(cell)) for cell in cells]
    if len(cells) < filled:
        harmless = "date" in kinds and set(kinds) <= {"date", "time", "missing"}
    else:
        harmless = "number" not in kinds[filled:]
    if not harmless:
        fields = f"{len(cells)} field{'s' * (len(cells) != 1)}"
        shown = " | ".join(cells)[:60]
        raise InputError(f"line {line} has {fields}, but the other rows have {width}: {shown!r}")
