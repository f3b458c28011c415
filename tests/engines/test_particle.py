"""Particle filters and the gradient-free fit, against exact filters in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxsv
from jaxsv import functional
from jaxsv.backend.threefry import draw_fused
from jaxsv.core.errors import InputError
from jaxsv.domains.scalar import Interval, LogVariance
from jaxsv.engines.particle import Particle
from jaxsv.engines.particle.cloud import systematic
from jaxsv.engines.particle.continuity import is_continuous
from jaxsv.functional import Status
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.switching import SwitchingSV
from jaxsv.numerics.special import log_normal
from jaxsv.runtime.settings import api_settings
from tests.support import dense
from tests.support.cases import MODELS, awkward, params_for, sp500
from tests.support.marks import slow_except

MODEL = MODELS["leverage"]
PARAMS = params_for(MODEL)
GRID = np.linspace(-6, 7, 200)
FEW = {"method": "particle", "proposal": "bootstrap", "particles": 200}
SOME = {"method": "particle", "proposal": "bootstrap", "particles": 4000}
MANY = {"method": "particle", "proposal": "bootstrap", "particles": 10_000}


@pytest.fixture(autouse=True)
def float64_and_tuned_compilation():
    with api_settings():
        yield


def padded(y, capacity=1200):
    return Data(jnp.asarray(np.append(y, [np.nan] * (capacity - len(y)))), jnp.int32(len(y)))


@functools.cache
def exact():
    return dense.Filter(PARAMS, awkward(), GRID)


def repeated(count, *problem, **options):
    runs = [functional.likelihood(*problem, key=key, **options)[:2] for key in range(count)]
    return np.array(runs).T


def assert_unbiased(values, loglik):
    ratios = np.exp(values - loglik)
    assert stats.sem(ratios) < 0.05
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)


def distance(band, expected):
    """The root mean square of the relative error, in the worst of the three columns."""
    return np.sqrt(np.mean(np.log(np.column_stack(band) / expected) ** 2, axis=0)).max()


class TwoLevels(Model):
    """A purely Markov model, whose state is a dict with an integer."""

    parameters = {"low": LogVariance(), "high": LogVariance(), "stay": Interval(low=0.0)}
    regime_count = 2

    def starts(self, data):
        return [{"low": -0.5, "high": 0.5, "stay": 0.7}]

    def regime(self, state):
        return state["regime"]

    def draw_noise(self, params, key, shape):
        return jax.random.uniform(key, shape, params["stay"].dtype)

    def first_state(self, params, key):
        return {"regime": jax.random.bernoulli(key).astype(int)}

    def next_state(self, params, state, day, noise):
        return {"regime": state["regime"] ^ (noise > params["stay"])}

    def log_variance(self, params, state, day):
        return jnp.where(state["regime"], params["high"], params["low"])

    def log_density(self, params, state, day):
        return log_normal(day.y, 0, jnp.exp(self.log_variance(params, state, day)))


LEVELS = {"low": -1.0, "high": 1.5, "stay": 0.93}


def two_level_returns(n=200):
    generator = np.random.default_rng(0)
    high = np.cumsum(generator.random(n) > LEVELS["stay"]) % 2
    return generator.normal(size=n) * np.exp(np.where(high, LEVELS["high"], LEVELS["low"]) / 2)


def hamilton(y, low, high, stay):
    """The log-likelihood, and the predicted, filtered and smoothed probabilities."""
    move = np.array([[stay, 1 - stay], [1 - stay, stay]])
    densities = stats.norm.pdf(y[:, None], scale=np.exp([low / 2, high / 2]))
    predicted, filtered = np.full((2, len(y) + 1, 2), 0.5)
    for t, density in enumerate(densities):
        filtered[t] = predicted[t] * density / (predicted[t] @ density)
        predicted[t + 1] = filtered[t] @ move
    smoothed = filtered[:-1].copy()
    for t in reversed(range(len(y) - 1)):
        smoothed[t] *= move @ (smoothed[t + 1] / predicted[t + 1])
    loglik = np.log((predicted[:-1] * densities).sum(1)).sum()
    return loglik, predicted[:-1], filtered[:-1], smoothed


@pytest.mark.parametrize(
    "proposal", slow_except(["bootstrap", "auxiliary", "accept_reject", "guided"], "bootstrap")
)
def test_the_likelihood_is_unbiased_and_knows_its_error(proposal):
    y = awkward()[:55]
    values, errors = repeated(300, MODEL, PARAMS, y, **FEW | {"proposal": proposal})
    assert_unbiased(values, exact().logliks[:55].sum())
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.25)
    assert proposal != "guided" or values.std() < 0.05


def test_the_error_is_accurate_on_a_long_series():
    values, errors = repeated(100, MODEL, PARAMS, padded(sp500("2009", 1200)), **FEW)
    assert np.median(errors) == pytest.approx(values.std(), rel=0.25)


def test_padding_changes_nothing():
    y = awkward()[:55]
    bare, long = (repeated(5, MODEL, PARAMS, series, **FEW) for series in (y, padded(y)))
    np.testing.assert_allclose(bare, long, rtol=1e-9)


def test_a_collapse_of_the_weights_is_nan():
    y = awkward()
    y[60] = 1e200
    assert np.isnan(functional.likelihood(MODEL, PARAMS, padded(y), **FEW)[:2]).all()


def test_the_filter_matches_the_exact_one_and_never_looks_ahead():
    run = functools.partial(functional.filter, MODEL, PARAMS, **MANY | {"proposal": "auxiliary"})
    y = awkward()
    result = run(y)
    assert distance(result.predicted, exact().band("predicted", 0.95)) < 0.02
    assert distance(result.filtered, exact().band("filtered", 0.95)) < 0.02
    np.testing.assert_allclose(result.logliks, exact().logliks, atol=0.2)
    y[40] = -9
    shocked = run(y)
    np.testing.assert_array_equal(*(np.array(r.predicted)[:, :41] for r in (result, shocked)))
    np.testing.assert_array_equal(*(np.array(r.filtered)[:, :40] for r in (result, shocked)))


def test_the_smoother_matches_the_exact_one_far_from_the_end():
    y = np.append(awkward(), sp500("2009", 500))
    expected = dense.Filter(PARAMS, y, GRID).band("smoothed", 0.8)
    band = functional.smooth(MODEL, PARAMS, y, level=0.8, lag=25, **MANY).smoothed
    assert distance(band, expected) < 0.025


@pytest.mark.slow
def test_regimes_of_a_purely_markov_model():
    y = two_level_returns()
    _, predicted, filtered, smoothed = hamilton(y, **LEVELS)
    forward = functional.filter(TwoLevels(), LEVELS, y, **MANY)
    backward = functional.smooth(TwoLevels(), LEVELS, y, lag=20, **MANY)
    np.testing.assert_allclose(forward.predicted_regimes, predicted, atol=0.05)
    np.testing.assert_allclose(forward.filtered_regimes, filtered, atol=0.05)
    np.testing.assert_allclose(backward.smoothed_regimes, smoothed, atol=0.08)


@pytest.mark.slow
def test_the_sampler_from_the_prior():
    y, options = awkward()[:25], {"method": "prior", "draws": 10_000}
    short = dense.Filter(PARAMS, y, GRID)
    values, errors = repeated(100, MODEL, PARAMS, padded(y), **options)
    assert_unbiased(values, short.loglik)
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)
    band = functional.smooth(MODEL, PARAMS, y, level=0.8, **options).smoothed
    assert distance(band, short.band("smoothed", 0.8)) < 0.025
    hopeless = functional.likelihood(MODEL, PARAMS, padded(sp500("2005", 1200)), **options)
    assert hopeless.error == np.inf
    assert hopeless.log_weights.shape == (10_000,)


@pytest.mark.slow
def test_the_gradient_estimates_the_score_in_float32_under_jit_and_vmap():
    y = awkward()[:60]

    def loglik(params, key):
        return functional.loglik(MODEL, params, y.astype("f"), key=key, **SOME)

    with jax.enable_x64(False):
        gradients = jax.jit(jax.vmap(jax.grad(loglik), (None, 0)))
        arguments = PARAMS, jax.random.split(jax.random.key(0), 16)
        estimates = gradients(*arguments)
        assert jax.export.export(gradients, platforms=["cuda"])(*arguments).platforms == ("cuda",)
    for name, value in PARAMS.items():
        up, down = (dense.Filter(PARAMS | {name: value + d}, y, GRID).loglik for d in (1e-4, -1e-4))
        assert estimates[name].dtype == np.float32
        score, allowed = (up - down) / 2e-4, 4 * stats.sem(estimates[name])
        assert abs(estimates[name].mean() - score) < allowed < 2 + 0.1 * abs(score), name


def test_a_gradient_that_would_miss_a_discrete_draw_is_nan():
    y = two_level_returns(20)
    loglik = functools.partial(functional.loglik, TwoLevels(), y=y, **FEW)
    value, gradient = jax.jit(jax.value_and_grad(loglik))(LEVELS, key=jax.random.key(0))
    assert value == pytest.approx(hamilton(y, **LEVELS)[0], abs=1)
    assert np.isnan(list(gradient.values())).all()


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxsv.SV(jumps=True, factors=2), True),
        (jaxsv.SV(errors="t", leverage=True), True),
        (jaxsv.SV(jumps=True, leverage=True), False),
        (SwitchingSV(), False),
    ],
    ids=str,
)
def test_discrete_draws_are_found(model, expected):
    params = {name: np.full(domain.shape, 0.5) for name, domain in model.parameters.items()}
    assert is_continuous(model, params, float) == expected


@pytest.mark.parametrize(
    ("model", "proposal", "reason"),
    [
        (TwoLevels(), "guided", "Gaussian state"),
        (jaxsv.SV(leverage="same_day"), "accept_reject", "h alone"),
        (jaxsv.SV(in_mean="volatility"), "accept_reject", "concave"),
    ],
)
def test_a_proposal_that_does_not_apply_is_refused(model, proposal, reason):
    assert reason in Particle(proposal=proposal).unsupported_reason(model)


@pytest.mark.parametrize("option", [{"threshold": 0}, {"threshold": "1"}, {"particles": 1}])
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Particle(**option)


def test_resampling_gives_each_particle_its_share():
    weights = np.array([0, 0.31, 0, 0, 0.05, 0.4, 0.24, 0], "f")
    uniforms = np.append(np.arange(1000) / 1000, 1 - 2**-24).astype("f")
    ancestors = np.asarray(jax.jit(jax.vmap(systematic, (None, 0)))(weights, uniforms))
    assert (weights[ancestors] > 0).all()
    shares = np.bincount(ancestors.ravel(), minlength=8) / ancestors.size
    np.testing.assert_allclose(shares, weights, atol=1e-3)


def test_the_fused_generator_gives_the_bits_of_jax():
    key, draw = jax.random.key(3), functools.partial(jax.random.bits, shape=(5, 7), dtype="uint32")
    np.testing.assert_array_equal(jax.jit(draw_fused, static_argnums=0)(draw, key), draw(key))


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"low": -1.0}], ids=str)
def test_a_fit_without_a_pilot_finds_the_exact_maximum(fixed):
    y, free = two_level_returns(), [name for name in LEVELS if name not in fixed]

    def loss(x):
        return -hamilton(y, **fixed, **dict(zip(free, x, strict=True)))[0]

    best = optimize.minimize(loss, [LEVELS[name] for name in free], method="Nelder-Mead")
    slope = functools.partial(optimize.approx_fprime, f=loss, epsilon=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(optimize.approx_fprime(best.x, slope, 1e-4))))
    fit = functional.fit(TwoLevels(), y, fixed=fixed, particles=500)
    assert fit.converged
    assert np.abs(([fit.params[name] for name in free] - best.x) / errors).max() < 0.5
    np.testing.assert_allclose([fit.std_errors[name] for name in free], errors, rtol=0.2)
    assert abs(fit.loglik + best.fun) < 0.1 + 4 * fit.loglik_error < 1
    assert all(fit.params[name] == fixed[name] and fit.std_errors[name] == 0 for name in fixed)


@pytest.mark.slow
def test_a_fit_that_fails_says_so():
    y = two_level_returns()
    assert functional.fit(TwoLevels(), y, particles=10).status == Status.INACCURATE
    impossible = functional.fit(TwoLevels(), y, fixed={"low": np.nan}, particles=10)
    assert impossible.status == Status.NOT_FINITE
    with pytest.raises(InputError, match="score"):
        functional.fit(TwoLevels(), y, covariance="opg")
