"""The daily update, in Python and by the command, and panels whose markets close on other days."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv import FitWarning, InputError
from jaxsv.cli import main
from jaxsv.inputs.holidays import holiday_concerns
from tests.support.plain_series import DAYS, at_truth, series

PRICES = (50 * np.exp(series("leverage", days=260).cumsum() / 100)).rename("Close")
CCC = jaxsv.MultivariateGARCH(kind="ccc")


def log_returns(prices):
    return 100 * np.log(prices).diff().iloc[1:]


@pytest.mark.parametrize("dated", [True, False])
def test_rounding_is_accepted_and_a_revision_is_refused(dated):
    y = series("gjr", days=DAYS + 1)
    y = y if dated else y.reset_index(drop=True)
    fit = at_truth("gjr", y.iloc[:-1])
    again = y + 0.045 * y.std()
    moved = fit.update(again)
    np.testing.assert_array_equal(moved.returns, [*fit.returns, again.iloc[-1]])
    assert moved.summary().facts["Updated with"].split(",")[0] == "1 return"
    again.iloc[7] += 0.01 * y.std()
    with pytest.raises(InputError, match="and is now"):
        fit.update(again)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES.iloc[:250].to_csv("prices.csv")
    assert main(["fit", "prices.csv", "--garch=garch", "--save=fit.jaxsv"]) == 0


def update(prices, *flags):
    prices.to_csv("new.csv")
    return main(["fit", "fit.jaxsv", "--update=new.csv", "--save=fit.jaxsv", *flags])


def test_the_new_prices_alone_are_enough(saved, monkeypatch):
    for rows in (slice(250, 251), slice(250, 251), slice(251, 254), slice(200, 256)):
        assert update(PRICES.iloc[rows]) == 0
    piped = io.TextIOWrapper(io.BytesIO(PRICES.iloc[256:257].to_csv().encode()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert main(["fit", "fit.jaxsv", "--update=-", "--save=fit.jaxsv"]) == 0
    found, want = jaxsv.load("fit.jaxsv").returns, log_returns(PRICES.iloc[:257])
    assert list(found.index) == list(want.index)
    np.testing.assert_allclose(found, want, atol=1e-10)


def test_a_price_that_cannot_follow_the_saved_one_is_refused(saved, capsys):
    today = PRICES.iloc[250:251]
    assert update(today / 2) == 2 and "split" in capsys.readouterr().err
    assert update(today.rename("Open")) == 2 and "another column" in capsys.readouterr().err
    assert update(today) == 0 and "spans more time" not in capsys.readouterr().err
    assert update(PRICES.iloc[252:253]) == 0 and "spans more time" in capsys.readouterr().err


def test_a_new_return_from_a_price_in_other_units_is_named():
    y = series("gjr", days=DAYS + 1)
    with pytest.warns(FitWarning, match=f"other units.*{y.index[-1]:%Y-%m-%d}"):
        at_truth("gjr", y.iloc[:-1]).update(y.iloc[-1:] + 460.5)


def test_returns_under_the_name_of_the_prices_stay_returns(saved):
    cells = [0.4, -0.3, 0.2]
    assert update(pd.Series(cells, PRICES.index[250 : 250 + len(cells)], name="Close")) == 0
    assert jaxsv.load("fit.jaxsv").returns.iloc[-1] == 0.2


def test_an_update_by_returns_forgets_the_last_price(saved, capsys):
    assert update(log_returns(PRICES).iloc[249:250], "--kind=returns") == 0
    assert update(PRICES.iloc[251:252]) == 2 and "no last price" in capsys.readouterr().err
    assert update(PRICES.iloc[251:255]) == 0 and "is left out" in capsys.readouterr().err


def test_the_command_annualises(saved, monkeypatch, capsys):
    from matplotlib import pyplot

    for command, flag, want in (("fit", "--annualise", 252), ("forecast", "--annualise=260", 260)):
        assert main([command, "fit.jaxsv", "--plot=vol.svg", flag]) == 0
        assert f"({want} a year)" in pyplot.gcf().axes[0].get_ylabel()
    pyplot.close("all")
    assert main(["fit", "fit.jaxsv", "--annualise"]) == 2
    assert "needs --plot" in capsys.readouterr().err


def two_markets(days):
    shocks = np.random.default_rng(0).normal(size=(days, 2)) @ [[1, 0.8], [0, 0.6]]
    index = pd.bdate_range("2015-01-05", periods=days, name="date")
    return pd.DataFrame(50 * np.exp(shocks.cumsum(0) / 100), index, ["north", "south"])


def test_a_panel_takes_one_row_of_prices_with_a_holiday(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = two_markets(252)
    prices.iloc[249, 0] = np.nan
    prices.iloc[:250].to_csv("prices.csv")
    assert (
        main(["fit", "prices.csv", "--model=MultivariateGARCH(kind=ccc)", "--save=fit.jaxsv"]) == 0
    )
    assert update(prices.iloc[250:251]) == update(prices.iloc[251:]) == 0
    want = prices.apply(lambda column: log_returns(column.dropna()))
    np.testing.assert_allclose(jaxsv.load("fit.jaxsv").returns, want, atol=1e-10)


def test_different_holidays_are_named():
    prices = two_markets(251)
    prices.iloc[9, 1] = np.nan
    y = jaxsv.read_returns(io.StringIO(prices.to_csv()), "*")
    with pytest.warns(FitWarning, match=r"1 row, first at row 2015-01-19, where 'south'.*align="):
        fit = jaxsv.fit(CCC, y)
    assert "CCC" in fit.summary().facts["Correlations"]
    assert "align=" in jaxsv.compare([fit]).table["note"].item()
    later = pd.DataFrame([[np.nan, 0.1], [0.2, 0.3]], pd.bdate_range("2016", periods=2), y.columns)
    with pytest.warns(FitWarning, match="2016-01-04, where 'north'"):
        fit.update(later)


def test_gaps_in_prices_are_told_from_missing_returns():
    prices = two_markets(1500)
    closed = np.random.default_rng(1).random(prices.shape) < 0.04
    assert holiday_concerns(prices.mask(closed).apply(lambda x: log_returns(x.dropna())))
    assert not holiday_concerns(log_returns(prices).mask(closed[1:]))
    late = log_returns(prices)
    late.iloc[:30, 0] = late.iloc[100] = np.nan
    late.attrs["kind"] = "prices"
    assert not holiday_concerns(late)
