"""`read_returns`: from a file to returns, step by step."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError, public
from jaxsv.front.reading import columns as choice
from jaxsv.front.reading import numbers, ordering, returns, sources, timeline
from jaxsv.front.reading.arguments import Arguments, marks_of, names_of
from jaxsv.front.reading.decoding import decode
from jaxsv.front.reading.delimited import read_text
from jaxsv.front.reading.parquet import read_parquet
from jaxsv.front.reading.shapes import BadCell
from jaxsv.front.reading.sheets import read_sheet
from jaxsv.front.reading.sources import Source
from jaxsv.front.reading.table import Body, Column, Table


@public
def read_returns(
    path: Source,
    column: str | Sequence[str] | None = None,
    kind: str = "auto",
    *,
    date_column: str | Literal[False] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read returns, oldest first, from a text, Excel or Parquet file of prices or returns.

    Prices become percent log returns between consecutive available prices, dated by the later one.
    Returns are passed on unchanged, with NaN where one is missing. The layout is told from the
    file. What the file leaves ambiguous is refused, naming the argument that settles it.

    Args:
        path: a path, an open file, or "-" for standard input.
        column: the column to read; by default an adjusted close, a close, or the only series.
            A list of names, or "*" for every series, gives a DataFrame.
        kind: "prices", "returns", or "auto" to tell from the values.
        date_column: the column of dates, or False to take the rows in the file's order.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",", for numbers such as 1,234.
        separator: the character between fields; " " for any run of spaces, "" for none.
        missing: further marks of a missing value, such as "holiday" or -99.99.
        encoding: that of a text file, such as "cp1250".
        sheet: the name of a workbook's sheet.

    Returns:
        A Series, or a DataFrame in which each column is as it would be alone, with NaN on the
        others' dates. `attrs` holds what was chosen: `column`, `kind`, `dates` and `skipped`.
    """
    names, marks = names_of(column), marks_of(missing)
    given = Arguments(
        names, kind, date_column, date_order, decimal, separator, marks, encoding, sheet
    )
    every = isinstance(column, str) and column == choice.EVERY
    try:
        frame, attrs = _read(_open(path, given), given, every)
    except InputError as error:
        raise InputError(f"{sources.name_of(path)}: {error}") from None
    many = every or not isinstance(column, str | None)
    result = frame if many else frame.iloc[:, 0]
    result.attrs.update(column=list(frame.columns) if many else frame.columns[0], **attrs)
    return result


def _open(path: Source, given: Arguments) -> Table:
    content, form = sources.fetch(path)
    text, workbook = form in ("text", "decoded"), form in ("xls", "xlsx")
    for name, applies in (("sheet", workbook), ("separator", text), ("encoding", form == "text")):
        if getattr(given, name) is not None and not applies:
            raise InputError(f"{name}= (--{name}) does not apply to this kind of file")
    if workbook:
        return read_sheet(content, form == "xls", given.sheet, given.decimal)
    if not text:
        return read_parquet(content)
    expected = [*given.names, given.date_column or ""]
    content, encoding = decode(content, "utf-8" if form == "decoded" else given.encoding, expected)
    return read_text(content, given.separator, given.decimal, encoding)


def _choose(table: Table, given: Arguments, every: bool) -> tuple[list[Column], list[Column]]:
    """The columns of the dates, and of the series."""
    series = [] if every else [choice.by_name(table.columns, name) for name in given.names]
    if len({column.position for column in series}) < len(series):
        raise InputError("column names the same column twice")
    if dated := [column.name for column in series if column.kind == "date"]:
        raise InputError(f"column {dated[0]!r} holds dates, not prices or returns")
    dates = timeline.find_dates(table.columns, given.date_column, series)
    rest = [column for column in table.columns if column not in dates]
    return dates, series or (choice.every_series(rest) if every else [choice.by_default(rest)])


def _read(table: Table, given: Arguments, every: bool) -> tuple[pd.DataFrame, dict[str, Any]]:
    dates, series = _choose(table, given, every)
    body = table.load(dates, series)
    index: pd.Index = pd.Index(body.lines, name=table.row_word)
    chosen: dict[str, Any] = {"dates": None}
    if dates:
        with _located(table, body, dates):
            cells = [body.columns[column.position] for column in dates]
            times, how = timeline.read_dates(dates, cells, given.date_order)
        index = times.rename("date")
    values, percent = _values(table, body, series, index, given)
    frame = pd.DataFrame(values, index, copy=False)
    skipped = {"notes": table.notes, "empty": body.empty, "missing": 0, "repeated": 0}
    if dates:
        frame, order = _in_time(frame, table, body, dates, skipped)
        described = [" and ".join(repr(column.name) for column in dates), how, order]
        chosen["dates"] = ", ".join(filter(None, described))
    elif len(table.columns) == 1:
        returns.check_no_count(frame.iloc[:, 0])
    faults = {name: fault for name in frame if (fault := returns.fault(frame[name]))}
    if faults and (not every or len(faults) == len(series)):
        raise InputError("column {!r} is {}".format(*next(iter(faults.items()))))
    if every:
        chosen["left_out"] = [c.name for c in series if c.name in faults and c.label]
        frame = frame.drop(columns=list(faults))
    kind = _kind(frame, series, percent) if given.kind == "auto" else given.kind
    if kind == "prices":
        skipped["missing"] += int(np.isnan(frame.to_numpy()).all(axis=1).sum())
        parts = [returns.percent_log_returns(frame[name]) for name in frame]
        frame = pd.concat(parts, axis=1, sort=True) if len(parts) > 1 else parts[0].to_frame()
    else:
        for name in frame:
            returns.check_no_gap_code(frame[name])
    frame.index = _without_step(frame.index) if dates else pd.RangeIndex(len(frame))
    return frame, {"kind": kind, **chosen, "skipped": skipped, **table.details}


def _without_step(index: Any) -> pd.DatetimeIndex:
    """Joining columns may infer a frequency that one column alone would lack."""
    index = index.copy()
    index.freq = None
    return index


@contextlib.contextmanager
def _located(
    table: Table, body: Body, columns: Sequence[Column], index: pd.Index | None = None
) -> Iterator[None]:
    """Complete the message about a bad cell with its line, its text and any date."""
    try:
        yield
    except BadCell as error:
        cells = [body.columns[column.position][error.row] for column in columns]
        shown = " ".join(str(cell).strip() for cell in cells)
        where = f"in {columns[0].name!r}"
        if isinstance(index, pd.DatetimeIndex) and not pd.isna(index[error.row]):
            where += f" {returns.place(index, error.row)}"
        line = f"{table.row_word} {body.lines[error.row]}"
        raise InputError(f"{line} has {shown[:60]!r} {where}, {error}") from None


def _values(
    table: Table, body: Body, series: Sequence[Column], index: pd.Index, given: Arguments
) -> tuple[dict[str, np.ndarray], set[str]]:
    """The numbers by name, and the names of those that carry a percent sign."""
    nearby: set[str] | None = None
    codes = pd.to_numeric(pd.Series(given.missing, dtype=object), errors="coerce").dropna()
    found, percent = {}, set()
    for column in series:
        values = body.columns[column.position]
        with _located(table, body, [column], index):
            if values.dtype == object:
                nearby = _marks_nearby(table) if nearby is None else nearby
                values, unit = numbers.parse_numbers(values, given.decimal, nearby, given.missing)
                percent |= {column.name} if unit == "%" else set()
            elif values.dtype.kind != "f":
                raise BadCell(0, "not a number")
            if np.isinf(values).any():
                raise BadCell(np.isinf(values).argmax(), "which is infinite")
        found[column.name] = (
            np.where(np.isin(values, codes), np.nan, values) if len(codes) else values
        )
    return found, percent


def _marks_nearby(table: Table) -> set[str]:
    """The decimal marks that the table shows. Semicolons alone leave both open."""
    numeric = [column for column in table.columns if column.kind == "number"]
    shown = numbers.marks_shown(cell for column in numeric[:50] for cell in column.sample)
    return shown or ({".", ","} if table.details.get("separator") == ";" else set())


def _in_time(
    frame: pd.DataFrame, table: Table, body: Body, dates: Sequence[Column], skipped: dict[str, int]
) -> tuple[pd.DataFrame, str]:
    """The rows oldest first and once each, and the order they were in. Updates `skipped`."""
    undated = np.asarray(frame.index.isna())
    with _located(table, body, dates):
        if undated.any():
            if (lost := undated & frame.notna().any(axis=1).to_numpy()).any():
                raise BadCell(lost.argmax(), "so its value has no date")
            skipped["missing"] += int(undated.sum())
            frame = frame[~undated]
        try:
            frame, order = ordering.oldest_first(frame)
        except BadCell as error:
            raise BadCell(np.flatnonzero(~undated)[error.row], str(error)) from None
    merged = ordering.once_each(frame)
    skipped["repeated"] = len(frame) - len(merged)
    return merged, order


def _kind(frame: pd.DataFrame, series: Sequence[Column], percent: set[str]) -> str:
    """One kind for all the columns, since a frame of both would mix its units."""
    named = {column.name: choice.is_price(column) for column in series if column.name in frame}
    kinds = {returns.tell_kind(frame[name], named[name], name in percent): name for name in named}
    if None in kinds and "prices" in kinds:  # a pegged rate is a price like those beside it
        kinds = {returns.tell_kind(frame[name], True, name in percent): name for name in named}
    if None in kinds:
        raise InputError(
            f"cannot tell whether {kinds[None]!r} holds prices or returns; say so with kind="
            " (--kind)"
        )
    if len(kinds) > 1:
        raise InputError(
            f"{kinds['prices']!r} looks like prices and {kinds['returns']!r} like returns;"
            " choose with column=, or say what all hold with kind= (--kind)"
        )
    return str(next(iter(kinds)))
