"""Prices in other units are named, whatever the units of the returns. Real crashes are not."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv.inputs.unit_errors import unit_error_warnings

DAYS = pd.bdate_range("2019-01-02", periods=300)


def prices(rows=slice(0), factor=1.0, volatility=0.01):
    steps = volatility * np.random.default_rng(0).standard_t(5, len(DAYS))
    close = pd.Series(80 * np.exp(steps.cumsum()), DAYS, name="Close")
    close.iloc[rows] *= factor
    return close


def said(close, simple=False, unit=100):
    y = close.pct_change() if simple else np.log(close).diff()
    return " ".join(unit_error_warnings(unit * y))


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("factor", [100, 0.01])
@pytest.mark.parametrize(
    ("unit", "volatility"),
    [(0.37, 0.01), (1600, 0.01), *((u, v) for u in (1, 100, 10_000) for v in (0.002, 0.04))],
)
def test_a_day_or_a_week_in_other_units(simple, unit, factor, volatility):
    assert "at 2019-05-22 (" in said(prices(100, factor, volatility), simple, unit)
    week = said(prices(slice(100, 105), factor, volatility), simple, unit)
    assert "from 2019-05-22 to 2019-05-28" in week


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("unit", [1, 100])
def test_other_factors_and_lasting_changes(simple, unit):
    for factor in (10, 1000, 0.001):
        assert "at 2019-05-22" in said(prices(100, factor), simple, unit)
    for factor in (100, 0.01):
        assert "from 2019-05-22" in said(prices(slice(100, None), factor), simple, unit)
        assert f"{DAYS[-1]:%Y-%m-%d}" in said(prices(-1, factor), simple, unit)
    assert "in 3 more places" in said(prices(slice(10, 250, 30), 100), simple, unit)


@pytest.mark.parametrize("simple", [False, True])
@pytest.mark.parametrize("unit", [1, 100, 10_000])
def test_real_moves_raise_no_alarm(simple, unit):
    for factor in (0.77, 0.5, 0.1, 2):
        assert not said(prices(slice(100, None), factor), simple, unit)
    assert not said(prices(100, 0.75), simple, unit)
    franc = np.exp(jaxsv.datasets.load("eurchf").cumsum() / 100)
    for start in ("1999", "2011-08", "2013", "2014-12"):
        assert not said(franc[start:"2015-02"], simple, unit)


def test_a_peg():
    assert "at 2019-05-22" in said(prices(100, 100, volatility=0))
    assert not said(prices(100, 1.047, volatility=0))


def test_reading_and_fitting_both_warn():
    text = prices(100, 100).rename("XYZ").to_csv()
    with pytest.warns(jaxsv.FitWarning, match="in 'XYZ', .* other units.* at 2019-05-22"):
        y = jaxsv.read_returns(io.StringIO(text))
    with pytest.warns(jaxsv.FitWarning) as seen:
        jaxsv.fit(jaxsv.GARCH(), y)
    assert any("at 2019-05-22" in str(warning.message) for warning in seen)
