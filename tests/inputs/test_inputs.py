import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsv
from tests.support.cases import MODELS, awkward, params_for, sp500

BASIC = MODELS["basic"]
PARAMS = params_for(BASIC)
VERBS = {
    "fit": lambda y: jaxsv.fit(BASIC, y),
    "loglik": lambda y: jaxsv.loglik(BASIC, PARAMS, y),
    "volatility": lambda y: jaxsv.volatility(BASIC, PARAMS, y),
}


def spoiled(value):
    y = sp500("2008", 50)
    y.iloc[3] = value
    return y


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([np.nan] * 50, "empty: every return is missing"),
        ([0.5] * 50, "constant"),
        (np.zeros(50), "constant"),
        (spoiled(np.inf), "row 2008-01-07 is infinite"),
        (spoiled(-np.inf).to_numpy(), "row 3 is infinite"),
        (spoiled(1e200), "row 2008-01-07 is too large"),
        ([0.1, -0.2, "n/a"], "row 2 is not a number"),
        (np.ones((50, 2)), r"shape \(50, 2\)"),
        (sp500("2008", 50)[::-1], "out of order"),
        (np.arange(50) > 3, "real numbers"),
        ("prices.csv", "one series of returns"),
    ],
)
def test_bad_series_are_refused_with_cause_and_row(verb, y, message):
    with pytest.raises(ValueError, match=message):
        VERBS[verb](y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi": 1.0}, "'phi' must be strictly between -1 and 1, not 1.0"),
        ({"sigma": 0}, "'sigma' must be greater than 0"),
        ({"nu": 2}, "'nu' must be greater than 2"),
        ({"rho": -1.5}, "'rho' must be strictly between"),
        ({"mu": np.nan}, "'mu' must be finite"),
        ({"mu": "0"}, "'mu' must be a number"),
        ({"phi": [0.5, 0.2]}, "'phi' must be a single number"),
        ({"sigm": 0.1}, "did you mean 'sigma'"),
    ],
)
def test_bad_parameters_are_refused_by_name(change, message):
    model, y = MODELS["t-leverage"], awkward()
    params = params_for(model) | change
    for call in (
        lambda: jaxsv.loglik(model, params, y),
        lambda: jaxsv.volatility(model, params, y),
        lambda: jaxsv.simulate(model, params, 10),
        lambda: jaxsv.fit(model, y, fixed=change),
        lambda: jaxsv.fit(model, y, start=change),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: jaxsv.SV(errors="student"), "unknown errors 'student'"),
        (lambda y: jaxsv.SV(leverage="yes"), "unknown leverage"),
        (lambda y: jaxsv.fit(jaxsv.SV, y), "must be a model"),
        (lambda y: jaxsv.fit(BASIC, y, method="laplce"), "did you mean 'laplace'"),
        (lambda y: jaxsv.fit(BASIC, y, draws=100), "option of method 'quadrature': 'draws'"),
        (lambda y: jaxsv.fit(BASIC, y, method="eis", draws=1), "draws must be a whole number"),
        (lambda y: jaxsv.fit(BASIC, y, covariance="robust"), "unknown covariance"),
        (lambda y: jaxsv.fit(BASIC, y, fixed={"mu": 0}, start={"mu": 1}), "both fixed and"),
        (lambda y: jaxsv.fit(BASIC, y, key=0.5), "key must be"),
        (lambda y: jaxsv.fit(BASIC, y[:10]), "at least 20 returns, not 9"),
        (lambda y: jaxsv.loglik(BASIC, {"mu": 0}, y), "no value for 'const', 'phi', 'sigma'"),
        (lambda y: jaxsv.volatility(BASIC, PARAMS, y, "smooth"), "did you mean 'smoothed'"),
        (lambda y: jaxsv.volatility(BASIC, PARAMS, y, level=95), "level must be a probability"),
        (lambda y: jaxsv.simulate(BASIC, PARAMS, 0), "n must be a whole number"),
        (lambda y: jaxsv.datasets.load("usd"), "unknown dataset"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(awkward())


def test_every_container_gives_the_same_likelihood():
    y = awkward()
    nones = [None if np.isnan(value) else value for value in y]
    forms = [
        nones,
        y[:, None],
        np.ma.masked_invalid(y),
        pd.Series(nones, dtype="Float64"),
        pd.DataFrame({"r": y}),
        pl.Series("r", nones),
        pl.DataFrame({"r": nones}),
    ]
    assert {jaxsv.loglik(BASIC, PARAMS, form) for form in forms} == {jaxsv.loglik(BASIC, PARAMS, y)}


def test_zeros_and_prices_are_named():
    y = sp500("2008", 250)
    with pytest.raises(ValueError, match=r"50\.4% of the returns are exactly zero.*peg"):
        jaxsv.fit(BASIC, y.mask(np.arange(250) % 2 == 0, 0.0))
    with pytest.warns(jaxsv.FitWarning, match="12 of them in a row from 2008-01-09"):
        jaxsv.fit(BASIC, y.mask(np.isin(np.arange(250), range(5, 17)), 0.0))
    with pytest.warns(jaxsv.FitWarning, match="looks like prices"):
        jaxsv.fit(BASIC, np.exp(y.cumsum() / 100))


def test_bundled_series_carry_their_dates_and_credit():
    for name in jaxsv.datasets.names():
        y = jaxsv.datasets.load(name)
        assert y.index.is_monotonic_increasing
        assert y.notna().all()
        assert "European Central Bank" in y.attrs["source"]
    assert jaxsv.datasets.load("eurusd")["1999-01-05"] == pytest.approx(
        100 * np.log(1.179 / 1.1789)
    )
    assert str(jaxsv.datasets.load("eurchf").idxmin().date()) == "2015-01-15"
