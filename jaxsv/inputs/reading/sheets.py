"""Read a `Table` from a sheet of an Excel workbook. Its cells become text, as in any other file."""

import dataclasses
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from jaxsv.core.errors import InputError, check_choice
from jaxsv.inputs.parsing.shapes import tidy
from jaxsv.inputs.reading.columns import is_price
from jaxsv.inputs.reading.layout import find_layout, gather
from jaxsv.inputs.reading.limits import check_limit
from jaxsv.inputs.reading.sources import library_errors
from jaxsv.inputs.reading.table import HEAD, TAIL, Body, Column, Row, Table, kind_of

_Sheets = dict[str, tuple[bool, Callable[[], Iterable[Sequence[object]]]]]  # visible, and the rows
_FORMULA = "\0formula"  # stands for a formula without a stored value; no cell can hold this text


def read_sheet(content: bytes, old: bool, sheet: str | None, decimal: str | None) -> Table:
    """The table in a sheet of an .xlsx workbook, or of an `old` .xls one."""
    with library_errors("workbook"):
        sheets, from_1904 = _open_xls(content) if old else _open_xlsx(content)
        if sheet is None:
            sheet = _only_sheet(sheets)
        check_choice("sheet", sheet, sheets)
        rows = list(_rows(sheets[sheet][1](), decimal or "."))
    formulas = _take_formulas(rows)
    remark = _uncalculated(*formulas[0]) if formulas else ""
    rows = [row for row in rows if row.cells]
    width = max((len(row.cells) for row in rows), default=0)
    check_limit("values to read", width * len(rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    try:
        layout = find_layout(rows[:HEAD], rows[-TAIL:])
    except InputError as error:
        raise InputError("; ".join(filter(None, [str(error), remark]))) from None
    # Ignore uncalculated formulas in titles and totals. Keep those in rows that hold only formulas,
    # since such rows may be data.
    notes = {row.line for row in rows if not layout.first <= row.line <= layout.last}
    formulas = [(line, position) for line, position in formulas if line not in notes]
    affected = {position for _, position in formulas}
    columns = [  # a close that is all formulas must not be passed over as empty
        dataclasses.replace(column, sample=[_FORMULA])
        if column.position in affected and column.kind == "missing" and is_price(column)
        else column
        for column in layout.columns
    ]

    def load(dates: Sequence[Column], series: Sequence[Column], texts: Sequence[Column]) -> Body:
        wanted = [*dates, *series, *texts]
        if uncalculated_columns := affected.intersection(column.position for column in wanted):
            raise InputError(
                _uncalculated(*next(at for at in formulas if at[1] in uncalculated_columns))
            )
        data = [row for row in rows if layout.first <= row.line <= layout.last]
        body = gather(data, layout, wanted)
        return body._replace(empty=layout.last - layout.first + 1 - len(data))

    details = {"sheet": sheet}
    return Table(columns, load, layout.notes, "row", details, layout.above, from_1904, remark)


def _take_formulas(rows: Iterable[Row]) -> list[tuple[int, int]]:
    """Empty the cells of formulas without values, and return their lines and positions."""
    found = []
    for line, cells in rows:
        if _FORMULA in cells:
            found += [(line, position) for position, cell in enumerate(cells) if cell == _FORMULA]
            cells[:] = ["" if cell == _FORMULA else cell for cell in cells]
            while cells and not cells[-1].strip():
                cells.pop()
    return found


def _uncalculated(line: int, position: int) -> str:
    from openpyxl.utils import get_column_letter

    return (
        f"cell {get_column_letter(position + 1)}{line} holds a formula without a stored value;"
        " open the workbook in a spreadsheet program, recalculate it and save it"
    )


def _only_sheet(sheets: _Sheets) -> str:
    """Choose the only visible sheet with numbers.

    If one sheet has many rows of numbers, a sheet with only a few is taken for a cover page.
    """
    counts = {}
    for name, (visible, values) in sheets.items():
        rows = itertools.islice(_rows(values(), "."), HEAD if visible else 0)
        counts[name] = sum(any(kind_of(tidy(c)) == "number" for c in row.cells) for row in rows)
    least = 10 if max(counts.values(), default=0) >= 20 else 1
    found = [name for name, count in counts.items() if count >= least]
    if len(found) > 1:
        listed = ", ".join(map(repr, found))
        raise InputError(f"the data could be in {listed}; choose one with sheet= (--sheet)")
    for name, (visible, values) in sheets.items():
        if not found and visible and any(_FORMULA in r for r in itertools.islice(values(), HEAD)):
            return name  # it is refused for its formulas
    if not found:
        raise InputError("no visible sheet holds numbers")
    return found[0]


def _rows(values: Iterable[Sequence[object]], decimal: str) -> Iterator[Row]:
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


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e19:
            return str(int(value))
        text = repr(value)
        padding = "0" * (text[-4:-3] == "." and "e" not in text)  # 1.2340 cannot be a thousand
        return text.replace(".", decimal) + padding
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)[:1000]


def _open_xlsx(content: bytes) -> tuple[_Sheets, bool]:
    """The sheets, and whether dates count from 1904."""
    import openpyxl

    opened = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    book = opened(io.BytesIO(content), data_only=True)
    has_formulas, placeholders = _formulas_in(content)
    written = opened(io.BytesIO(content)) if has_formulas else book

    def rows(name: str) -> Iterable[Sequence[object]]:
        for sheet in (book[name], written[name]):
            sheet.reset_dimensions()  # some programs state too small a size, which cuts the data
        if not has_formulas:
            return book[name].iter_rows(values_only=True)
        pairs = zip(book[name].iter_rows(), written[name].iter_rows(), strict=True)
        return (list(map(value, *pair)) for pair in pairs)

    def value(stored: Any, source: Any) -> object:
        absent = stored.value is None and stored.data_type != "str"  # "" is a value
        uncalculated = source.data_type == "f" and (absent or (placeholders and stored.value == 0))
        return _FORMULA if uncalculated else stored.value

    sheets: _Sheets = {
        sheet.title: (sheet.sheet_state == "visible", partial(rows, sheet.title))
        for sheet in book.worksheets
    }
    return sheets, book.epoch.year == 1904


def _formulas_in(content: bytes) -> tuple[bool, bool]:
    """Return whether a workbook has formulas, and whether their stored zeros are placeholders.

    XlsxWriter stores 0 for every formula, and asks for a calculation when the workbook is opened.
    """
    archive = zipfile.ZipFile(io.BytesIO(content))
    formulas = asks = calculated = False
    for part in (archive.read(name) for name in archive.namelist() if name.endswith(".xml")):
        formulas |= bool(re.search(rb"[<:]f[ />]", part))
        asks |= b'fullCalcOnLoad="1"' in part
        calculated |= bool(re.search(rb"</f><v>(?!0?<)", part))
    return formulas, asks and not calculated


def _open_xls(content: bytes) -> tuple[_Sheets, bool]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Callable[[], Iterable[Sequence[object]]]:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets = {sheet.name: (not sheet.visibility, rows(sheet)) for sheet in book.sheets()}
    return sheets, bool(book.datemode)
