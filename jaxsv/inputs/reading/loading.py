"""Parse the chosen columns in full, and join them into one frame, oldest first."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing import numbers
from jaxsv.inputs.parsing.dates import CENTURIES
from jaxsv.inputs.parsing.shapes import BadCell
from jaxsv.inputs.reading import ordering, returns, securities, timeline
from jaxsv.inputs.reading.arguments import Arguments
from jaxsv.inputs.reading.blocks import Block
from jaxsv.inputs.reading.selection import Selection
from jaxsv.inputs.reading.table import Column, Table


class Loaded(NamedTuple):
    """The file's values, indexed by date or else by line number, and a record of the parsing."""

    frame: pd.DataFrame
    dates: str | None  # a description of the date columns, their format and their order
    percent: set[str]  # the columns that carry a percent sign
    skipped: dict[str, int]
    warnings: list[str]


def load(table: Table, chosen: Selection, given: Arguments) -> Loaded:
    """Load a column for each chosen series, or for each security of a long table."""
    loader = _Loader(table, chosen, given)
    parts = [part for block in chosen.blocks for part in loader.parts(block, chosen.by)]
    if not parts:
        raise InputError("no row holds both an identifier and a value")
    if not chosen.blocks[0].dates:
        return Loaded(parts[0], None, loader.percent, loader.skipped, [])
    strays = [
        f"{part.columns[0]!r}: " * (len(chosen.blocks) > 1 or chosen.by is not None) + stray
        for part in parts
        if (stray := ordering.stray_last_row(part))
    ]
    frame = _joined(parts)
    if len(chosen.blocks) > 1:
        frame = frame[[column.name for column in chosen.series]]
    dates = "; ".join(list(loader.described)[:3]) + "; and others" * (len(loader.described) > 3)
    return Loaded(frame, dates, loader.percent, loader.skipped, strays)


def _joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    parts = sorted(parts, key=lambda part: part.empty)
    zoned = {pd.DatetimeIndex(p.index).tz is not None: p.columns[0] for p in parts if len(p)}
    if len(zoned) > 1:
        raise InputError(
            f"the times of {zoned[True]!r} have a time zone and those of {zoned[False]!r} have"
            " none; read them one at a time"
        )
    parts = [part if len(part) else part.reindex(parts[0].index[:0]) for part in parts]
    return pd.concat(parts, axis=1, sort=True) if len(parts) > 1 else parts[0]


class _Loader:
    """The cells of the chosen columns, and the record of what parsing them has found."""

    def __init__(self, table: Table, chosen: Selection, given: Arguments) -> None:
        self.table, self.given = table, given
        dates = [column for block in chosen.blocks for column in block.dates]
        self.body = table.load(dates, chosen.series, [chosen.by] if chosen.by else [])
        self.skipped = {"notes": table.notes, "empty": self.body.empty, "missing": 0, "repeated": 0}
        self.percent: set[str] = set()
        self.described: dict[str, None] = {}  # an ordered set
        self.nearby: set[str] | None = None

    def parts(self, block: Block, by: Column | None) -> list[pd.DataFrame]:
        """Parse a block into one frame of its series, or into one frame for each security."""
        index, date_format = pd.Index(self.body.lines, name=self.table.row_word), ""
        if block.dates:
            with self._locating_errors(block.dates):
                cells = [self.body.columns[column.position] for column in block.dates]
                times, date_format = timeline.read_dates(
                    block.dates, cells, self.given.date_order, self.table.from_1904
                )
            index = times.rename("date")
        values = {column.name: self._values(column, index) for column in block.series}
        frame = pd.DataFrame(values, index, copy=False)
        if not block.dates:
            return [frame]
        if by is None:
            done = [
                self._sorted_by_time(frame, np.arange(len(frame)), block.dates, securities.ADVICE)
            ]
        else:
            with self._locating_errors([by]):
                groups = dict(securities.rows_of_each(self.body.columns[by.position], frame))
            # The dates restart at each new security, and a restart may have been mistaken for a
            # change of century.
            if CENTURIES in date_format and len(groups) > 1 and index.is_unique:
                raise InputError("the centuries of the dates are unclear; write years in full")
            done = [
                self._sorted_by_time(frame.iloc[rows].set_axis([name], axis=1), rows, block.dates)
                for name, rows in groups.items()
            ]
        orders = {order for _, order in done}
        names = " and ".join(repr(column.name) for column in block.dates)
        order = orders.pop() if len(orders) == 1 else "unsorted"
        self.described[", ".join(filter(None, [names, date_format, order]))] = None
        return [part for part, _ in done]

    @contextlib.contextmanager
    def _locating_errors(
        self,
        columns: Sequence[Column],
        index: pd.Index | None = None,
        rows: np.ndarray | None = None,
    ) -> Iterator[None]:
        """Add the line, text and date of a bad cell to its error. `rows` maps it to the file."""
        try:
            yield
        except BadCell as error:
            row = error.row if rows is None else int(rows[error.row])
            shown = " ".join(str(self.body.columns[c.position][row]).strip() for c in columns)
            where = f"in {columns[0].name!r}"
            if isinstance(index, pd.DatetimeIndex) and not pd.isna(index[row]):
                where += f" {returns.place(index, row)}"
            line = f"{self.table.row_word} {self.body.lines[row]}"
            raise InputError(f"{line} has {shown[:60]!r} {where}, {error}") from None

    def _values(self, column: Column, index: pd.Index) -> np.ndarray:
        values, given = self.body.columns[column.position], self.given
        with self._locating_errors([column], index):
            if values.dtype == object:
                self.nearby = _marks_nearby(self.table) if self.nearby is None else self.nearby
                values, unit = numbers.parse_numbers(
                    values, given.decimal, self.nearby, given.missing
                )
                self.percent |= {column.name} if unit == "%" else set()
            elif values.dtype.kind != "f":
                raise BadCell(0, "not a number")
            if np.isinf(values).any():
                raise BadCell(np.isinf(values).argmax(), "which is infinite")
        if given.missing:
            codes = pd.to_numeric(pd.Series(given.missing, dtype=object), errors="coerce").dropna()
            values = np.where(np.isin(values, codes), np.nan, values)
        return np.abs(values) if given.absolute else values

    def _sorted_by_time(
        self, frame: pd.DataFrame, rows: np.ndarray, dates: Sequence[Column], advice: str = ""
    ) -> tuple[pd.DataFrame, str]:
        """Sort the rows by date and merge duplicates. Also return the order that the file had.

        `rows` holds the position in `self.body` of each row of `frame`, for error messages.
        """
        if (undated := np.asarray(frame.index.isna())).any():
            with self._locating_errors(dates, rows=rows):
                if (lost := undated & frame.notna().any(axis=1).to_numpy()).any():
                    raise BadCell(lost.argmax(), "so its value has no date")
            self.skipped["missing"] += int(undated.sum())
            frame, rows = frame[~undated], rows[~undated]
        with self._locating_errors(dates, rows=rows):
            frame, order = ordering.oldest_first(frame)
        merged = ordering.once_each(frame, advice)
        self.skipped["repeated"] += len(frame) - len(merged)
        return merged, order


def _marks_nearby(table: Table) -> set[str]:
    """Return the decimal marks that the table uses. If it shows none, a ";" file allows both."""
    numeric = [column for column in table.columns if column.kind == "number"]
    shown = numbers.marks_shown(cell for column in numeric[:50] for cell in column.sample)
    return shown or ({".", ","} if table.details.get("separator") == ";" else set())
