import numpy as np
import pandas as pd
import pytest

import jaxsv

PRICES = [100.0, 101.0, 102.5, 102.0, 104.0, 105.5]
DATES = [f"2024-01-0{day}" for day in range(2, 8)]
ROWS = [f"{date},{price}" for date, price in zip(DATES, PRICES, strict=True)]
RETURNS = 100 * np.diff(np.log(PRICES))


@pytest.fixture
def read(tmp_path):
    def read(lines, encoding="utf-8", **arguments):
        (tmp_path / "file.csv").write_text("\n".join(lines), encoding)
        return jaxsv.read_returns(tmp_path / "file.csv", **arguments)

    return read


@pytest.mark.parametrize(
    "lines",
    [
        ["Date,Price", *ROWS],
        ROWS,
        ["\ufeffdate,close", *ROWS[::-1]],
        ["date,close", *ROWS, ROWS[2], "", "2024-01-01,null"],
        ["date,close", *(row.replace("-", "") for row in ROWS)],
        ["Date,Adj Close,Close", *(f"{row},7" for row in ROWS)],
        [",Date,Last,Ticker", *(f'{i}, {row},"A,B"' for i, row in enumerate(ROWS))],
    ],
    ids=["plain", "no header", "newest first", "repeat", "compact dates", "adjusted", "extras"],
)
def test_prices_become_dated_percent_log_returns(read, lines):
    y = read(lines)
    np.testing.assert_allclose(y, RETURNS)
    assert (y.index == pd.to_datetime(DATES[1:])).all()
    assert y.attrs["kind"] == "prices"


def test_returns_pass_unchanged_and_keep_their_gaps(read):
    y = read(["r", "0.5", "-0.25", "NA", "0.125", "-1"])
    np.testing.assert_array_equal(y, [0.5, -0.25, np.nan, 0.125, -1])
    assert list(y.index) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(read(["date,p", *ROWS], kind="returns"), PRICES)


def test_a_return_spans_a_missing_price(read):
    y = read(["date,p", *ROWS[:2], f"{DATES[2]},", *ROWS[3:]])
    assert y[DATES[3]] == pytest.approx(100 * np.log(102 / 101))
    assert len(y) == 4


@pytest.mark.parametrize(
    ("lines", "arguments", "message"),
    [
        ([], {}, "empty"),
        (["date,p"], {}, "empty"),
        (["date,p", *ROWS, "2024-01-08,-3"], {"kind": "prices"}, "price on 2024-01-08 is -3"),
        (["p", "5", "0", "4"], {"kind": "prices"}, "price on line 3 is 0"),
        (["date,p", *ROWS, "2024-01-08,oops"], {}, "line 8 has 'oops'"),
        (["date,p", *ROWS, "2024-01-08,inf"], {}, "line 8 has 'inf'"),
        (["date,p", *ROWS, "2024-01-08,1,234"], {}, "line 8 has 3 fields"),
        (["date,p", *ROWS, f"{DATES[1]},99"], {}, "different values on 2024-01-03"),
        (["when,p", "03/01/2024,5", "02/01/2024,6"], {}, "line 2 has '03/01/2024' for a date"),
        (["date,a,b", *(f"{row},{row[-3:]}" for row in ROWS)], {}, "a, b; choose one with column="),
        (["date,price", *ROWS], {"column": "prize"}, "did you mean 'price'"),
        (["date;p", "2024-01-02;1,5"], {}, "semicolons"),
        (["p", "4", "4", "4"], {}, "constant"),
        (["p", "1.01", "0.98", "1.02", "0.99"], {}, "say so with kind="),
        (["date,p", *ROWS], {"encoding": "utf-16"}, "UTF-8"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(read, lines, arguments, message):
    with pytest.raises(ValueError, match=rf"file\.csv: .*{message}"):
        read(lines, **arguments)
