"""Realised SV and realised GARCH, against NumPy calculations from their equations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsv
from jaxsv import custom, functional
from jaxsv.engines.particle_eis import ParticleEIS
from jaxsv.functional.arguments import model_and_data
from jaxsv.models.theory import LOGS
from tests.support import dense
from tests.support.saving import FILES, assert_same

slow = pytest.mark.slow

SV = jaxsv.SV(mean="zero", realised="free", leverage=True)
GARCH = jaxsv.GARCH(2, 1, "realised", mean="zero")
MEASURE = {"xi": -0.2, "psi": 1.1, "sigma_u": 0.35}
PARAMS = {
    SV: {"mu": -0.4, "phi": 0.94, "sigma": 0.25, "rho": -0.5, **MEASURE},
    GARCH: {"omega": 0.05, "alpha": [0.45, -0.15], "beta": [0.62], "tau": [-0.1, 0.07], **MEASURE},
}


def series(n, seed=0, gaps=True):
    """Dated returns and measures of the model `SV`. Either or both are missing on some days."""
    p, rng = PARAMS[SV], np.random.default_rng(seed)
    (e, w, u), h = rng.normal(size=(3, n)), np.full(n, p["mu"])
    for t in range(1, n):
        eta = p["rho"] * e[t - 1] + np.sqrt(1 - p["rho"] ** 2) * w[t]
        h[t] = p["mu"] + p["phi"] * (h[t - 1] - p["mu"]) + p["sigma"] * eta
    y, x = np.exp(h / 2) * e, np.exp(p["xi"] + p["psi"] * h + p["sigma_u"] * u)
    if gaps:
        y[2::7], x[1::4] = np.nan, np.nan
    index = pd.bdate_range("2020-01-01", periods=n)
    return pd.Series(y, index), pd.Series(x, index)


Y, X = series(40)


def by_grid(p, y, x, same_day=False):
    """Each day's log-likelihood, that of the returns alone, and the filtered volatility."""
    h = np.linspace(-5, 4, 361)
    eta = (h - p["mu"] - p["phi"] * (h[:, None] - p["mu"])) / p["sigma"]
    prior = stats.norm.pdf(h, p["mu"], p["sigma"] / np.sqrt(1 - p["phi"] ** 2)) * (h[1] - h[0])
    step, daily, returns, volatility = (h[1] - h[0]) / p["sigma"], [], 0.0, []
    for value, measure in zip(y, x, strict=True):
        e, rho = np.nan_to_num(value) * np.exp(-h / 2), 0 if np.isnan(value) else p["rho"]
        density = 1 if np.isnan(value) else np.exp(dense.log_error({}, e) - h / 2)
        kernel = step * stats.norm.pdf(
            eta, rho * (e if same_day else e[:, None]), (1 - rho**2) ** 0.5
        )
        joint = (prior @ kernel if same_day else prior) * density
        returns += np.log(joint.sum())
        if not np.isnan(measure):
            joint = joint * stats.norm.pdf(np.log(measure), p["xi"] + p["psi"] * h, p["sigma_u"])
        daily.append(np.log(joint.sum()))
        joint = joint / joint.sum()
        volatility.append(joint @ np.exp(h / 2))
        prior = joint if same_day else joint @ kernel
    return np.array(daily), returns, np.array(volatility)


def by_loop(p, y, x, shift=0.0):
    """Realised GARCH's log-likelihood, and that of the returns alone."""
    shift, (tau_1, tau_2) = np.broadcast_to(shift, len(y)), p["tau"]
    v = np.log(np.nanmean(y**2 * np.exp(-shift)))
    lags, returns, measures = [p["xi"] + p["psi"] * v] * 2, 0.0, 0.0
    for value, measure, added in zip(y, x, shift, strict=True):
        v = p["omega"] + np.dot(p["alpha"], lags) + p["beta"][0] * v
        mean, variance = p["xi"] + p["psi"] * (v + added), p["sigma_u"] ** 2
        log_x, e = mean if np.isnan(measure) else np.log(measure), value * np.exp(-(v + added) / 2)
        if np.isnan(value):
            variance += tau_1**2 + 2 * tau_2**2
        else:
            returns += stats.norm.logpdf(e) - (v + added) / 2
            mean += tau_1 * e + tau_2 * (e**2 - 1)
        measures += 0 if np.isnan(measure) else stats.norm.logpdf(log_x, mean, variance**0.5)
        lags = [log_x - p["psi"] * added, lags[0]]
    return returns + measures, returns


@pytest.mark.slow
@pytest.mark.parametrize("leverage", [True, pytest.param("same_day", marks=slow)])
def test_realised_sv_agrees_with_a_dense_grid(leverage):
    model, p = dataclasses.replace(SV, leverage=leverage), PARAMS[SV]
    daily, returns, volatility = by_grid(p, Y, X, leverage == "same_day")
    fit = jaxsv.fit(model, Y, realised=X, fixed=p)
    assert fit.loglik == pytest.approx(daily.sum(), abs=1e-4)
    assert fit.loglik_returns == pytest.approx(returns, abs=1e-4)
    np.testing.assert_allclose(fit.volatility("filtered")["mean"], volatility, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", ["laplace", "eis", "mcl", "particle"])
def test_the_other_engines_use_the_measure(method):
    daily, _, volatility = by_grid(PARAMS[SV], Y, X)
    found = jaxsv.likelihood(SV, PARAMS[SV], Y, realised=X, method=method)
    assert found.value == pytest.approx(daily.sum(), abs=4 * found.error + 0.05)
    if method in ("laplace", "particle"):  # the other two share Laplace's filter
        table = jaxsv.volatility(SV, PARAMS[SV], Y, "filtered", realised=X, method=method)
        np.testing.assert_allclose(table["mean"], volatility, rtol=0.03)


@slow
def test_the_gradient_in_the_measure_is_that_of_the_dense_grid(x64):
    def loglik(x):
        return functional.loglik(SV, PARAMS[SV], Y.to_numpy(), realised=x, nodes=48)

    found = jax.grad(loglik)(X.to_numpy())
    for day in (0, 2):  # with a return, and without one
        step = 1e-5 * (np.arange(len(X)) == day)
        above, below = (by_grid(PARAMS[SV], Y, X + sign * step)[0].sum() for sign in (1, -1))
        assert found[day] == pytest.approx((above - below) / 2e-5, abs=1e-3)
    assert found[1] == 0  # the measure is missing there


@pytest.mark.parametrize("parallel", [False, True])
def test_realised_garch_agrees_with_a_loop(parallel):
    p, x_vol = PARAMS[GARCH] | {"beta_vol": [0.3]}, np.cos(np.arange(len(Y)))
    with functional.parallel_in_time(parallel):
        found = jaxsv.loglik(GARCH, p, Y, realised=X, x_vol=x_vol)
    assert found == pytest.approx(by_loop(p, Y, X, 0.3 * x_vol)[0], abs=1e-9)


@slow
@pytest.mark.parametrize("model", [SV, GARCH])
def test_a_fit_recovers_the_parameters_of_a_simulation_in_any_units(model):
    path = jaxsv.simulate(model, PARAMS[model], 3000)
    y, x = path.returns.mask(path.returns.index % 7 == 2), path.realised.iloc[5:]
    fit = jaxsv.fit(model, y, realised=x)
    for name, value in PARAMS[model].items():
        assert np.all(np.abs(fit.params[name] - np.array(value)) < 4 * fit.std_errors[name])
    decimal = jaxsv.fit(model, y / 100, realised=x / 100**2)
    assert decimal.loglik == pytest.approx(fit.loglik + y.count() * np.log(100), abs=1e-3)
    assert decimal.params["psi"] == pytest.approx(fit.params["psi"], abs=1e-5)


@slow
def test_realised_garch_has_the_standard_errors_of_the_loop():
    y, x = series(300)
    fit = jaxsv.fit(GARCH, y, realised=x)
    assert fit.loglik_returns == pytest.approx(by_loop(fit.params, y, x)[1], abs=1e-5)
    precision = pd.DataFrame(np.linalg.inv(fit.cov_params), *fit.cov_params.axes)
    for name in ("omega", "psi", "sigma_u"):
        low, middle, high = (
            by_loop(fit.params | {name: fit.params[name] + step}, y, x)[0]
            for step in (-1e-4, 0, 1e-4)
        )
        assert (2 * middle - low - high) / 1e-8 == pytest.approx(precision.loc[name, name], 1e-3)


@slow
def test_a_forecast_gives_the_measure_and_an_update_takes_it(tmp_path):
    p = PARAMS[SV]
    whole = jaxsv.fit(SV, Y, realised=X, fixed=p)
    earlier = jaxsv.fit(SV, Y.iloc[:-6], realised=X, fixed=p)
    earlier.save(tmp_path / "fit.jaxsv")
    assert_same(loaded := jaxsv.load(tmp_path / "fit.jaxsv"), earlier)
    table = loaded.update(Y.iloc[-8:], realised=X).forecast(120)
    pd.testing.assert_frame_equal(table, whole.forecast(120))
    variance = p["psi"] ** 2 * p["sigma"] ** 2 / (1 - p["phi"] ** 2) + p["sigma_u"] ** 2
    stationary = stats.lognorm(variance**0.5, scale=np.exp(p["xi"] + p["psi"] * p["mu"]))
    found = table[["realised", "realised_lower", "realised_upper"]].iloc[-1]
    np.testing.assert_allclose(found, [stationary.mean(), *stationary.interval(0.95)], rtol=0.06)
    with pytest.raises(jaxsv.InputError, match="needs a realised measure"):
        earlier.update(Y)
    with pytest.warns(jaxsv.FitWarning, match="units seem to differ"):
        earlier.update(Y, realised=X / 1e4)


@slow
def test_compare_ranks_by_the_returns_unless_the_measures_agree():
    y, x = series(400)
    models = {"plain": jaxsv.GARCH(mean="zero"), "free": SV}
    models["unit"] = dataclasses.replace(SV, realised=True)
    found = jaxsv.compare(models, y, realised=x)
    free, plain = found.results["free"], found.results["plain"]
    assert found.table.loc["plain", "loglik_returns"] == plain.loglik
    want = by_grid(free.params, y, x)[1]
    assert found.table.loc["free", "aic"] == pytest.approx(14 - 2 * want, abs=0.01)
    assert "ranked by loglik_returns" in found.notes[-1]
    assert list(found.tests.index) == [("unit", "free")]
    joint = jaxsv.compare([free, found.results["unit"]])
    assert free.loglik in joint.table["loglik"].tolist() and not joint.notes


@slow
def test_a_backtest_uses_only_earlier_measures():
    y, x = series(300)
    p, models = PARAMS[GARCH], {"realised": GARCH}
    found = jaxsv.backtest(models, y, realised=x, window=290, fixed=p).days["variance"]
    changed = x.mask(x.index == x.index[295], 9 * x)
    other = jaxsv.backtest(models, y, realised=changed, window=290, fixed=p).days["variance"]
    ratios = other.to_numpy().ravel() / found.to_numpy().ravel()
    np.testing.assert_allclose(ratios[:7], [1] * 6 + [9 ** p["alpha"][0]])


@slow
def test_batches_agree_with_single_fits():
    (y, x), (other_y, other_x) = series(300), series(300, seed=1)
    frame, measures = {"a": y, "b": other_y}, {"b": other_x, "a": x}
    table = jaxsv.fit_many(GARCH, frame, realised=measures, batch=2)
    assert table.loc["a", "loglik"] == pytest.approx(jaxsv.fit(GARCH, y, realised=x).loglik)
    settings = {"n": 300, "replications": 2, "paths": True}
    batched, single = (jaxsv.study((GARCH, PARAMS[GARCH]), batch=n, **settings) for n in (2, 1))
    columns = ["psi", "loglik", "path_mse"]
    np.testing.assert_allclose(batched.replications[columns], single.replications[columns], 1e-5)
    with pytest.raises(jaxsv.InputError, match="that truth does not simulate"):
        jaxsv.study((jaxsv.SV(mean="zero"), {"mu": 0, "phi": 0.9, "sigma": 1}), 50, estimators=[SV])


@slow
def test_the_posterior_agrees_with_direct_integration():
    fixed = {name: value for name, value in PARAMS[SV].items() if name != "sigma_u"}
    draws = jaxsv.sample(SV, Y, realised=X, fixed=fixed, draws=500).draws["sigma_u"]
    grid = np.linspace(0.15, 0.8, 27)
    weights = np.exp([by_grid(fixed | {"sigma_u": value}, Y, X)[0].sum() for value in grid])
    weights *= stats.halfnorm.pdf(grid)
    assert draws.mean() == pytest.approx(grid @ weights / weights.sum(), abs=0.12 * draws.std())


def test_a_stored_fit_of_format_2_is_read_with_its_measure():
    fit = jaxsv.load(FILES["fit"].with_name("realised-2.jaxsv"))
    assert fit.model == GARCH and fit.realised.count() == 90
    assert fit.loglik == pytest.approx(by_loop(fit.params, fit.returns, fit.realised)[0])


class Volume(custom.ScalarStateModel):
    """`SV` again, as a user would write it."""

    parameters = {name: custom.Real() for name in PARAMS[SV]}
    takes_realised = True

    def first_law(self, params, regime):
        return params["mu"], params["sigma"] / jnp.sqrt(1 - params["phi"] ** 2)

    def move(self, params, x, regime, day):
        rho, mean = params["rho"] * day.observed, params["mu"] + params["phi"] * (x - params["mu"])
        shock = rho * day.y * jnp.exp(-x / 2)
        return mean + params["sigma"] * shock, params["sigma"] * jnp.sqrt(1 - rho**2)

    def log_observation(self, params, h, day):
        return jax.scipy.stats.norm.logpdf(day.y, 0, jnp.exp(h / 2))

    def log_realised_density(self, params, h, day):
        mean = self.draw_log_realised(params, h, day, 0)
        return jax.scipy.stats.norm.logpdf(day.log_realised, mean, params["sigma_u"])

    def draw_log_realised(self, params, h, day, u):
        return params["xi"] + params["psi"] * h + params["sigma_u"] * u


def test_a_users_model_can_have_a_second_series():
    found = jaxsv.loglik(Volume(), PARAMS[SV], Y, realised=X)
    assert found == pytest.approx(by_grid(PARAMS[SV], Y, X)[0].sum(), abs=1e-3)


@slow
def test_particle_eis_finds_no_measure_in_the_days_that_fill_its_last_block(x64):
    model, data = model_and_data(SV, Y.to_numpy(), None, None, X.to_numpy())
    params, engine = jax.tree.map(jnp.asarray, PARAMS[SV]), ParticleEIS()
    found = engine.likelihood(model, params, data, jax.random.key(0)).value
    assert len(Y) % engine.block
    assert found == pytest.approx(by_grid(PARAMS[SV], Y, X)[0].sum(), abs=0.3)


@pytest.mark.parametrize(
    ("errors", "shape", "tau", "finite"),
    [
        ("normal", {}, 0.07, True),
        ("normal", {}, 1.2, False),  # E exp(c e^2) needs c < 1 / 2
        ("ged", {"nu": 1.3}, 0.07, False),
        ("t", {"nu": 8.0}, 0.07, False),
        ("t", {"nu": 8.0}, -0.07, True),
    ],
)
def test_realised_garch_knows_when_its_variance_forecast_is_infinite(errors, shape, tau, finite):
    params = PARAMS[GARCH] | shape | {"tau": [-0.1, tau]}
    model = dataclasses.replace(GARCH, errors=errors)
    assert model.finite_ahead({name: jnp.asarray(x) for name, x in params.items()}) == finite


@pytest.mark.parametrize(
    ("errors", "shape", "tau", "power", "absent"),
    [
        ("t", {"nu": 8.0}, 0.07, LOGS, False),  # h is linear in e^2, which has a variance
        ("t", {"nu": 3.5}, 0.07, LOGS, True),
        ("t", {"nu": 8.0}, 0.07, 1.0, True),
        ("normal", {}, 1.2, 1.0, False),  # E exp(c e^2) needs c = 0.45 tau power / 2 < 1 / 2
        ("normal", {}, 0.7, 4.0, True),
    ],
)
def test_realised_garch_knows_which_moments_it_lacks(errors, shape, tau, power, absent):
    params = PARAMS[GARCH] | shape | {"tau": [-0.1, tau]}
    params = {name: jnp.asarray(x) for name, x in params.items()}
    model = dataclasses.replace(GARCH, errors=errors)
    assert (model.has_volatility_moment(params, jnp.asarray(power)) == 0) == absent


def test_a_method_that_would_ignore_the_measure_is_refused():
    assert not {"qml", "mcl_log_squares", "gmm", "indirect"} & set(jaxsv.methods(SV))
    assert jaxsv.methods(GARCH) == ["recursion"]
    for method in ("mixture", "block", "single_move"):
        with pytest.raises(jaxsv.InputError, match="realised measure"):
            jaxsv.sample(SV, Y, realised=X, method=method)
    for auxiliary in "realised", GARCH:
        with pytest.raises(jaxsv.InputError, match="the returns alone"):
            jaxsv.fit(jaxsv.SV(), Y, method="indirect", auxiliary=auxiliary)
    with pytest.raises(jaxsv.InputError, match="margins"):
        jaxsv.MultivariateGARCH(margins=GARCH)
    with pytest.raises(jaxsv.InputError, match="takes no realised="):
        jaxsv.fit(jaxsv.SV(), Y, realised=X)
    with pytest.raises(jaxsv.InputError, match="needs a realised measure"):
        functional.loglik(SV, PARAMS[SV], Y.to_numpy())


def test_a_measure_without_error_is_noted():
    model = jaxsv.SV(realised=True)
    assert "daily range" in model.concerns({"sigma_u": 0.02})[0]
    assert not model.concerns({"sigma_u": 0.3})
