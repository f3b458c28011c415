"""The models' options: their ranges, their equations, and fits of simulated data."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxsv
from jaxsv import SV, SwitchingSV, functional
from jaxsv.domains import joint as joint_domains
from jaxsv.engines.laplace import LaplacePilot
from tests.support import dense
from tests.support.cases import sp500

BASE = {"const": 0.1, "mu": -0.3, "phi": 0.9, "sigma": 0.35}
REGIMES = {"mu": [-1.5, 1.5], "phi": 0.5, "sigma": 0.5, "transition": [[0.98, 0.02], [0.04, 0.96]]}
DAYS = pd.bdate_range("2001-01-01", periods=1000)
X = {
    "x_mean": pd.Series(5 + 20 * np.cos(np.arange(1000.0)), DAYS, name="wave"),
    "x_vol": pd.DataFrame({"Monday": DAYS.day_of_week == 0, "Friday": DAYS.day_of_week == 4}, DAYS),
}


@pytest.mark.parametrize(
    "domain",
    [
        joint_domains.Stationary(shape=(3,)),
        joint_domains.Decreasing(shape=(3,)),
        joint_domains.Ball(shape=(3,)),
        joint_domains.IncreasingLogVariances(shape=(3,)),
        joint_domains.Transitions(shape=(3, 3)),
    ],
    ids=lambda domain: type(domain).__name__,
)
def test_a_joint_domain_is_a_bijection(domain, x64):
    z = np.random.default_rng(0).normal(size=(50, domain.size))
    values = jax.jit(jax.vmap(lambda z: domain.constrain(z, 2.0)))(z)
    assert all(domain.contains(value) for value in np.array(values))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda v: domain.unconstrain(v, 2.0)))(values), z, atol=1e-8
    )


def test_stationarity_is_that_of_the_roots():
    for phi in np.random.default_rng(0).normal(0, 0.7, (300, 3)):
        stable = np.abs(np.roots([1, *-phi])).max() < 1
        assert joint_domains.Stationary(shape=(3,)).contains(phi) == stable


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: SV(order=2, factors=2), "cannot both exceed 1"),
        (lambda: SV(random_walk=True, order=2), "sets phi to 1"),
        (lambda: SV(ar_start="stationary"), "needs ar >= 1"),
        (lambda: SV(leverage="sameday"), "did you mean 'same_day'"),
        (lambda: SV(in_mean=True), "unknown in_mean"),
        (lambda: SV(factors=0), "factors must be a whole number"),
        (lambda: SwitchingSV(regimes=1), "use SV"),
    ],
)
def test_invalid_options_raise_an_error(make, reason):
    with pytest.raises(jaxsv.InputError, match=reason):
        make()


@pytest.mark.parametrize(
    ("model", "changes", "reason"),
    [
        (SV(order=2), {"phi": [0.7, 0.4]}, "'phi' must be the coefficients of a stationary"),
        (SV(factors=2), {"phi": [0.5, 0.9]}, "the largest first"),
        (SV(factors=2), {}, r"'phi' must have shape \(2,\)"),
        (SwitchingSV(), REGIMES | {"mu": [1, 0]}, "'mu' must be increasing"),
        (SwitchingSV(), REGIMES | {"transition": [[0.9, 0.2], [0.1, 0.8]]}, "rows sum to 1"),
        (SwitchingSV(), REGIMES | {"transition": np.eye(2)}, "all the others lead to"),
        (SV(), {"beta_vol": [1.0]}, "pass x_vol="),
    ],
)
def test_parameters_out_of_their_joint_range_are_refused(model, changes, reason):
    with pytest.raises(jaxsv.InputError, match=reason):
        jaxsv.loglik(model, BASE | changes, [0.1, -0.2])


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        (X["x_mean"].to_numpy()[1:], "999 rows, but there are 1,000 returns"),
        (X["x_mean"].iloc[1:], "has no row 2001-01-01"),
        (X["x_mean"].mask(DAYS == "2001-01-03"), "column 'wave' at row 2001-01-03 is missing"),
        (pd.get_dummies(DAYS.day_name()), "column 'Wednesday' is a combination.*mu's constant"),
        (pd.Series(DAYS.day_name(), DAYS), "at row 2001-01-01 is not a number"),
    ],
    ids=["length", "dates", "missing", "dummy trap", "words"],
)
def test_bad_regressors_are_refused_with_their_place(x, reason):
    with pytest.raises(jaxsv.InputError, match=reason):
        jaxsv.fit(SV(), sp500("2007", 1000).set_axis(DAYS), x_vol=x)


def test_the_stationary_start_is_exact_under_constant_volatility(x64):
    ar, y = np.array([0.6, -0.3]), np.array([1.0, -0.4, 2.0, 0.3, -1.0])
    params = BASE | {"ar": ar, "phi": 0.0, "sigma": 1e-4}
    step = linalg.companion([1, *-ar])
    state = linalg.solve_discrete_lyapunov(step, np.diag([np.exp(-0.3), 0]))
    covariances = [(np.linalg.matrix_power(step, lag) @ state)[0, 0] for lag in range(5)]
    want = stats.multivariate_normal.logpdf(
        y - 0.1 / (1 - ar.sum()), cov=linalg.toeplitz(covariances)
    )
    got = functional.loglik(SV(ar=2, ar_start="stationary"), params, [np.nan, *y])
    assert got == pytest.approx(want, abs=1e-6)


def assert_recovered(fit, truth):
    assert fit.converged
    for name, value in truth.items():
        assert (np.abs(fit.params[name] - np.array(value)) < 3.5 * fit.std_errors[name]).all(), name


@pytest.mark.slow
def test_mean_terms_and_regressors_are_recovered_in_any_units():
    model = SV(ar=2, in_mean="variance")
    truth = BASE | {"ar": [0.3, -0.2], "premium": 0.3, "beta_mean": [0.02], "beta_vol": [0.8, -0.6]}
    y = jaxsv.simulate(model, truth, 1000, **X).returns.mask(np.arange(1000) % 50 == 7)
    fit = jaxsv.fit(model, y, x_mean=X["x_mean"].iloc[::-1], x_vol=X["x_vol"])
    assert_recovered(fit, truth)
    assert fit.summary().table.index[-3:].tolist() == [
        "beta_mean[wave]",
        "beta_vol[Monday]",
        "beta_vol[Friday]",
    ]
    scaled = jaxsv.fit(model, y / 100, **X)
    assert scaled.params["premium"] == pytest.approx(100 * fit.params["premium"], rel=1e-5)
    assert scaled.params["beta_mean"] == pytest.approx(fit.params["beta_mean"] / 100, rel=1e-5)


@pytest.mark.slow
def test_two_factors_are_recovered_with_a_small_monte_carlo_error(compilations, monkeypatch):
    model, truth = SV(factors=2), BASE | {"phi": [0.98, 0.3], "sigma": [0.2, 0.8]}
    fit = jaxsv.fit(model, jaxsv.simulate(model, truth, 1000).returns)
    assert_recovered(fit, truth)
    assert compilations.count("_early_rounds") <= 1  # compiling ahead built the very same programs
    assert compilations.count("_value_and_gradient") <= 2 and compilations.count("_evaluate") <= 1
    assert fit.loglik == jaxsv.loglik(model, fit.params, fit.returns)
    assert "Pareto k" in str(fit.summary())
    for name, noise in fit.monte_carlo_errors(3).items():
        assert np.all((noise > 0) & (noise < 0.3 * fit.std_errors[name])), name
    monkeypatch.setattr(LaplacePilot, "approximates_hessian", False)  # measure the whole Hessian
    for name, error in jaxsv.fit(model, fit.returns).std_errors.items():
        assert fit.std_errors[name] == pytest.approx(error, rel=0.05), name


@pytest.mark.parametrize(
    ("model", "phi", "said"),
    [
        (SV(factors=2), [0.99, -0.43], "phi[1] is -0.43"),
        (SV(factors=2), [0.99, 0.4], None),
        (SV(order=2), [0.4, 0.45], "root -0.50,"),  # (1 - 0.9 L) (1 + 0.5 L)
        (SV(order=2), [1.4, -0.45], None),  # (1 - 0.9 L) (1 - 0.5 L)
        (SV(order=2), [-1.0, -0.5], "root -0.50+0.50j"),
        (SV(), -0.5, None),
    ],
)
def test_a_factor_or_lag_that_alternates_is_named(model, phi, said):
    notes = model.concerns({"phi": np.array(phi)})
    assert [said in note for note in notes] == [True] * bool(said)


@pytest.mark.slow
def test_a_fit_warns_of_a_factor_that_alternates():
    model, truth = SV(factors=2), BASE | {"phi": [0.98, -0.7], "sigma": [0.2, 0.8]}
    with pytest.warns(jaxsv.FitWarning, match="alternate in sign"):
        fit = jaxsv.fit(model, jaxsv.simulate(model, truth, 1000).returns)
    assert fit.converged and "alternate" in str(fit.summary())


@pytest.mark.slow
def test_regimes_are_recovered():
    truth = BASE | REGIMES
    path = jaxsv.simulate(SwitchingSV(), truth, 1000)
    fit = jaxsv.fit(SwitchingSV(), path.returns, start=[{"phi": 0.0}, {"phi": 0.9}])
    assert_recovered(fit, truth)
    assert fit.aic == pytest.approx(14 - 2 * fit.loglik)
    assert (fit.regime_probabilities().idxmax(axis=1) == path.regime).mean() > 0.9
    (_, up), (down, _) = fit.params["transition"]
    want = [[down / (up + down), 1 / up], [up / (up + down), 1 / down]]
    np.testing.assert_allclose(fit.regimes(), want)
    assert "Expected durations" in str(fit.summary())
    with pytest.raises(jaxsv.InputError, match="has no regimes"):
        jaxsv.regime_probabilities(SV(), BASE, path.returns)


def test_same_day_leverage_ties_a_return_to_its_own_shock():
    path = jaxsv.simulate(SV(leverage="same_day"), BASE | {"rho": -0.6}, 50_000)
    e, h = (
        ((path.returns - 0.1) / path.volatility).to_numpy(),
        2 * np.log(path.volatility).to_numpy(),
    )
    shock = h[1:] - 0.9 * h[:-1]
    assert e.std() == pytest.approx(1, abs=0.012)
    assert np.corrcoef(e[1:], shock)[0, 1] == pytest.approx(-0.6, abs=0.012)
    assert np.corrcoef(e[:-1], shock)[0, 1] == pytest.approx(0, abs=0.018)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["quadrature", "eis"])
def test_a_regime_that_is_left_for_good_never_occurs(method, x64):
    """The returns favour a start in it by hundreds of log points."""
    y = np.random.default_rng(0).normal(size=200) * np.repeat([4, 1], 100)
    want = dense.Filter({"mu": 0.0, "phi": 0.5, "sigma": 0.3}, y, np.linspace(-4, 6, 101)).loglik
    for rate in (0.003, 0.02, 0.05):
        params = {
            "mu": [0, 2.8],
            "phi": 0.5,
            "sigma": 0.3,
            "transition": [[1, 0], [rate, 1 - rate]],
        }
        value, error, _ = functional.likelihood(SwitchingSV(mean="zero"), params, y, method=method)
        assert error < 0.1  # the tolerance rests on the reported error
        assert value == pytest.approx(want, abs=1e-3 + 4 * float(error))
