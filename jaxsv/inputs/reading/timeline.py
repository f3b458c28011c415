"""Find the columns that date the rows, and read them.

A date column that went unnoticed could leave a series in reverse order, so anything that resembles
dates but cannot be read is refused.
"""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.calendars import local_times
from jaxsv.inputs.parsing import dates, numbers, words
from jaxsv.inputs.parsing.shapes import BadCell, is_missing, tidy
from jaxsv.inputs.reading import columns as choice
from jaxsv.inputs.reading.table import Column

_LIKE_A_DATE = re.compile(
    r"\d[-/.]\d+[-/.]\d|(?<![\d.,])(19|20)\d\d(?![\d.,])|^\d\d?([-/]\d\d?|\.\d\d?\.)$"
    r"|^\d\d?\W*[^\W\d]{3,}|^[^\W\d]{3,}\W+\d\d?$"
)
_OR_NONE = "or read the rows in their order with date_column=False (--no-dates)"
_FROM_1900_TO_1904 = pd.Timedelta(days=1462)


def find_dates(
    columns: Sequence[Column], named: str | Literal[False] | None, taken: Sequence[Column]
) -> list[Column]:
    """Choose the columns that date the rows, among those that are not `taken`.

    The result is empty, or one column of dates, or that and a column of times, or the columns of
    years, months and days.
    """
    if named is False:
        return []
    free = [column for column in columns if column not in taken]
    if named is not None:
        found = choice.find(free, named, "date column")
        if len(found) > 1:
            raise _several(found)
        return with_clock(found[0], free)
    found = [column for column in free if column.kind == "date"]
    parts = _year_month_day(free)
    if not found and parts[0] and parts[1] and all(c.kind == "number" for p in parts for c in p):
        return [part[0] for part in parts if part]
    if not found and len(columns) > 1:
        found = _numeric_dates(free)
    if not found:
        for column in free:
            _check_is_no_date(column)
            if len(columns) > 1:
                _check_no_countdown(column)
        return []
    return with_clock(_main(found), free)


def date_columns(columns: Sequence[Column], named: str | None) -> list[Column]:
    """Find every column that could start a block, including those with unreadable dates."""
    if named is not None:
        return choice.find(columns, named, "date column")
    found = [column for column in columns if column.kind == "date"] or _numeric_dates(columns)
    found = [column for column in found if len(set(column.sample)) > 1]
    if not found:
        return []
    names = {words.plain(column.label) for column in found if _is_named_date(column)}
    span = _span_of_days(found[0])

    def is_like_them(column: Column) -> bool:
        if words.plain(column.label) in names:
            return column.kind != "time"
        own = _span_of_days(column) if span else None
        return bool(span and own and own[0] <= span[1] and span[0] <= own[1])

    return [column for column in columns if column in found or is_like_them(column)]


def read_dates(
    found: Sequence[Column], cells: Sequence[Any], order: str | None, from_1904: bool = False
) -> tuple[pd.DatetimeIndex, str]:
    """Parse the columns that `find_dates` chose, and describe their format unless it is obvious."""
    if len(found) == 1 and isinstance(cells[0], pd.DatetimeIndex):
        return dates.in_utc(cells[0]).as_unit("us"), ""
    if len(found) > 1 and found[1] in _year_month_day(found)[1]:
        rows = zip(*map(_texts, cells), strict=True)
        return dates.parse_dates(np.array(["-".join(row).strip("-") for row in rows], object), None)
    if found[0].kind == "number":
        values = cells[0]
        if values.dtype == object:
            values, _ = numbers.parse_numbers(values, None, set())
        if not (read := dates.from_numbers(values, order)):
            row = np.nanargmax(np.abs(values - np.nanmedian(values)))
            raise BadCell(row, f"not a date; name the dates with date_column=, {_OR_NONE}")
        if from_1904 and read[1] == dates.SERIAL:
            read = read[0] + _FROM_1900_TO_1904, f"{dates.SERIAL} from 1904"
        if len(found) == 1:
            return read
        cells = [read[0], cells[1]]
    if len(found) == 1:
        return dates.parse_dates(cells[0], order)
    clocks = _texts(cells[1])
    if found[1].kind == "number":  # 930 or 93000
        clocks = [clock.removesuffix(".0") for clock in clocks]
        width = 6 if any(len(clock) > 4 and clock.isdigit() for clock in clocks) else 4
        clocks = [":".join(re.findall("..?", c.zfill(width))) if c.isdigit() else c for c in clocks]
    stamps = [
        day if is_missing(day) or is_missing(clock) else f"{day} {clock}"
        for day, clock in zip(_texts(cells[0]), clocks, strict=True)
    ]
    return dates.parse_dates(np.array(stamps, object), order)


def _year_month_day(columns: Sequence[Column]) -> list[list[Column]]:
    """Find the columns named as years, months and days. "y", "m" and "d" count only together."""
    initials = [[c for c in columns if words.plain(c.label) == letter] for letter in "ymd"]
    if all(initials):
        return initials
    return [[c for c in columns if words.plain(c.label) in names] for names in words.YEAR_MONTH_DAY]


def _texts(cells: Any) -> list[str]:
    if isinstance(cells, pd.DatetimeIndex):
        return local_times(cells).astype("M8[D]").astype(str).tolist()
    if cells.dtype == object:
        return [tidy(cell).removesuffix(" 00:00:00") for cell in cells]
    return [f"{value:.0f}" if value == value else "" for value in cells.tolist()]


def _sampled_numbers(column: Column) -> np.ndarray:
    cells = [cell for cell in column.sample if numbers.is_number(cell)]
    try:
        return numbers.parse_numbers(np.array(cells, object), None, set())[0]
    except BadCell:
        return np.array([])


def _sampled_times(column: Column) -> np.ndarray | None:
    try:
        times = read_dates([column], [np.array(column.sample, object)], None)[0]
    except BadCell:
        return None
    return local_times(times)


def _is_named_date(column: Column) -> bool:
    return words.plain(column.label) in words.DATE


def _span_of_days(column: Column) -> tuple[float, float] | None:
    """The lowest and highest value, if the column may be a run of serial or compact dates."""
    values = _sampled_numbers(column) if column.kind == "number" else np.array([])
    if len(values) < 5 or (values % 1).any() or len(set(np.sign(np.diff(values)))) > 1:
        return None
    low, high = values.min(), values.max()
    return (low, high) if dates.SERIALS[0] <= low < high < 1e8 else None


def _numeric_dates(columns: Sequence[Column]) -> list[Column]:
    """Find columns of numeric dates, leaving out times such as 101500 beside a date column."""
    found = [column for column in columns if _holds_numeric_dates(column, columns)]
    days = [column for column in found if not _is_compact_clock(column)]
    compact = any(len(cell) == 8 for column in days for cell in column.sample[:1])
    return days if compact or any(map(_is_named_date, days)) else found


def _is_compact_clock(column: Column) -> bool:
    if column.kind != "number" or words.plain(column.label) not in words.CLOCK:
        return False
    cells = [cell for cell in column.sample if numbers.is_number(cell)]
    return all(re.fullmatch(r"[0-9]{1,6}(\.0)?", cell) for cell in cells)


def _holds_numeric_dates(column: Column, columns: Sequence[Column]) -> bool:
    """Return whether a column of numbers holds dates.

    If it is named as a date, its values only need to parse as dates. Otherwise they must also be in
    order.
    """
    named, partly_named = _is_named_date(column), words.has(column.label, words.DATE)
    placed = column.position in (columns[0].position, 1, columns[-1].position)
    if column.kind != "number" or not (partly_named or placed):
        return False
    if not partly_named and words.has(column.label, words.NAMES):
        return False
    values = _sampled_numbers(column)
    if len(values) < 2 or not (partly_named or (values % 1 == 0).all()):
        return False
    steps = np.diff(values)
    ordered = bool(steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95)
    try:
        read = dates.from_numbers(values, None)
    except BadCell:  # they are ambiguous or invalid, which the full read will report
        compact = np.mean((values > 19e6) & (values < 21e6) & (values % 100 <= 31)) > 0.8
        return named or bool(compact and ordered)
    if read is None or named:
        return read is not None
    if partly_named or read[1] in ("", "epochs"):
        return ordered
    return ordered and column.position == 0 and (read[1] == "years" or values.min() > 20_000)


def _check_is_no_date(column: Column) -> None:
    """Refuse a column that seems to hold dates in an unknown format, unless it increases."""
    cells = [cell for cell in column.sample if not is_missing(cell)]
    if not cells and _is_named_date(column):
        raise InputError(f"column {column.name!r} has no dates; fill it in, {_OR_NONE}")
    if len(set(cells)) < 2:
        return
    if column.kind == "number":
        suspect = _is_named_date(column) and bool((np.diff(_sampled_numbers(column)) < 0).any())
    elif column.kind == "time":
        clocks = [cell.zfill(len(cell) + (cell[1] == ":")) for cell in cells if len(cell) > 1]
        suspect = clocks != sorted(clocks)
    else:
        alike = np.mean([bool(_LIKE_A_DATE.search(cell[:100])) for cell in cells]) > 0.5
        suspect = bool(alike) or _is_named_date(column)
    if suspect:
        raise InputError(
            f"column {column.name!r} has {cells[0][:40]!r}, not a date that jaxsv can read;"
            f" write it as 2024-01-31, {_OR_NONE}"
        )


def _check_no_countdown(column: Column) -> None:
    """Refuse a column that falls in every row, which suggests that the rows are newest first."""
    if column.kind != "number":
        return
    values = _sampled_numbers(column)
    steps = np.diff(values)
    if (steps < 0).all() and (len(steps) >= 15 or (len(steps) >= 2 and (steps == -1).all())):
        raise InputError(
            f"column {column.name!r} falls in every row, from {values[0]:.10g} to"
            f" {values[-1]:.10g}, so the rows may be newest first; sort them, {_OR_NONE}"
        )


def _main(found: list[Column]) -> Column:
    """Choose among several date columns: the only one named as a date, or the first if all agree.

    Columns agree if they differ by a constant.
    """
    found = [column for column in found if len(set(column.sample)) > 1] or found
    if len(found) == 1 or all(column.sample == found[0].sample for column in found):
        return found[0]
    named = [column for column in found if _is_named_date(column)]
    named = [c for c in named if words.plain(c.label) not in words.DATABASE_DATE] or named
    if len(named) == 1:
        return named[0]
    first, *others = map(_sampled_times, found)
    in_step = first is not None and all(
        times is not None and len(np.unique(times - first)) == 1 for times in others
    )
    if in_step and len({column.label for column in named}) == len(named):
        return found[0]
    raise _several(found)


def _several(found: Sequence[Column]) -> InputError:
    listed = ", ".join(repr(column.name) for column in found[:12])
    return InputError(f"the dates could be {listed}; choose with date_column= (--date-column)")


def with_clock(main: Column, columns: Sequence[Column]) -> list[Column]:
    """Return the column of dates, followed by any column that adds the time of day."""
    if any(re.search(r"[1-9]\d?:\d\d|:\d?[1-9]|\d{10}", cell) for cell in main.sample):
        return [main]
    for column in sorted(columns, key=lambda column: abs(column.position - main.position)):
        if column != main and (column.kind == "time" or _is_compact_clock(column)):
            return [main, column]
    return [main]
