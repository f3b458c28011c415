"""Decide which columns to read, and which dates belong to each."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsv.core.errors import InputError
from jaxsv.inputs.reading import columns as choice
from jaxsv.inputs.reading import securities, timeline
from jaxsv.inputs.reading.arguments import Arguments
from jaxsv.inputs.reading.blocks import Block, find_blocks
from jaxsv.inputs.reading.table import Column, Table


class Selection(NamedTuple):
    """The columns to read.

    `series` lists the value columns in the order requested, and `blocks` groups them by their date
    columns. `by` is the identifier column of a long table. `left_out` names the series of blocks
    that hold no data.
    """

    series: list[Column]
    blocks: list[Block]
    by: Column | None
    left_out: Sequence[str] = ()


def select(table: Table, given: Arguments) -> Selection:
    """The columns that the arguments name, or else those that the table suggests."""
    try:
        if given.by is not None:
            return _long(table.columns, given, given.by)
        if given.date_column is not False and (blocks := find_blocks(table, given.date_column)):
            return _side_by_side(blocks, given)
        block = _one_block(table.columns, given, given.every)
        return Selection(block.series, [block], None)
    except InputError as error:
        long = given.by is None and securities.seems_long(table.columns)
        causes = str(error), securities.ADVICE * long, table.remark
        raise InputError("; ".join(filter(None, causes))) from None


def _named(columns: Sequence[Column], given: Arguments) -> list[Column]:
    series = [choice.by_name(columns, name) for name in given.names]
    if len({column.position for column in series}) < len(series):
        raise InputError("column names the same column twice")
    if dated := [column.name for column in series if column.kind == "date"]:
        raise InputError(f"column {dated[0]!r} holds dates, not prices or returns")
    return series


def _one_block(columns: Sequence[Column], given: Arguments, every: bool) -> Block:
    series = _named(columns, given)
    dates = timeline.find_dates(columns, given.date_column, series)
    rest = [column for column in columns if column not in dates]
    if not series:
        series = choice.every_series(rest) if every else [choice.by_default(rest)]
    return Block(dates, series)


def _long(columns: Sequence[Column], given: Arguments, name: str) -> Selection:
    by, *others = choice.find(columns, name, "column for by=")
    if others:
        raise InputError(f"by= could be {by.name!r} or {others[0].name!r}; choose one")
    if any(choice.by_name(columns, name) is by for name in given.names):
        raise InputError(f"by= and column= both name {by.name!r}")
    block = _one_block([column for column in columns if column is not by], given, False)
    if not block.dates:
        raise InputError("by= needs dates; name their column with date_column= (--date-column)")
    return Selection(block.series, [block], by)


def _side_by_side(blocks: Sequence[Block], given: Arguments) -> Selection:
    columns = [column for block in blocks for column in block.series]
    failed = []
    if given.every:
        series = []
        for dates, some in blocks:
            if dates[0].kind == "text" and all(column.kind == "missing" for column in some):
                failed += [column.name for column in some]  # as under "#N/A Invalid Security"
            elif any(column.kind != "text" for column in some):
                series += choice.every_series(some)
        if not series:
            raise InputError("no column holds numbers")
    else:
        series = _named(columns, given) or [choice.by_default(columns)]
    chosen = set(series)
    blocks = [Block(dates, [c for c in some if c in chosen]) for dates, some in blocks]
    return Selection(series, [block for block in blocks if block.series], None, failed)
