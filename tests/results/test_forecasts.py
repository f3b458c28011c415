"""Predictive distributions, forecasts and updates, against NumPy, closed forms and `arch`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import optimize, stats

import jaxsv
from jaxsv import InputError, custom
from jaxsv.models.theory import LOGS
from jaxsv.results import future
from jaxsv.results.risk import split_errors
from tests.support.plain_series import (
    DATES,
    DAYS,
    MODELS,
    TRUTH,
    assert_mean,
    at_truth,
    leverage_filter,
    posing,
    series,
    simulated,
)

AHEAD, PATHS = 64, 20_000
LEVERAGE = TRUTH["leverage"]


@pytest.mark.slow
def test_the_predictive_distribution_is_that_of_a_plain_filter():
    y = series("leverage")
    y.iloc[[0, 50, 51]], y.iloc[300] = np.nan, -9.0
    fit, (grid, predicted) = at_truth("leverage", y), leverage_filter(y)
    table, given_h = fit.residuals(), stats.norm(LEVERAGE["const"], np.exp(grid / 2))
    pit, density = (
        (predicted[:-1] * f(y.to_numpy()[:, None])).sum(1) for f in (given_h.cdf, given_h.pdf)
    )
    variance = predicted[:-1] @ np.exp(grid)
    np.testing.assert_allclose(table["variance"], variance, rtol=1e-4)
    np.testing.assert_allclose(table["standardised"], (y - 0.03) / variance**0.5, rtol=1e-4)
    np.testing.assert_allclose(table["pit"], pit, rtol=1e-3)
    np.testing.assert_allclose(table["normal_score"], stats.norm.ppf(pit), atol=1e-3)
    np.testing.assert_allclose(table["log_score"], np.log(density), atol=1e-3)
    assert table["log_score"].sum() == pytest.approx(fit.loglik, abs=1e-3)


def test_a_forecast_is_that_of_a_plain_filter_and_simulation():
    table = at_truth("leverage").forecast(AHEAD)
    (grid, (*_, distribution)), p = leverage_filter(series("leverage")), LEVERAGE
    assert (table["origin"] == DATES[DAYS - 1]).all()
    assert list(table["horizon"]) == list(range(1, AHEAD + 1))

    scale, first = np.exp(grid / 2), table.iloc[0]
    loss = -optimize.brentq(
        lambda x: distribution @ stats.norm.cdf(x, p["const"], scale) - 0.01, -20, 0
    )
    shortfall = (
        distribution @ (scale * stats.norm.pdf((loss + p["const"]) / scale)) / 0.01 - p["const"]
    )
    band = np.exp(np.interp([0.025, 0.975], distribution.cumsum(), grid + 0.05) / 2)
    assert list(first[["VaR_99", "ES_99"]]) == pytest.approx([loss, shortfall], rel=1e-4)
    assert list(first[["lower", "upper"]]) == pytest.approx(band, rel=3e-3)
    assert first["volatility"] == pytest.approx(distribution @ scale, rel=1e-4)

    rng, days = np.random.default_rng(1), []
    h = rng.choice(grid, 200_000, p=distribution)
    for e, own in rng.normal(size=(10, 2, len(h))):
        days.append(np.exp(h / 2) * e)
        h = p["mu"] + p["phi"] * (h - p["mu"]) + p["sigma"] * (p["rho"] * e + 0.8 * own)
    days, ten = np.array(days), table.iloc[:10]
    assert_mean(days**2, ten["variance"])
    assert_mean(days.cumsum(0) ** 2, ten["cumulative_variance"])
    for prefix, returns in (("", days + 0.03), ("cumulative_", (days + 0.03).cumsum(0))):
        beyond = returns < -ten[[f"{prefix}VaR_95"]].to_numpy()
        np.testing.assert_allclose(beyond.mean(1), 0.05, atol=4.5 * (0.05 * 1.1 / PATHS) ** 0.5)
        losses = -(returns * beyond).sum(1) / beyond.sum(1)
        np.testing.assert_allclose(ten[f"{prefix}ES_95"], losses, rtol=0.04)


def test_later_days_of_a_scalar_state_are_those_of_a_plain_filter_and_have_no_noise():
    fit, const = at_truth("leverage"), LEVERAGE["const"]
    table, other = fit.forecast(AHEAD), fit.forecast(AHEAD, key=1)
    grid, predicted = leverage_filter([*series("leverage"), *[np.nan] * (AHEAD - 1)])
    scale = np.exp(grid / 2)
    for day in (2, 10, AHEAD):
        weights, row = predicted[DAYS + day - 1], table.loc[day]
        loss = optimize.brentq(
            lambda x, w=weights: w @ stats.norm.cdf(-x, const, scale) - 0.01, 0, 20
        )
        shortfall = weights @ (scale * stats.norm.pdf((loss + const) / scale)) / 0.01 - const
        want = [loss, shortfall, weights @ scale]
        assert list(row[["VaR_99", "ES_99", "volatility"]]) == pytest.approx(want, rel=1e-4)
        band = np.exp(np.interp([0.025, 0.975], weights.cumsum(), grid + 0.05) / 2)
        assert list(row[["lower", "upper"]]) == pytest.approx(band, rel=3e-3)
    same = [name for name in table if table[name].equals(other[name])]
    noisy = [f"cumulative_{measure}_{level}" for level in (95, 99) for measure in ("VaR", "ES")]
    assert list(table.columns.drop(same)) == noisy + [f"{name}_error" for name in noisy]
    assert table.attrs["risk"] == "integrated"


def test_days_beyond_the_reach_of_the_grid_are_simulated_and_say_so(monkeypatch):
    fit = at_truth("leverage")
    want = fit.forecast(AHEAD)
    monkeypatch.setattr(future, "MOST_POINTS", 1000)
    table = fit.forecast(AHEAD)
    exact = table["ES_99_error"] == 0
    assert 1 < exact.sum() < AHEAD and table.attrs["risk"].endswith(f"horizon {exact.sum() + 1}")
    gaps = (table["ES_99"] - want["ES_99"]).abs()
    assert (gaps < 4.5 * table["ES_99_error"] + 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "more"),
    [
        (jaxsv.SV(leverage="same_day"), {}),
        (jaxsv.SV(leverage=True, in_mean="volatility"), {"premium": 0.5}),
        (jaxsv.SV(leverage=True, ar=1), {"ar": np.array([0.6])}),
        (MODELS["switching"], TRUTH["switching"]),
    ],
    ids=["same day", "in mean", "lags", "regimes"],
)
def test_the_grid_agrees_with_the_paths(model, more):
    fit = posing(model, {name: (LEVERAGE | more)[name] for name in model.parameters})
    table, paths = fit.forecast(6), fit.forecast_paths(6, 200_000, key=1)
    y = paths.returns.to_numpy()
    assert ("VaR_95_error" in table) == ("ar" in more) and "upper_error" not in table
    assert_mean(paths.volatility.to_numpy(), table["volatility"])
    assert_mean(y, table["mean"])
    assert_mean((y - table[["mean"]].to_numpy()) ** 2, table["variance"])
    if "ar" not in more:
        assert_mean(y < -table[["VaR_95"]].to_numpy(), 0.05)


@pytest.mark.parametrize(
    "case", ["gjr", *(pytest.param(x, marks=pytest.mark.slow) for x in ("egarch", "particle"))]
)
def test_the_monte_carlo_errors_are_the_spread_over_seeds(case):
    options = {"method": "particle", "particles": 200} if case == "particle" else {}
    fit = at_truth("gjr") if case == "gjr" else at_truth("leverage")
    if case == "egarch":
        values = {"const": 0.0, "omega": 0.0, "alpha": [0.2], "gamma": [-0.1], "beta": [0.9]}
        fit = posing(jaxsv.GARCH(kind="egarch"), values)
    runs = pd.concat(fit.forecast(5, paths=3000, key=key, **options) for key in range(60))
    values, errors = split_errors(runs.drop(columns="origin"))
    day = 1 if case == "particle" else 5  # the first day's error is the filter's alone
    spread, claimed = values.loc[day].std(), np.sqrt((errors.loc[day] ** 2).mean())
    assert ((spread > 1e-12) == (claimed > 0)).all() and (claimed > 0).sum() >= 11
    assert (spread / claimed)[claimed > 0].between(0.7, 1.35).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_closed_forms_agree_with_the_paths_and_reach_the_stationary_variance(name):
    fit = at_truth(name)
    table, paths = fit.forecast(AHEAD), fit.forecast_paths(AHEAD, PATHS, key=1)
    assert table.attrs["variance"] == "closed form"
    gaps = paths.returns.to_numpy() - table[["mean"]].to_numpy()
    assert_mean(gaps, 0)
    assert_mean(gaps**2, table["variance"])
    assert_mean(gaps.cumsum(0) ** 2, table["cumulative_variance"])
    last = table["variance"].iloc[-1]
    assert_mean(simulated(name, 1000)[0].var(0, ddof=1), last)
    exact = {"leverage": np.exp(-0.3 + 0.16 / 0.19 / 2), "gjr": 0.1 / 0.11 / (1 - 0.3**2)}
    assert last == pytest.approx(exact.get(name, last), rel=2 * 0.9 ** (AHEAD - 1))


def test_garch_forecasts_agree_with_arch():
    peer = arch_model(series("gjr"), mean="AR", lags=1, o=1, dist="t")
    want = peer.fix(np.hstack(list(TRUTH["gjr"].values()))).forecast(horizon=AHEAD)
    table = at_truth("gjr").forecast(AHEAD)
    np.testing.assert_allclose(table["mean"], want.mean.iloc[-1], rtol=1e-8)
    np.testing.assert_allclose(table["variance"], want.variance.iloc[-1], rtol=1e-8)
    distribution = stats.t(12, want.mean.iloc[-1, 0], np.sqrt(want.variance.iloc[-1, 0] * 10 / 12))
    assert table.loc[1, "VaR_99"] == pytest.approx(-distribution.ppf(0.01), rel=1e-5)
    shortfall = -distribution.expect(ub=distribution.ppf(0.01), conditional=True)
    assert table.loc[1, "ES_99"] == pytest.approx(shortfall, rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_under_the_true_model_transforms_are_uniform_and_breaches_nominal(name):
    how = {"window": 100, "refit": DAYS, "fixed": TRUTH[name]}
    days = pd.concat(jaxsv.backtest(MODELS[name], series(name, i), **how).days for i in range(4))
    scores = days["normal_score"].to_numpy()
    assert stats.kstest(days["pit"], "uniform").pvalue > 1e-3
    assert_mean(np.stack([scores**2, scores**4]), [1, 3])
    assert_mean(np.stack([scores[:-1], scores[:-1] ** 2 - 1]) * (scores[1:] ** 2 - 1), 0)
    for level, chance in (("95", 0.05), ("99", 0.01)):
        beyond = (days["return"] < -days[f"VaR_{level}"]).to_numpy()
        assert stats.binomtest(beyond.sum(), len(days), chance).pvalue > 1e-3
        assert_mean((days["return"] + days[f"ES_{level}"]).to_numpy()[beyond], 0)


@pytest.mark.parametrize("name", ["leverage", "gjr"])
def test_an_update_filters_the_longer_series_and_changes_no_earlier_prediction(name):
    longer = series(name, days=DAYS + 40)
    longer.iloc[DAYS:] *= 3
    fit, whole = at_truth(name), at_truth(name, longer)
    updated = fit.update(longer.iloc[DAYS : DAYS + 1]).update(longer.iloc[DAYS - 5 :])
    assert (len(fit.returns), updated.nobs, updated.loglik) == (DAYS, DAYS, fit.loglik)
    table, error = updated.residuals(), 1e-12 if name == "gjr" else 5e-4
    np.testing.assert_allclose(table.iloc[:DAYS], fit.residuals(), rtol=error, atol=error)
    # A new GARCH fit takes its start from all its returns, which it has forgotten by day 200.
    np.testing.assert_allclose(table.iloc[200:], whole.residuals().iloc[200:], atol=1e-10)
    pd.testing.assert_frame_equal(updated.forecast(AHEAD), whole.forecast(AHEAD))
    tomorrow = fit.forecast(AHEAD).loc[1, "variance"]
    assert table["variance"].iloc[DAYS] == pytest.approx(tomorrow, rel=error)


def test_an_update_refuses_what_would_rewrite_the_past():
    fit = at_truth("gjr")
    with pytest.raises(InputError, match="and is now"):
        fit.update(fit.returns.iloc[-3:] + 1)
    with pytest.raises(InputError, match="need labels"):
        fit.update([0.1])
    assert len(at_truth("gjr", fit.returns.to_numpy()).update(0.1).returns) == DAYS + 1


class Plain(custom.Model):
    """SV with leverage, through the Markov protocol alone."""

    parameters = MODELS["leverage"].parameters

    def draw_noise(self, params, key, shape):
        return tuple(jax.random.normal(key, (2, *shape)))

    def first_state(self, params, key):
        sd = params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2)
        return params["mu"] + sd * jax.random.normal(key)

    def next_state(self, params, h, day, noise):
        rho, e = params["rho"] * day.observed, (day.y - params["const"]) * jnp.exp(-h / 2)
        eta = rho * e + jnp.sqrt(1 - rho**2) * noise[0]
        return params["mu"] + params["phi"] * (h - params["mu"]) + params["sigma"] * eta

    def draw_return(self, params, h, day, noise):
        return params["const"] + jnp.exp(h / 2) * noise[1]

    def log_density(self, params, h, day):
        return jax.scipy.stats.norm.logpdf(day.y, params["const"], jnp.exp(h / 2))

    def log_variance(self, params, h, day):
        return h


@pytest.mark.slow
def test_particles_forecast_a_model_that_has_only_the_markov_steps():
    own = posing(Plain(), LEVERAGE).forecast(AHEAD, particles=20_000)
    want = at_truth("leverage").forecast(AHEAD)
    assert "particle" in own.attrs["method"] and "simulated" in own.attrs["variance"]
    risks = ["variance", "volatility", "VaR_99", "ES_99"]
    np.testing.assert_allclose(
        own.loc[1, risks].astype(float), want.loc[1, risks].astype(float), 0.03
    )
    np.testing.assert_allclose(own["variance"], want["variance"], rtol=0.1)
    np.testing.assert_allclose(own["cumulative_variance"], want["cumulative_variance"], rtol=0.08)


def test_future_regressors_are_required_and_matched_by_date():
    x = pd.DataFrame(np.random.default_rng(2).normal(size=(len(DATES), 2)), DATES, ["a", "b"])
    values = {"omega": 0.5, "alpha": [0.0], "premium": 0.2, "beta_mean": [0.3], "beta_vol": [0.4]}
    model = jaxsv.GARCH(q=0, mean="zero", in_mean="volatility")
    fit = posing(model, values, x_mean=x[["a"]].iloc[:DAYS], x_vol=x[["b"]].iloc[:DAYS])
    table, (a, b) = fit.forecast(5, x_mean=x, x_vol=x), x.iloc[DAYS : DAYS + 5].to_numpy().T
    volatility = np.sqrt(0.5 * np.exp(0.4 * b))
    np.testing.assert_allclose(table["volatility"], volatility)
    np.testing.assert_allclose(table["variance"], volatility**2, rtol=4.5 * (2 / PATHS) ** 0.5)
    np.testing.assert_allclose(table["mean"], 0.3 * a + 0.2 * volatility, atol=1e-5)
    with pytest.raises(InputError, match="pass x_vol= with a row for each of the 5 days"):
        fit.forecast(5, x_mean=x)
    with pytest.raises(InputError, match="has 2 rows"):
        fit.forecast(5, x_mean=x.iloc[: DAYS + 2], x_vol=x)


def test_egarch_with_t_errors_has_an_infinite_variance_but_moments_of_its_logarithm(x64):
    values = {"omega": 0.0, "alpha": [0.1], "gamma": [-0.05], "beta": [0.9], "nu": 8.0}

    @jax.jit
    def finite(params):
        model = jaxsv.GARCH(kind="egarch", errors="t", mean="zero")
        orders = jax.vmap(model.has_return_moment, (None, 0))(params, jnp.array([LOGS, 2.0]))
        return jnp.append(orders, model.finite_ahead(params))

    assert list(finite({name: np.array(x) for name, x in values.items()})) == [1, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must"),
        ({"risk": 0.01}, "such as 0.99"),
        ({"n": 2, "risk": 0.9999}, "too few"),
        ({"x_mean": [1.0]}, "fitted without x_mean"),
        ({"method": "laplace"}, "recursion"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        at_truth("gjr").forecast(**arguments)


def test_more_days_or_more_paths_extend_the_same_simulation():
    fit = at_truth("gjr")
    few, many = fit.forecast_paths(3, 250).returns, fit.forecast_paths(300, 3500).returns
    np.testing.assert_array_equal(few, many.iloc[:3, :250])
    assert len(np.unique(many)) == many.size
    # The states carry over from one compiled call to the next, which begins on day 257.
    volatility = fit.forecast_paths(300, 3500).volatility
    assert volatility.loc[256].corr(volatility.loc[257]) > 0.8


@pytest.mark.slow
def test_draws_of_a_short_garch_fit_leave_out_those_whose_variance_explodes():
    y = jaxsv.datasets.load("eurusd")["2008":].iloc[:200]
    fit = jaxsv.fit(jaxsv.GARCH(in_mean="volatility"), y)
    assert fit.params["beta"][0] + fit.std_errors["beta"][0] > 1
    table, sets = fit.forecast(3, draws=4), fit.forecast_paths(1, 200, draws=200).params
    assert "without those at which the variance explodes" in table.attrs["method"]
    assert len(np.unique(sets["beta"])) == 200 and sets["beta"].max() <= 1
    assert (sets["alpha"] + sets["beta"]).max() > 1  # these are possible, and so are kept

    # The first day is the mixture of four normals, each from a plain recursion.
    const, omega, alpha, beta, premium = (sets[name].ravel()[:4] for name in fit.params)
    variance = np.full(4, y.var())
    for value in y:
        variance = omega + alpha * (value - const - premium * variance**0.5) ** 2 + beta * variance
    means = const + premium * variance**0.5
    assert table["variance"][1] == pytest.approx(variance.mean() + means.var(), rel=1e-4)
