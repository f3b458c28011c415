"""Read a `Table` from delimited text. The first and last lines determine the layout."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing.shapes import tidy
from jaxsv.inputs.reading.layout import Layout, find_layout, gather
from jaxsv.inputs.reading.limits import MOST, check_limit
from jaxsv.inputs.reading.regular import read_regular
from jaxsv.inputs.reading.separators import NONE, find_separator, split
from jaxsv.inputs.reading.table import HEAD, TAIL, Body, Column, Row, Table, kind_of


def read_text(text: bytes, separator: str | None, decimal: str | None, encoding: str) -> Table:
    """The table in UTF-8 text whose lines end in line feeds."""
    count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10)) + (text[-1:] != b"\n")
    check_limit("rows", count)
    tail = _last_lines(text, count)
    declared = re.match(rb'"?sep=([^\w\n"])"?[,;\t]*\n', text, re.IGNORECASE)
    if separator is None and declared and declared[1].isascii():
        separator = declared[1].decode()
    if separator is None:
        filled = (line for line in _lines(text) if line.strip())
        lines = list(itertools.islice(filled, HEAD))[bool(declared) :]
        check_limit("columns", max((max(map(n.count, ",;\t")) for n in lines), default=0) // 3)
        separator = find_separator(lines + [line for _, line in tail if count > HEAD], decimal)
    mark = separator or NONE
    rows = (row for row in _rows(_lines(text), mark, 1) if "".join(row.cells).strip())
    head = list(itertools.islice(rows, bool(declared), HEAD))
    ends = [Row(number, split(line, mark)) for number, line in tail if len(head) >= HEAD - 1]
    layout = find_layout(head, [row for row in ends if "".join(row.cells).strip()], mark)

    def load(dates: Sequence[Column], series: Sequence[Column], texts: Sequence[Column]) -> Body:
        check_limit("values to read", (layout.last - layout.first + 1) * len(series))
        body = text[_start_of(text, layout.first, count) : _start_of(text, layout.last + 1, count)]
        if not body.endswith(b"\n"):
            _check_not_cut(layout, series)
        return read_regular(body, mark, decimal, layout, dates, series, texts) or gather(
            _rows(_lines(body), mark, layout.first), layout, [*dates, *series, *texts]
        )

    details = {"encoding": encoding, "separator": mark.replace(NONE, "")}
    return Table(layout.columns, load, layout.notes, "line", details, layout.above)


def _lines(text: bytes) -> Iterator[str]:
    stream, most = io.BytesIO(text), MOST["bytes in one line"]
    while line := stream.readline(most + 1):
        if len(line) > most:
            check_limit("bytes in one line", len(line))
        yield line.decode()


def _last_lines(text: bytes, count: int) -> list[tuple[int, str]]:
    """The last lines that hold more than separators, with their numbers."""
    found: list[tuple[int, str]] = []
    end = len(text) - text.endswith(b"\n")
    while end > 0 and len(found) < TAIL:
        start = text.rfind(b"\n", 0, end) + 1
        check_limit("bytes in one line", end - start)
        if text[start:end].strip(b' \t,;|"'):
            found.append((count, text[start:end].decode()))
        end, count = start - 1, count - 1
    return found[::-1]


def _start_of(text: bytes, line: int, count: int) -> int:
    """Return the byte offset of a line, searching from the nearer end of the text."""
    if line > count:
        return len(text)
    if line < count / 2:
        offset = 0
        for _ in range(line - 1):
            offset = text.index(b"\n", offset) + 1
        return offset
    offset = len(text)
    for _ in range(count - line + 1):
        offset = text.rfind(b"\n", 0, offset - 1) + 1
    return offset


def _rows(lines: Iterable[str], separator: str, first: int) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1 and _swallows_data(cells, separator):
                raise csv.Error
            yield Row(line, cells)
            line = following
    except csv.Error:
        raise InputError(f"line {line} has a quote that is not closed, or a vast cell") from None


def _swallows_data(cells: list[str], separator: str) -> bool:
    inside = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        kind_of(tidy(cell)) in ("number", "date")
        for line in inside
        for cell in split(line, separator)
    )


def _check_not_cut(layout: Layout, series: Sequence[Column]) -> None:
    """Refuse a last number with too few decimals and no line end, as after a broken download."""
    column = layout.columns[-1]
    cells = [cell for cell in column.sample if kind_of(cell) == "number"]
    if column not in series or len(cells) < 20 or cells[-1] != column.sample[-1]:
        return
    *others, last = (len(m[0]) if (m := re.search(r"[.,]\d*$", c)) else 0 for c in cells)
    if last < min(others) and (last <= 1 or min(others) == max(others)):
        raise InputError(
            f"line {layout.last} ends in {cells[-1]!r}, so the file seems cut short;"
            " if it is whole, end it with a line break"
        )
