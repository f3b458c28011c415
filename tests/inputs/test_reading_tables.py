"""Long tables, blocks for each ticker, common dates, and dates that their spacing settles."""

import argparse
import io
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxsv
from jaxsv.cli.source import add_source_flags, read_table
from tests.inputs.test_reading import read
from tests.inputs.test_reading_formats import edited, run_flags, xls, xlsx

DAYS = pd.bdate_range("2019-01-02", periods=40)


def prices(index=DAYS, seed=0):
    steps = np.random.default_rng(seed).normal(0.004, 0.01, len(index))
    return pd.Series(80 * np.exp(steps.cumsum()), index).round(4)


def check(got, levels):
    want = (100 * np.log(levels).diff()).iloc[1:]
    assert list(got.index) == list(want.index)
    np.testing.assert_allclose(got, want, rtol=1e-9, atol=1e-12)


def text(rows, separator=","):
    def written(cell):
        return f"{cell:%Y-%m-%d}" if hasattr(cell, "year") else "" if cell is None else str(cell)

    return [separator.join(map(written, row)) for row in rows]


def dated(series, form="%Y-%m-%d"):
    return ["Date,Close", *(f"{day:{form}},{value}" for day, value in series.items())]


SECURITIES = {"000001": prices(), "NA": prices(DAYS[5:], 1), "1E5": prices(DAYS[:30:2], 2)}
LONG = [(name, day, p) for name, series in SECURITIES.items() for day, p in series.items()]


def check_securities(frame):
    assert sorted(frame) == sorted(SECURITIES)
    for name, series in SECURITIES.items():
        check(frame[name].dropna(), series)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("order", ["security", "date", "reversed"])
@pytest.mark.parametrize("compact", [False, True])
def test_a_long_table_gives_a_column_for_each_identifier(separator, order, compact):
    rows = {"security": LONG, "date": sorted(LONG, key=lambda r: r[1]), "reversed": LONG[::-1]}
    cells = [(n, f"{d:%Y%m%d}" if compact else d, p) for n, d, p in rows[order]]
    check_securities(read(text([("Code", "date", "Close"), *cells], separator), by="code"))


def test_long_tables_in_other_formats():
    frame = pd.DataFrame(LONG, columns=["id", "date", "x"])
    check_securities(read(frame.to_parquet(), by="id"))
    check_securities(read(xlsx(a=[list(frame), *LONG]), "x", by="id"))
    frame["id"] = 2**60 + pd.factorize(frame["id"])[0]
    assert list(read(frame.to_parquet(), "x", by="id")) == [str(2**60 + i) for i in range(3)]


def test_a_last_identifier_in_letters_is_not_taken_for_a_note():
    lines = [
        f"{name},{day:%Y%m%d},{900 + i}" for name in (7203, "AB") for i, day in enumerate(DAYS)
    ]
    assert list(read(["id,date,Close", *lines], by="id").count()) == [39, 39]


@pytest.mark.parametrize("every", [2, 9])
def test_signed_prices_need_absolute(every):
    rows = [(n, d, -p if i % every == 1 else p) for i, (n, d, p) in enumerate(LONG)]
    lines = text([("PERMNO", "date", "PRC"), *rows])
    with pytest.raises(jaxsv.InputError, match="absolute=True"):
        read(lines, "PRC", by="PERMNO")
    check_securities(read(lines, "PRC", by="PERMNO", absolute=True))


def test_securities_without_a_return_are_left_out():
    extra = [("one", DAYS[3], 5.5), ("none", DAYS[3], None), ("code", DAYS[3], -99)]
    frame = read(text([("id", "date", "x"), *LONG, *extra]), by="id", missing=-99, absolute=True)
    check_securities(frame)
    assert sorted(frame.attrs["left_out"]) == ["code", "none", "one"]


def test_a_long_table_of_returns():
    y = np.log(prices()).diff().iloc[1:].round(6)
    rows = [*(("A", d, r) for d, r in y.items()), *(("B", DAYS[i], i / 100) for i in (1, 2, 3))]
    frame = read(text([("id", "date", "RET"), *rows]), by="id")
    np.testing.assert_array_equal(frame["A"], y)
    assert list(frame["B"].dropna()) == [0.01, 0.02, 0.03]


@pytest.mark.parametrize(
    ("extra", "arguments", "message"),
    [
        ([], {"column": "x"}, "different values on 2019-01-02 .* by="),
        ([], {"column": "*"}, "by="),
        ([], {}, "could be .* by="),
        ([("", DAYS[0], 5.5)], {"by": "ticker"}, "line 92 .* belongs to no security"),
        ([("NA", DAYS[6], 5.5)], {"by": "ticker"}, "different values on 2019-01-10 in 'NA'"),
        ([("NA", None, 5.5)], {"by": "ticker"}, "line 92 .* has no date"),
        ([], {"by": "tikcer"}, "did you mean 'ticker'"),
        ([], {"by": "x", "column": "x"}, "both name"),
        ([], {"by": "ticker", "column": ["x", "date"]}, "only one"),
        ([], {"by": "ticker", "date_column": False}, "by= needs dates"),
        ([], {"absolute": "yes"}, "True or False"),
        ([], {"absolute": True, "kind": "returns"}, "applies to prices"),
        ([], {"align": "comon"}, "did you mean 'common'"),
    ],
)
def test_bad_long_tables_are_refused(extra, arguments, message):
    with pytest.raises(jaxsv.InputError, match=message):
        read(text([("ticker", "date", "x"), *LONG, *extra]), **arguments)


def test_securities_that_follow_each_other_in_time_raise_a_warning():
    rows = [("AB"[i // 20], day, p) for i, (day, p) in enumerate(prices().items())]
    with pytest.warns(jaxsv.FitWarning, match=r"'Ticker' names several securities.* by="):
        read(text([("Ticker", "date", "x"), *rows]))


def test_identifiers_that_are_alike_raise_a_warning():
    with pytest.warns(jaxsv.FitWarning, match="'000001' and '1' are alike"):
        read(text([("id", "date", "x"), *LONG, ("1", DAYS[0], 5.5)]), by="id")


def test_the_next_security_is_not_taken_for_the_next_century():
    years = prices(pd.date_range("1926", periods=100, freq="YE"))
    lines = [f"{name},{day:%m/%d/%y},{p}" for name in "AB" for day, p in years.items()]
    with pytest.raises(jaxsv.InputError, match="write years in full"):
        read(["id,date,x", *lines], by="id")


def test_common_dates():
    levels = pd.DataFrame({"A": prices(), "B": prices(seed=1)})
    levels.iloc[3::7, 0] = levels.iloc[::9, 1] = np.nan
    check(read(levels.to_csv().encode(), "*", align="common"), levels.dropna())
    lines = text([("id", "date", "x"), *LONG])
    check(read(lines, by="id", align="common"), pd.DataFrame(SECURITIES).dropna())
    with pytest.raises(jaxsv.InputError, match=r"'B' has no return on 2019-01-02.* needs prices"):
        read(levels.to_csv().encode(), "*", "returns", align="common")
    levels.iloc[20:, 0] = levels.iloc[:20, 1] = np.nan
    with pytest.raises(jaxsv.InputError, match=r"needs two dates .* found 0"):
        read(levels.to_csv().encode(), "*", align="common")


def test_the_flags_for_long_tables(tmp_path, capsys):
    path = tmp_path / "long.csv"
    path.write_text("\n".join(text([("id", "date", "x"), *((n, d, -p) for n, d, p in LONG), ()])))
    parser = argparse.ArgumentParser()
    add_source_flags(parser)
    flags = [str(path), "--by", "id", "--column", "x", "--absolute"]
    frame = read_table(parser.parse_args([*flags, "--align", "common"]))
    check(frame, pd.DataFrame(SECURITIES).dropna())
    assert "Read column 'x' for 3 of 'id' as prices" in capsys.readouterr().err
    with pytest.raises(jaxsv.InputError, match="--by gives 3"):
        run_flags(*flags)


ONE, TWO = prices(DAYS[:25], 1), prices(DAYS.delete([4, 5, 17]), 2)
BLOCK_HEADERS = {
    "ticker above the dates": [("AAA", None, None, "BBB", None), ("Date", "PX_LAST", None) * 2],
    "ticker above the prices": [(None, "AAA", None, None, "BBB"), ("Date", "Mid", None) * 2],
    "ticker as the name": [("Date", "AAA", None, "Date", "BBB")],
    "ticker alone": [("AAA", None, None, "BBB", None)],
    "details": [
        ("Security", "AAA", None, "Security", "BBB"),
        ("Currency", "USD", None, "Currency", "JPY"),
        ("Date", "PX_LAST", None) * 2,
    ],
}


def blocks(header, first=ONE, second=TWO, spacer=True, stamp=lambda day: day):
    pairs = ([(stamp(d), p) for d, p in series.items()] for series in (first, second))
    rows = [(*a, None, *b) for a, b in itertools.zip_longest(*pairs, fillvalue=(None, None))]
    return [[*row[:2], *row[3 - spacer : 5]] for row in [*header, *rows]]


@pytest.mark.parametrize("header", BLOCK_HEADERS)
@pytest.mark.parametrize("spacer", [True, False])
@pytest.mark.parametrize("form", ["text", "xlsx", "xls", "serial", "newest first"])
def test_each_block_takes_its_own_dates(header, spacer, form):
    step = -1 if form == "newest first" else 1
    stamp = (lambda d: d.toordinal() - 693_594) if form == "serial" else lambda d: d
    rows = blocks(BLOCK_HEADERS[header], ONE[::step], TWO[::step], spacer, stamp)
    content = xlsx(a=rows) if form == "xlsx" else xls(a=rows) if form == "xls" else text(rows)
    check(read(content, "AAA"), ONE)
    check(read(content, "bbb"), TWO)
    frame = read(content, "*")
    assert [name[-3:] for name in frame] == ["AAA", "BBB"]
    check(frame.iloc[:, 1].dropna(), TWO)
    check(
        read(content, ["BBB", "AAA"], align="common"), pd.DataFrame({"B": TWO, "A": ONE}).dropna()
    )
    with pytest.raises(jaxsv.InputError, match=r"could be .*AAA.*BBB"):
        read(content)


def test_blocks_whose_calendars_differ_only_in_the_middle():
    days = pd.bdate_range("2010-01-04", periods=2000)
    one, two = prices(days.delete(800), 1), prices(days.delete(1200), 2)
    lines = text(blocks(BLOCK_HEADERS["ticker above the dates"], one, two))
    check(read(lines, "BBB"), two)
    check(read(lines, "PX_LAST (column 5)"), two)


def test_blocks_of_several_fields():
    rows = [
        (a, 7, p, None, b, 8, q) for (a, p), (b, q) in zip(ONE.items(), TWO.items(), strict=False)
    ]
    header = [("AAA", None, None, None, "BBB"), ("Date", "PX_OPEN", "PX_LAST", None) * 2]
    content = xlsx(a=[*header, *rows])
    check(read(content, "BBB"), TWO[:25])
    assert list(read(content, "*")) == ["PX_LAST AAA", "PX_LAST BBB"]


def test_a_block_with_unreadable_dates_does_not_borrow_others():
    rows = [(d, p, f"week {i}", p + 1) for i, (d, p) in enumerate(ONE.items())]
    with pytest.raises(jaxsv.InputError, match="line 2 has 'week 0'"):
        read(text([("Date", "A", "Date", "B"), *rows]), "B")


def test_blocks_of_compact_dates_under_tickers_alone():
    header = BLOCK_HEADERS["ticker alone"]
    lines = text(blocks(header, ONE, TWO[:25], stamp=lambda day: f"{day:%Y%m%d}"))
    check(read(lines, "BBB"), TWO[:25])


def test_a_ticker_that_failed_to_download_is_left_out():
    third = [(None, "CCC"), (None, "Date", "PX_LAST"), (None, "#N/A Invalid Security")]
    rows = itertools.zip_longest(
        blocks(BLOCK_HEADERS["ticker above the dates"]), third, fillvalue=()
    )
    frame = read(xlsx(a=[[*first, *last] for first, last in rows]), "*")
    assert frame.shape[1] == 2
    assert [name[-3:] for name in frame.attrs["left_out"]] == ["CCC"]


def test_dates_to_the_right_of_their_values_are_refused():
    rows = [(p, a, q, b, 7) for (a, p), (b, q) in zip(ONE.items(), TWO[:25].items(), strict=True)]
    with pytest.raises(jaxsv.InputError, match="date_column="):
        read(text([("A", "Date", "B", "Date", "n"), *rows]), "B")


@pytest.mark.parametrize("other", ["Expiry date", "Close date", "Date2", "datadate"])
def test_another_kind_of_date_starts_no_block(other):
    rows = [(d, 5.5, d + pd.Timedelta(days=30), p) for d, p in ONE.items()]
    check(read(text([("Date", "Open", other, "Close"), *rows])), ONE)


def with_formulas(column, rows):
    cells = [[day, p + 1, p] for day, p in prices().items()]
    for row in rows:
        cells[row][column] = "=1+1"
    return xlsx(a=[("Date", "Open", "Close"), *cells, ("Total", None, "=SUM(C2:C41)")])


@pytest.mark.parametrize(
    ("column", "rows", "cell"),
    [(2, [9], "C11"), (2, [39], "C41"), (2, range(40), "C2"), (0, range(1, 40), "A3")],
)
def test_formulas_without_values_are_refused(column, rows, cell):
    with pytest.raises(jaxsv.InputError, match=f"cell {cell} holds a formula"):
        read(with_formulas(column, rows))


def test_other_sheets_of_formulas():
    for rows in ([("x",), *[("=1+1",)] * 9], [("Date", "x"), *((d, "=1+1") for d in DAYS)]):
        with pytest.raises(jaxsv.InputError, match="2 holds a formula"):
            read(xlsx(a=rows))
    zeros = edited(with_formulas(2, [9]), rb"<v ?/>|<v></v>", b"<v>0</v>")
    with pytest.raises(jaxsv.InputError, match="cell C11 holds a formula"):
        read(zeros, kind="returns")


def test_formulas_that_do_no_harm():
    check(read(with_formulas(1, range(40))), prices())
    content, formula = with_formulas(2, [9]), rb'<c r="C11".*?</c>'
    stored = f'<c r="C11"><f>1+1</f><v>{prices().iloc[9]}</v></c>'.encode()
    check(read(edited(content, formula, stored)), prices())
    empty = b'<c r="C11" t="str"><f>""</f><v></v></c>'
    check(read(edited(content, formula, empty)), prices().drop(DAYS[9]))


@pytest.mark.parametrize("formatted", [False, True])
def test_workbooks_of_the_1904_system(formatted):
    rows = [((day - pd.Timestamp("1904-01-01")).days, p) for day, p in prices().items()]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.epoch, old.dates_1904 = CALENDAR_MAC_1904, True
    sheet, form = old.add_sheet("a"), "yyyy-mm-dd" if formatted else "General"
    for i, (day, price) in enumerate([("Date", "Close"), *rows]):
        new.active.append((day, price))
        new.active.cell(i + 1, 1).number_format = form
        sheet.write(i, 0, day, xlwt.easyxf(num_format_str=form))
        sheet.write(i, 1, price)
    for book in (new, old):
        book.save(file := io.BytesIO())
        check(read(file.getvalue()), prices())


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("start", "end", "frequency", "form"),
    [
        ("1926", "2025", "ME", "%m/%d/%y"),
        ("1871", "2020", "MS", "%m/%d/%y"),
        ("1871", "2020", "QS", "%d-%b-%y"),
        ("1915", "1960", "W", "%d.%m.%y"),
        ("1920", "2020", "ME", "%y%m%d"),
    ],
)
def test_the_order_of_the_rows_settles_the_century(start, end, frequency, form, step):
    close = prices(pd.date_range(start, end, freq=frequency))
    check(read(dated(close[::step], form)), close)


def test_one_mistyped_year_moves_no_century():
    close = prices(pd.bdate_range("2024-03-01", periods=40))
    with pytest.raises(jaxsv.InputError, match=r"line 42 .* century is unclear"):
        read([*dated(close, "%m/%d/%y"), "04/26/32,80"])


@pytest.mark.parametrize("frequency", ["MS", "QS", "BMS", "QS-FEB", "6MS"])
@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%y"])
def test_the_spacing_settles_day_and_month(frequency, form):
    close = prices(pd.date_range("1990", periods=30, freq=frequency))
    check(read(dated(close, form)), close)
    check(read(dated(close[::-1], form)), close)


@pytest.mark.parametrize(("start", "frequency"), [("1990-01", "MS"), ("1990-07", "YS-JUL")])
def test_spacing_that_settles_nothing(start, frequency):
    with pytest.raises(jaxsv.InputError, match="date_order="):
        read(dated(prices(pd.date_range(start, periods=12, freq=frequency)), "%m/%d/%Y"))


@pytest.mark.parametrize("start", ["00:00", "09:30", "10:00"])
@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("<DATE>;<TIME>", "%Y%m%d;%H%M%S"),
        ("<DTYYYYMMDD>;<TIME>", "%Y%m%d;%H%M"),
        ("time;date", "%H%M%S;%Y%m%d"),
        ("<DATE>;<TIME>", "%d/%m/%Y;%H%M%S"),
    ],
)
def test_compact_times(start, days, names, form):
    times = [
        pd.date_range(f"2021-03-{15 + i} {start}", periods=30, freq="5min") for i in range(days)
    ]
    close = prices(times[0].append(times[1:]))
    lines = [f"AB;5;{time:{form}};{p};{1000 + i}" for i, (time, p) in enumerate(close.items())]
    check(read([f"<TICKER>;<PER>;{names};<CLOSE>;<VOL>", *lines]), close)


@pytest.mark.parametrize(
    ("encoding", "names", "name"),
    [
        ("cp932", "データ日付,終値,始値,高値", "終値"),
        ("cp932", "基準日,基準価額,安値,口数", "基準価額"),
        ("euc_jp", "日付,終値,始値,高値", "終値"),
        ("gbk", "交易日期,收盘价,开盘价,最高价", "收盘价"),
        ("cp950", "日期,收盤價,開盤價,最高價", "收盤價"),
        ("cp949", "일자,종가,시가,고가", "종가"),
        ("cp1251", "Дата,Цена,Откр,Макс", "Цена"),
        ("koi8_r", "Дата,Цена,Откр,Макс", "Цена"),
    ],
)
def test_known_headings_tell_the_encoding(encoding, names, name):
    lines = [names, *text((d, p, p + 1, p + 2) for d, p in prices().items())]
    assert read("\r\n".join(lines).encode(encoding), "*").columns[0] == name


@pytest.mark.parametrize(
    ("frequency", "later"),
    [
        ("W-MON", "2 days 15:41:00"),
        ("W-MON", "4 days"),
        ("W-MON", "6 days"),
        ("W-MON", "10 days"),
        ("MS", "27 days"),
        ("MS", "45 days"),
        ("B", "1 days"),
        ("QS", "80 days"),
        ("B", "15:41:00"),
        ("B", "1 days 15:41:00"),
        ("B", "365 days"),
        ("5min", "00:04:30"),
    ],
)
def test_a_stray_last_row_is_named(frequency, later):
    index = pd.date_range("2019-01-07", periods=30, freq=frequency)
    close = prices(index.append(index[-1:] + pd.Timedelta(later)))
    with pytest.warns(jaxsv.FitWarning, match=f"last row, of {close.index[-1]:%Y-%m-%d}"):
        check(read(dated(close, "%Y-%m-%d %H:%M:%S")[:-32:-1]), close)


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2019", periods=40, freq=f) for f in ("B", "ME", "BME", "QE", "YE")),
        pd.date_range("2019-01-04", periods=14, freq="W-FRI").append(
            pd.DatetimeIndex(["2019-04-11"])
        ),
        pd.date_range("2019-03-01 16:00", periods=30, freq="D", tz="America/New_York"),
        pd.date_range("2019-03-01 09:30", periods=7, freq="h").append(
            pd.date_range("2019-03-04 09:30", periods=7, freq="h")
        ),
    ],
)
def test_ordinary_calendars_raise_no_warning(index):
    for end in range(8, len(index) + 1):
        read(prices(index[:end]).rename("Close").to_csv().encode())
