"""`fit(..., optimizer=)`, against the default fit."""

import pickle

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsv
from jaxsv import GARCH, SV, FitWarning, InputError, functional
from jaxsv.runtime.reporting import quietly
from tests.support.cases import sp500

ADAM = optax.adam(0.05)


@pytest.fixture(scope="module")
def y():
    return sp500("2007-01-01", 1000)


def assert_same_fit(fit, default, within=0.02):
    """The estimates agree to `within` standard errors, and the standard errors to that share."""
    assert fit.converged and default.converged
    assert fit.loglik == pytest.approx(float(default.loglik), abs=within / 10)
    for name, error in default.std_errors.items():
        assert np.all(np.abs(fit.params[name] - default.params[name]) <= within * error), name
        np.testing.assert_allclose(fit.std_errors[name], error, rtol=within)


@pytest.mark.parametrize(
    ("model", "settings"),
    [(SV(), {}), (SV(), {"fixed": {"phi": 0.95}, "covariance": "sandwich"}), (GARCH(), {})],
    ids=["sv", "fixed and sandwich", "garch"],
)
def test_adam_reaches_the_default_fit(model, settings, y):
    fit, default = (jaxsv.fit(model, y, optimizer=one, **settings) for one in (ADAM, None))
    assert_same_fit(fit, default)
    assert fit.params != default.params


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "optimizer"),
    [
        (SV(), "quadrature", optax.lbfgs()),
        (SV(), "eis", ADAM),
        (SV(), "qml", optax.lbfgs()),
        (GARCH(kind="egarch", errors="t"), "recursion", optax.lbfgs()),
    ],
    ids=["line search", "importance sampler", "two steps", "egarch"],
)
def test_other_likelihoods_reach_the_default_fit(model, method, optimizer, y):
    fit, default = (jaxsv.fit(model, y, method=method, optimizer=one) for one in (optimizer, None))
    assert_same_fit(fit, default, 0.05)


@pytest.mark.slow
def test_a_panel_reaches_the_default_fit():
    rates = pd.concat(map(jaxsv.datasets.load, ("eurusd", "eurgbp")), axis=1)["2007":"2009"]
    model = jaxsv.MultivariateGARCH(kind="ccc")
    assert_same_fit(jaxsv.fit(model, rates, optimizer=ADAM), jaxsv.fit(model, rates), 0.05)


@pytest.mark.slow
def test_an_estimate_on_a_bound_is_that_of_the_default_fit(y):
    with pytest.warns(FitWarning, match="alpha is at the lower bound"):
        fit, default = (jaxsv.fit(GARCH(kind="gjr"), y, optimizer=one) for one in (ADAM, None))
    assert fit.converged and fit.at_bound == default.at_bound == ("alpha",)
    for name, error in default.std_errors.items():
        np.testing.assert_allclose(fit.params[name], default.params[name], atol=1e-3)
        np.testing.assert_allclose(fit.std_errors[name], error, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [ADAM, optax.lbfgs()], ids=["adam", "lbfgs"])
def test_the_pure_fit_takes_it_under_jit_and_vmap(optimizer, y, x64):
    ys = np.stack([y[:500], y[500:], np.full(500, np.inf)])
    estimates = jax.jit(jax.vmap(lambda y: functional.fit(GARCH(), y, optimizer=optimizer)))(ys)
    assert estimates.status.tolist() == [0, 0, functional.Status.NOT_FINITE]
    for i in range(2):
        assert_same_fit(jax.tree.map(lambda x, i=i: x[i], estimates), jaxsv.fit(GARCH(), ys[i]))


@pytest.mark.parametrize("rate", [0.0, 1e6], ids=["stands still", "diverges"])
def test_a_run_that_does_not_converge_says_so(rate, y):
    with pytest.warns(FitWarning, match="not converged.*optimizer="):
        fit = jaxsv.fit(GARCH(), y, optimizer=optax.sgd(rate))
    assert not fit.converged and np.isnan(np.hstack([fit.aic, *fit.std_errors.values()])).all()


def test_each_learning_rate_has_its_own_program(y):
    """Each optimiser is new to the table in memory, so its update is looked up on the disk."""
    settings = {"fixed": {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, "start": {"const": 0.5}}
    fits = [
        quietly(jaxsv.fit, GARCH(), y, optimizer=optax.sgd(rate), **settings)[0]
        for rate in (0.2, 0.0, 0.2)
    ]
    assert [fit.converged for fit in fits] == [True, False, True]


def test_a_reused_optimiser_compiles_nothing(y, compilations):
    jaxsv.fit(GARCH(), y, optimizer=ADAM)
    compilations.clear()
    jaxsv.fit(GARCH(), y[:700], optimizer=ADAM)
    assert compilations == []


def test_the_fit_is_saved_and_pickled_without_its_optimiser(y, tmp_path):
    fit = jaxsv.fit(GARCH(), y, optimizer=ADAM)
    fit.save(tmp_path / "fit.jaxsv")
    for copy in jaxsv.load(tmp_path / "fit.jaxsv"), pickle.loads(pickle.dumps(fit)):
        assert copy.params == fit.params and str(copy.summary()) == str(fit.summary())


def test_compare_and_backtest_pass_it_on(y):
    compared = jaxsv.compare([GARCH()], y, optimizer=ADAM).best
    assert compared.params == jaxsv.fit(GARCH(), y, optimizer=ADAM).params
    with pytest.raises(jaxsv.NumericalError, match="drop optimizer="):
        jaxsv.backtest(GARCH(), y, window=990, optimizer=optax.sgd(0.0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": "adam"}, "must be an optax optimiser.*not 'adam'"),
        ({"optimizer": optax.adam}, r"such as optax.adam\(0.05\), not <function"),
        ({"optimizer": optax.lookahead(ADAM, 5, 0.5)}, "optimizer cannot take a step"),
        ({"optimizer": ADAM, "method": "particle"}, "'particle' cannot take optimizer=.*gradient"),
        ({"optimizer": ADAM, "method": "gmm"}, "'gmm' cannot take optimizer=.*matches moments"),
        ({"optimizer": ADAM, "method": "indirect"}, "'indirect' cannot take optimizer="),
    ],
)
def test_what_cannot_work_is_refused(settings, message, y):
    with pytest.raises(InputError, match=message):
        jaxsv.fit(SV(), y, **settings)
    with pytest.raises(InputError, match=message):
        jaxsv.fit_many(SV(), y.to_frame(), **settings)


@pytest.mark.slow
def test_steps_that_overshoot_to_a_plateau_do_not_converge(y):
    settings = {"method": "laplace", "fixed": {"mu": 0.0, "phi": 0.95}}
    best = jaxsv.fit(SV(mean="zero"), y, **settings)
    fit, _ = quietly(jaxsv.fit, SV(mean="zero"), y, optimizer=optax.sgd(1000.0), **settings)
    assert fit.loglik < best.loglik - 10 and not fit.converged
