"""Sources other than a text file, the limits, and the commands' flags."""

import argparse
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt

import jaxsv
from jaxsv.cli.source import add_source_flags, read_for
from jaxsv.inputs.reading.limits import MOST

DAYS = pd.bdate_range("2024-03-11", periods=6, name="Date")
FRAME = pd.DataFrame(
    {"Open": np.arange(6) + 7.5, "Close": [1.125, 1.25, 1.375, 1.5, 2, 1.75]}, DAYS
)
RETURNS = 100 * np.diff(np.log(FRAME["Close"]))
TEXT = FRAME.to_csv().encode()
CELLS = [["Date", *FRAME], *([day.to_pydatetime(), *row] for day, row in FRAME.iterrows())]


def check(source, **arguments):
    y = jaxsv.read_returns(io.BytesIO(source) if isinstance(source, bytes) else source, **arguments)
    np.testing.assert_array_equal(y, RETURNS)
    assert list(y.index) == list(DAYS[1:])
    return y


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def xls(**sheets):
    book, file, dated = xlwt.Workbook(), io.BytesIO(), xlwt.easyxf(num_format_str="D-MMM-YY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *[dated] * hasattr(cell, "year"))
    book.save(file)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def edited(book, pattern, replacement):
    archive = zipfile.ZipFile(io.BytesIO(book))
    return zipped({n: re.sub(pattern, replacement, archive.read(n)) for n in archive.namelist()})


def test_paths_open_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "named.xlsx"  # the content decides, not the name
    path.write_bytes(TEXT)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(xlsx(a=CELLS))))
    with path.open() as file:
        for source in (path, str(path), file, "-", gzip.compress(TEXT), zipped({"a": TEXT})):
            check(source)
    with pytest.raises(ValueError, match=r"named\.xlsx: unknown column"):
        check(path, column="x")
    with pytest.raises(ValueError, match="standard input: the file is empty"):
        check("-")
    with pytest.raises(ValueError, match="holds 2 files"):
        check(zipped({"a": TEXT, "b": TEXT}))
    with pytest.raises(ValueError, match="not a DataFrame"):
        check(FRAME)


@pytest.mark.parametrize("write", [xlsx, xls])
def test_workbooks(write):
    placed = [["Prices"], [], *(["", *row] for row in CELLS), ["", "Total", 60, 9]]
    assert check(write(About=[["Read me"]], Data=placed)).attrs["sheet"] == "Data"
    check(write(a=[[str(cell).replace(".", ",") for cell in row] for row in CELLS]))
    with pytest.raises(ValueError, match="'a', 'b'; choose one with sheet="):
        check(write(a=CELLS[:4], b=CELLS))
    check(write(a=CELLS[:4], b=CELLS), sheet="b")
    with pytest.raises(ValueError, match="row 8 has '#DIV/0!'"):
        check(write(a=[*CELLS, ["2024-03-19", 1, "#DIV/0!"]]))


def test_a_workbook_that_understates_its_size_is_read_whole():
    check(edited(xlsx(a=CELLS), b'ref="A1:C7"', b'ref="A1:C3"'))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1].rename_axis(None),
        FRAME.tz_localize("Asia/Tokyo"),
        FRAME.to_period("D"),
        FRAME.reset_index().astype(str),
        FRAME.reset_index().astype("category"),
        FRAME.set_axis(DAYS.as_unit("ms").asi8).rename_axis("time"),
        pd.concat({"XYZ": FRAME}, axis=1).swaplevel(axis=1),
    ],
)
def test_parquet(frame):
    check(frame.to_parquet())


def test_parquet_from_polars_with_dates_and_decimals():
    file = io.BytesIO()
    closes = pl.Series(FRAME["Close"].tolist()).cast(pl.Decimal(9, 3))
    pl.DataFrame({"d": list(DAYS.date), "x": closes, "tags": [[1]] * 6}).write_parquet(file)
    check(file.getvalue())


def test_parquet_names_a_bad_row_and_a_missing_library(monkeypatch):
    with pytest.raises(ValueError, match=r"row 5 has 'inf' in 'Close' on 2024-03-15"):
        check(content := FRAME.replace(2, np.inf).to_parquet())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        check(content)


@pytest.mark.parametrize("write", [lambda: TEXT, lambda: xlsx(a=CELLS), FRAME.to_parquet])
@pytest.mark.parametrize(
    ("what", "most"), [("bytes", 99), ("rows", 5), ("columns", 2), ("values to read", 5)]
)
def test_limits(write, what, most, monkeypatch):
    monkeypatch.setitem(MOST, what, most)
    with pytest.raises(ValueError, match=f"limit of {most} {what}"):
        check(write())


def test_limits_hold_before_anything_is_unpacked(tmp_path, monkeypatch):
    class Endless:
        def read(self, size):
            return b"1\n" * (size // 2)

    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(MOST["bytes"] + 1)
    with pytest.raises(ValueError, match="limit of 1,000,000,000 bytes"):
        check(tmp_path / "sparse.csv")
    with pytest.raises(ValueError, match="bytes in one line"):
        check(b"1," * MOST["bytes in one line"])
    monkeypatch.setitem(MOST, "bytes", 50_000)
    swollen = edited(xlsx(a=CELLS), b"<sheetData>", b"<sheetData>" + b" " * 100_000)
    constant = pd.DataFrame({"x": np.ones(20_000)}).to_parquet(use_dictionary=False)
    for source in (Endless(), gzip.compress(TEXT * 1000), swollen, constant):
        assert not isinstance(source, bytes) or len(source) < 50_000
        with pytest.raises(ValueError, match="limit of 50,000 bytes"):
            check(source)


def run_flags(*flags):
    parser = argparse.ArgumentParser()
    add_source_flags(parser)
    return read_for(jaxsv.SV(), parser.parse_args(flags))


def test_the_flags_reach_the_reader_and_the_choices_are_printed(monkeypatch, capsys):
    text = "Title\nWhen\tx\ty\n01/02/24\t1,001\t5\n02/02/24\tshut\t6\n03/02/24\t1,003\t7\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("cp500"))))
    flags = "- --column x --kind prices --date-column when --date-order dmy --decimal ,"
    y = run_flags(*f"{flags} --separator tab --missing shut --encoding cp500".split())
    np.testing.assert_allclose(y, 100 * np.log(1.003 / 1.001))
    assert capsys.readouterr() == (
        "",
        "Read column 'x' as prices: 1 return from 2024-02-03 to 2024-02-03 (dates: 'When', day"
        " first, oldest first). Rows skipped: 1 of titles and notes, 1 without a value.\n",
    )
    with pytest.raises(ValueError, match="--no-dates applies to a file"):
        run_flags("--dataset", "eurusd", "--no-dates")
