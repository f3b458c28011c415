"""A table from a sheet of an Excel workbook. Cells become text, to be read as any other."""

import datetime
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from jaxsv.core.errors import InputError, check_choice
from jaxsv.front.reading.layout import find_layout, gather
from jaxsv.front.reading.limits import check_limit
from jaxsv.front.reading.shapes import tidy
from jaxsv.front.reading.sources import library_errors
from jaxsv.front.reading.table import HEAD, TAIL, Body, Column, Row, Table, kind_of

_Sheets = dict[str, tuple[bool, Callable[[], Iterable[Sequence[Any]]]]]  # visible, and the rows


def read_sheet(content: bytes, old: bool, sheet: str | None, decimal: str | None) -> Table:
    """The table in a sheet of an .xlsx workbook, or of an `old` .xls one."""
    with library_errors("workbook"):
        sheets = _open_xls(content) if old else _open_xlsx(content)
        if sheet is None:
            sheet = _only_sheet(sheets)
        check_choice("sheet", sheet, sheets)
        rows = list(_rows(sheets[sheet][1](), decimal or "."))
    width = max((len(row.cells) for row in rows), default=0)
    check_limit("values to read", width * len(rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    layout = find_layout(rows[:HEAD], rows[-TAIL:])

    def load(dates: Sequence[Column], series: Sequence[Column]) -> Body:
        data = [row for row in rows if layout.first <= row.line <= layout.last]
        body = gather(data, layout, [*dates, *series])
        return body._replace(empty=layout.last - layout.first + 1 - len(data))

    return Table(layout.columns, load, layout.notes, details={"sheet": sheet})


def _only_sheet(sheets: _Sheets) -> str:
    """The visible sheet with numbers. Beside a long one, a sheet with a few is a cover."""
    counts = {}
    for name, (visible, values) in sheets.items():
        rows = itertools.islice(_rows(values(), "."), HEAD if visible else 0)
        counts[name] = sum(any(kind_of(tidy(c)) == "number" for c in row.cells) for row in rows)
    least = 10 if max(counts.values(), default=0) >= 20 else 1
    found = [name for name, count in counts.items() if count >= least]
    if len(found) > 1:
        listed = ", ".join(map(repr, found))
        raise InputError(f"the data could be in {listed}; choose one with sheet= (--sheet)")
    if not found:
        raise InputError("no visible sheet holds numbers")
    return found[0]


def _rows(values: Iterable[Sequence[Any]], decimal: str) -> Iterator[Row]:
    """The rows that are not empty. A small file can place a cell very far down or to the right."""
    total = 0
    for line, row in enumerate(values, 1):
        total += len(row)
        check_limit("rows", line)
        check_limit("values to read", total)
        cells = [_text(value, decimal) for value in row]
        while cells and not cells[-1].strip():
            cells.pop()
        check_limit("columns", len(cells))
        if cells:
            yield Row(line, cells)


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e19:
            return str(int(value))
        text = repr(value)
        padding = "0" * (text[-4:-3] == "." and "e" not in text)  # 1.2340 cannot be a thousand
        return text.replace(".", decimal) + padding
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)[:1000]


def _open_xlsx(content: bytes) -> _Sheets:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    sheets: _Sheets = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would cut the data
        sheets[sheet.title] = (
            sheet.sheet_state == "visible",
            partial(sheet.iter_rows, values_only=True),
        )
    return sheets


def _open_xls(content: bytes) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Callable[[], Iterable[Sequence[Any]]]:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: (not sheet.visibility, rows(sheet)) for sheet in book.sheets()}
