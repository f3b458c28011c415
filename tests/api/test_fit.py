import json
import warnings

import numpy as np
import pytest
from scipy import optimize

import jaxsv
from tests.support import dense
from tests.support.cases import MODELS, params_for, sp500
from tests.support.marks import slow_except

BASIC = MODELS["basic"]
GRID = np.linspace(-6, 8, 201)


@pytest.fixture(scope="module")
def y():
    return sp500("2007-01-01", 1000)


@pytest.fixture(scope="module")
def fit(y):
    return jaxsv.fit(BASIC, y)


@pytest.fixture(scope="module")
def dense_derivatives(fit, y):
    """Daily scores and the Hessian of the dense likelihood at our estimate."""

    def logliks(move):
        params = dict(zip(fit.params, np.array([*fit.params.values()]) + move, strict=True))
        return dense.Filter(params, y.to_numpy(), GRID).logliks

    def scores(at):
        return np.array([logliks(at + step) - logliks(at - step) for step in steps]) / 2e-4

    steps = 1e-4 * np.eye(4)
    hessian = np.array([(scores(step) - scores(-step)).sum(1) for step in steps]) / 2e-4
    return scores(0), hessian


def test_the_estimate_is_the_maximum_of_the_dense_likelihood(fit, y, dense_derivatives):
    scores, hessian = dense_derivatives
    assert fit.converged
    assert fit.method == "quadrature"
    assert fit.loglik == pytest.approx(
        dense.Filter(fit.params, y.to_numpy(), GRID).loglik, abs=1e-4
    )
    newton = np.linalg.solve(hessian, scores.sum(1))
    assert np.abs(newton / [*fit.std_errors.values()]).max() < 2e-3
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(4 * np.log(1000) - 2 * fit.loglik)


@pytest.mark.parametrize("kind", ["hessian", "opg", "sandwich"])
def test_standard_errors_match_dense_derivatives(kind, y, dense_derivatives):
    scores, hessian = dense_derivatives
    bread, meat = np.linalg.inv(-hessian), scores @ scores.T
    want = {"hessian": bread, "opg": np.linalg.inv(meat), "sandwich": bread @ meat @ bread}[kind]
    fit, errors = jaxsv.fit(BASIC, y, covariance=kind), np.sqrt(np.diag(want))
    np.testing.assert_allclose([*fit.std_errors.values()], errors, rtol=0.01)
    np.testing.assert_allclose((fit.cov_params - want) / np.outer(errors, errors), 0, atol=0.02)


def test_euro_dollar_matches_independent_figures():
    """The figures come from dense quadrature in another implementation."""
    y = jaxsv.datasets.load("eurusd")["2000-01-04":"2012-04-04"]
    fit = jaxsv.fit(jaxsv.SV(mean="zero"), y - y.mean())
    errors = np.array([0.1712, 0.002616, 0.009806])
    assert fit.loglik == pytest.approx(-3034.9044, abs=1e-3)
    assert (
        np.abs([*fit.params.values()] - np.array([-0.927268, 0.993706, 0.062199])) < errors / 100
    ).all()
    np.testing.assert_allclose([*fit.std_errors.values()], errors, rtol=0.01)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_parameters_are_recovered_with_missing_days(name):
    model = MODELS[name]
    truth = params_for(model)
    y = jaxsv.simulate(model, truth, 1000).returns.mask(np.arange(1000) % 20 == 7)
    fit = jaxsv.fit(model, y)
    assert fit.converged
    assert fit.nobs == 950
    assert 0 < 2 * (fit.loglik - jaxsv.loglik(model, truth, y)) < 22  # chi-square(6) at 0.999
    for key, value in truth.items():
        assert abs(fit.params[key] - value) < 3.5 * fit.std_errors[key], key


@pytest.mark.slow
def test_intervals_cover_at_about_their_rate():
    truth = params_for(BASIC)
    fits = [
        jaxsv.fit(BASIC, jaxsv.simulate(BASIC, truth, 1000, key=key).returns) for key in range(150)
    ]
    assert all(fit.converged for fit in fits)
    for key, value in truth.items():
        covered = np.mean(
            [abs(fit.params[key] - value) < 1.96 * fit.std_errors[key] for fit in fits]
        )
        assert 0.88 <= covered <= 0.995, key


@pytest.mark.parametrize("method", slow_except(["laplace", "eis"], "laplace"))
def test_other_methods_land_nearby(method, fit, y):
    other = jaxsv.fit(BASIC, y, method=method)
    assert other.converged
    assert other.loglik == pytest.approx(
        jaxsv.loglik(BASIC, other.params, y, method=method), abs=1e-4
    )
    assert (other.loglik_error > 0) == (method == "eis")
    assert "exact" not in str(other.summary())
    for key, error in fit.std_errors.items():
        assert other.params[key] == pytest.approx(fit.params[key], abs=0.2 * error)
        assert other.std_errors[key] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("c", [1e-5, 1e4])
def test_rescaled_returns_give_the_rescaled_fit(c, fit, y):
    scaled = jaxsv.fit(BASIC, c * y)
    want = fit.params | {"const": c * fit.params["const"], "mu": fit.params["mu"] + 2 * np.log(c)}
    assert scaled.params == pytest.approx(want, rel=1e-6, abs=0)
    assert scaled.loglik == pytest.approx(fit.loglik - 1000 * np.log(c), abs=1e-6)
    errors = fit.std_errors | {"const": c * fit.std_errors["const"]}
    assert scaled.std_errors == pytest.approx(errors, rel=1e-4, abs=0)


def test_fixed_parameters_are_held(fit, y):
    fixed = {"const": 0.0, "phi": 0.95, "sigma": 0.25}
    held = jaxsv.fit(BASIC, y, fixed=fixed)
    best = optimize.minimize_scalar(lambda mu: -jaxsv.loglik(BASIC, fixed | {"mu": mu}, y), (-1, 1))
    assert held.params == pytest.approx(fixed | {"mu": best.x}, abs=1e-4)
    assert held.params["phi"] == 0.95
    assert held.std_errors["phi"] == 0
    assert held.aic == pytest.approx(2 + 2 * best.fun, abs=1e-3)


def test_every_parameter_may_be_fixed(y):
    fit = jaxsv.fit(BASIC, y, fixed=params_for(BASIC), covariance="sandwich")
    assert fit.converged
    assert fit.loglik == pytest.approx(jaxsv.loglik(BASIC, params_for(BASIC), y), abs=1e-6)
    assert str(fit.summary()).count("fixed") == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [{"phi": -0.5, "sigma": 2}, {"mu": 9}, {"sigma": 0.001, "phi": 0}]
)
def test_a_poor_start_reaches_the_same_maximum(start, fit, y):
    assert jaxsv.fit(BASIC, y, start=start).params == pytest.approx(fit.params, abs=1e-3)


def test_an_estimate_at_a_bound_is_kept_and_named():
    rng = np.random.default_rng(0)
    thin_tails = rng.uniform(-1, 1, 1000) * np.exp(np.sin(np.arange(1000) / 40))
    with pytest.warns(jaxsv.FitWarning, match="nu is at the upper bound"):
        fit = jaxsv.fit(MODELS["t"], thin_tails)
    assert fit.converged
    assert fit.at_bound == ("nu",)
    assert fit.params["nu"] > 950
    assert [key for key, error in fit.std_errors.items() if np.isnan(error)] == ["nu"]
    assert "at bound" in str(fit.summary())
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["std_errors"]["nu"] is None


def test_constant_volatility_names_what_is_lost():
    y = np.random.default_rng(0).choice([-1, 1], 250) * np.linspace(0.99, 1.01, 250)
    with pytest.warns(jaxsv.FitWarning, match="phi is not identified.*sigma is at the lower bound"):
        fit = jaxsv.fit(BASIC, y)
    assert fit.converged
    assert fit.params["mu"] == pytest.approx(np.log(y.var()), abs=1e-3)
    assert fit.std_errors["mu"] == pytest.approx(np.sqrt(2 / 250), rel=0.01)


@pytest.mark.slow
def test_short_series_reach_the_best_of_many_starts():
    for first in ("2000", "2003", "2006", "2009", "2012", "2015", "2018"):
        y = sp500(first, 100)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxsv.FitWarning)
            fit = jaxsv.fit(BASIC, y)
            starts = [{"phi": phi, "sigma": 0.3} for phi in (-0.9, 0.0, 0.8, 0.99)]
            others = [jaxsv.fit(BASIC, y, start=start).loglik for start in starts]
        assert fit.converged
        assert fit.loglik > np.nanmax(others) - 1e-2, first


def test_a_failure_is_reported_as_one(y):
    with pytest.warns(jaxsv.FitWarning, match="not converged.*estimated error"):
        fit = jaxsv.fit(BASIC, y, nodes=10)
    assert not fit.converged
    assert np.isnan([fit.aic, *fit.std_errors.values()]).all()
    assert "not estimates" in str(fit.summary())
    assert "NOT converged" in repr(fit)


def test_summary_and_plot(fit, y):
    summary = fit.summary()
    assert summary.table["estimate"].to_dict() == fit.params
    for text in (str(summary), summary._repr_html_()):
        assert f"{fit.params['phi']:.5f}" in text
        assert "1,000 returns, 2007-01-03 to" in text
    smoothed = fit.volatility()
    assert smoothed.index.equals(y.index)
    assert str(smoothed["mean"].idxmax())[:7] == "2008-10"
    figure = fit.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_ydata(), smoothed["mean"])
    assert fit.plot("filtered", ax=figure.axes[0]) is figure
