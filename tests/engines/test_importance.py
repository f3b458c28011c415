"""What is particular to Laplace and to the importance samplers."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize, special, stats

import jaxsv
from jaxsv import functional
from jaxsv.engines.gaussian import Sites, condition, means
from jaxsv.engines.importance import GaussianSampler, draw_deviations
from jaxsv.engines.mode import approximate, expand, expand_by_differences, find_mode
from jaxsv.functional.arguments import data_of
from jaxsv.models.data import Data
from jaxsv.models.days import days_of
from jaxsv.models.dynamics import Dynamics
from jaxsv.results.weights import weights_of
from tests.support import dense
from tests.support.cases import MODELS, awkward, params_for, quick, sp500

BASIC, LEVERAGE = MODELS["basic"], MODELS["leverage"]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("basic", "quadrature"),
        ("t-leverage", "quadrature"),
        pytest.param("t-leverage", "laplace", marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(name, method, x64):
    model, y = MODELS[name], awkward()
    options = {"nodes": 40} if method == "quadrature" else {}
    f = jax.jit(
        jax.value_and_grad(lambda p: functional.loglik(model, p, y, method=method, **options))
    )
    params = params_for(model)
    gradient = f(params)[1]
    for key, value in params.items():
        slope = (f(params | {key: value + 1e-5})[0] - f(params | {key: value - 1e-5})[0]) / 2e-5
        assert gradient[key] == pytest.approx(float(slope), rel=1e-4, abs=1e-4), key


@pytest.mark.slow
def test_blocks_are_more_precise_than_whole_paths_and_know_their_error():
    y, params = sp500("2007-01-01", 1000), params_for(BASIC, phi=0.9, sigma=0.6)
    exact = jaxsv.loglik(BASIC, params, y)
    with warnings.catch_warnings(action="ignore", category=jaxsv.FitWarning):
        whole = [jaxsv.loglik(BASIC, params, y, method="eis", key=key) for key in range(60)]
        runs = [
            jaxsv.likelihood(BASIC, params, y, method="eis", stretch=32, key=key)
            for key in range(60)
        ]
    values, errors = np.array([(run.value, run.error) for run in runs]).T
    assert values.std() < 0.7 * np.std(whole)
    assert abs(values.mean() - exact) < 4 * stats.sem(values) + values.var() / 2
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.35)
    assert "approximate" in runs[0].description


@pytest.mark.parametrize("k", [2, 3])
def test_paths_are_weighed_by_blocks_as_the_formula_says(k, x64):
    """A signal of up to two elements and a longer one are weighed by different code."""
    days, pairs, normal, unit = 27, 4, np.random.default_rng(k).normal, np.eye(k)
    roots, (centre, slope) = 0.3 * normal(size=(days, k, k)), 0.3 * normal(size=(2, days, k))
    sites = Sites(centre, normal(size=days), slope, roots @ roots.mT)
    dynamics = Dynamics(np.zeros(k), 0.8 * unit, 0.4 * unit, unit, unit)

    @jax.jit
    def run(sites, key):
        posterior = condition(dynamics, jnp.zeros((days, k)), sites)
        sampler = GaussianSampler(draws=2 * pairs, stretch=8)
        result = sampler.estimate(lambda signals: jnp.cos(sum(signals)), sites, posterior, key)
        away = draw_deviations(posterior, jax.random.split(jax.random.fold_in(key, 0), 1)[0], pairs)
        return result.value - posterior.log_normaliser, means(posterior).signal, jnp.stack(away, 2)

    got, mean, away = jax.device_get(run(sites, jax.random.key(0)))
    signals = mean[:, None] + np.concatenate([away, -away], axis=1)
    x = signals - centre[:, None]
    log_sites = sites.value[:, None] + (x * (slope[:, None] - x @ sites.precision / 2)).sum(2)
    w = np.exp(np.add.reduceat(np.cos(signals.sum(2)) - log_sites, np.arange(0, days, 8)))
    assert got == pytest.approx(np.log((w[:-1] * w[1:]).mean(1).prod() / w[1:-1].mean(1).prod()))


@pytest.mark.parametrize("stretch", [64, pytest.param(None, marks=pytest.mark.slow)])
def test_weighing_in_chunks_of_days_changes_neither_the_value_nor_its_gradient(stretch, x64):
    days, normal, one = 288, np.random.default_rng(0).normal, np.ones((1, 1))
    sites = Sites(normal(size=(days, 1)), normal(size=days), normal(size=(days, 1)), None)
    sites = sites._replace(precision=normal(size=(days, 1, 1)) ** 2)
    dynamics = Dynamics(0.0, 0.9 * one, 0.3 * one, one, one[0])
    posterior = quick(condition)(dynamics, np.zeros((days, 1)), sites)

    def value(bind, y, sites, posterior):
        density = bind(lambda y, signals: jnp.cos(y[:, None] * signals[0]), y)
        sampler = GaussianSampler(draws=8, stretch=stretch)
        return sampler.estimate(density, sites, posterior, jax.random.key(0)).value

    arguments = normal(size=days), sites, posterior
    chunks, whole = (
        quick(jax.value_and_grad(partial(value, bind), (0, 1, 2))).trace(*arguments)
        for bind in (Partial, partial)
    )
    assert "length=9" in str(chunks.jaxpr) and "length=9" not in str(whole.jaxpr)
    results = (traced.lower().compile()(*arguments) for traced in (chunks, whole))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), *results)


def test_the_bias_correction_adds_half_the_squared_error(x64):
    y, params = awkward(), params_for(BASIC)
    plain, corrected = (
        functional.likelihood(BASIC, params, y, method="mcl", draws=600, bias_correction=flag)
        for flag in (False, True)
    )
    plain, corrected = jax.device_get((plain, corrected))
    assert weights_of(plain.log_weights).draws == 600
    assert plain.value == pytest.approx(jaxsv.loglik(BASIC, params, y), abs=4 * plain.error)
    assert corrected.value - plain.value == pytest.approx(plain.error**2 / 2, rel=1e-6)


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_the_tail_of_pareto_weights_is_measured(shape):
    rng = np.random.default_rng(0)
    samples = np.log(stats.genpareto.rvs(shape, size=(400, 4000), random_state=rng))
    fits = [weights_of(logs) for logs in samples]
    assert np.mean([one.pareto_k for one in fits]) == pytest.approx(shape, abs=0.03)
    rejected = np.mean([one.finite_variance_pvalue < 0.05 for one in fits])
    low, high = {0.1: (0, 0), 0.5: (0.015, 0.08), 0.9: (0.85, 1)}[shape]
    assert low <= rejected <= high
    assert fits[0].ess == pytest.approx(1 / np.sum(special.softmax(samples[0]) ** 2))


@pytest.mark.slow
def test_eis_converges_at_a_large_sigma_and_warns_when_few_draws_count():
    params = params_for(BASIC, phi=0.5, sigma=3.0)
    y = jaxsv.simulate(BASIC, params, 250).returns
    with pytest.warns(jaxsv.FitWarning, match="a few draws dominate"):
        simulated = jaxsv.loglik(BASIC, params, y, method="eis")
    exact, laplace = (jaxsv.loglik(BASIC, params, y, method=m) for m in ("quadrature", "laplace"))
    assert abs(simulated - exact) < abs(laplace - exact)


@pytest.mark.parametrize("method", ["laplace", "eis"])
@pytest.mark.slow
def test_approximate_volatility_is_close_and_says_what_it_is(method):
    y, params = awkward(), params_for(LEVERAGE)
    for kind in ("predicted", "filtered", "smoothed"):
        got = jaxsv.volatility(LEVERAGE, params, y, kind, method=method)
        np.testing.assert_allclose(got, jaxsv.volatility(LEVERAGE, params, y, kind), rtol=0.08)
        assert "approximation" in got.attrs["method"]


@pytest.mark.parametrize("changes", [{"rho": -0.95, "sigma": 0.15}, {"phi": 0.99999, "sigma": 0.2}])
def test_the_moment_filter_resolves_a_crash_and_a_diffuse_start(changes, x64):
    """The first day has a normal prior, so the only error of its update is that of the grid."""
    params, y = params_for(LEVERAGE, **changes), np.array([-25.0])
    got = functional.filter(LEVERAGE, params, y, method="laplace")
    want = dense.Filter(params, y, np.linspace(-10, 50, 1201))
    assert got.logliks[0] == pytest.approx(want.loglik, abs=0.01)
    centre = np.log(got.filtered.lower * got.filtered.upper)[0]
    assert centre == pytest.approx(want.filtered[0] @ want.h, abs=0.05)


@pytest.mark.slow
def test_a_collapsed_particle_filter_is_named():
    y = awkward()
    y[100] = -300.0
    with pytest.warns(jaxsv.FitWarning, match="all the weight, first at row 100"):
        jaxsv.volatility(
            BASIC, params_for(BASIC), y, "filtered", method="particle", proposal="bootstrap"
        )


def dense_laplace(params, y):
    """Laplace's formula in h[0..n], with a generic optimiser and a numerical Hessian."""
    mu, phi, sigma, rho = (params.get(name, 0) for name in ("mu", "phi", "sigma", "rho"))

    def loss(h):
        shock = (h[1:] - mu - phi * (h[:-1] - mu)) / sigma
        e = (y - params["const"]) * np.exp(-h[:-1] / 2)
        given = stats.norm.logpdf(e, rho * shock, np.sqrt(1 - rho**2))
        returns = (given if rho else dense.log_error(params, e)) - h[:-1] / 2
        first = stats.norm.logpdf(h[0], mu, sigma / np.sqrt(1 - phi**2))
        return -(first + np.sum(stats.norm.logpdf(shock) - np.log(sigma)) + np.nansum(returns))

    mode = optimize.minimize(loss, np.zeros(len(y) + 1), jac="3-point", tol=1e-9).x
    steps = 1e-3 * np.eye(len(mode))

    def second(a, b):
        return loss(mode + a + b) - loss(mode + a - b) - loss(mode - a + b) + loss(mode - a - b)

    hessian = np.array([[second(a, b) for a in steps] for b in steps]) / 4e-6
    return -loss(mode) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("basic", {}),
        ("t", {}),
        ("leverage", {}),
        ("leverage", {"rho": -0.97, "sigma": 1.5, "mu": 4.0}),
    ],
    ids=["basic", "t", "leverage", "not log-concave"],
)
def test_laplace_matches_the_dense_formula(name, changes, x64):
    y, params = awkward()[5:25], params_for(MODELS[name], **changes)
    padded = Data(np.append(y, [np.nan] * 100), np.int32(len(y)))  # as long as `awkward()`
    got = functional.loglik(MODELS[name], params, padded, method="laplace")
    assert got == pytest.approx(dense_laplace(params, y), abs=2e-4)


@pytest.mark.parametrize("name", ["basic", "t-leverage"])
def test_the_pilots_differences_match_the_exact_expansion(name, x64):
    model, data = MODELS[name], Data(awkward(), np.int32(len(awkward())))
    params = jax.tree.map(np.asarray, params_for(model))
    signal = np.random.default_rng(0).normal(size=(len(data.y), 1 + model.leverage)) / 2

    def both(params):
        days = days_of(model, params, data)
        return [method(model, params, days, signal) for method in (expand_by_differences, expand)]

    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4), *quick(both)(params))


def test_the_mode_search_survives_improper_expansions(x64):
    params = params_for(LEVERAGE, rho=-0.95, sigma=1.0, mu=-4.0)
    data = data_of(LEVERAGE, awkward(), None, None)
    params = jax.tree.map(np.asarray, params)
    days = jax.jit(days_of)(LEVERAGE, params, data)

    @jax.jit
    def newton_step(signal):
        posterior = approximate(LEVERAGE, params, days, signal)
        return posterior.log_normaliser, means(posterior).signal

    start = np.column_stack([np.full(120, 2.0), 30 * np.sign(days.y)])
    assert np.isnan(newton_step(start)[0])
    mode = find_mode(LEVERAGE, params, data, start)
    assert np.isfinite(mode).all()
    np.testing.assert_allclose(newton_step(mode)[1], mode, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["quadrature", "laplace"])
def test_second_derivatives_are_right_too(method, x64):
    y, params = sp500("2008-01-01", 60).to_numpy(), params_for(BASIC)
    options = {"nodes": 32} if method == "quadrature" else {}

    def f(phi):
        return functional.loglik(BASIC, params | {"phi": phi}, y, method=method, **options)

    slope, second = (
        jax.jit(lambda x: jax.jvp(jax.grad(f), (x,), (1.0,)))(0.9 + d) for d in (0, 1e-6)
    )
    assert slope[1] == pytest.approx(float(second[0] - slope[0]) / 1e-6, rel=1e-3)
