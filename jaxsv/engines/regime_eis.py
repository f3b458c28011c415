"""Efficient importance sampling of a scalar state and its regimes (after Choi, 2011, chapter 4).

Each day and regime has a Gaussian kernel k[t](x, s). The importance density draws (s, x) from the
model's own step times that kernel, whose total over both is chi[t] of the day before's state. Going
backwards, k[t] is regressed on log p(y[t] | x) + log chi[t+1](x, s). A path's weight is then

    prod over t of  chi[t] p(y[t] | x[t]) / k[t](x[t], s[t]).

Regimes are drawn, so the estimate is unbiased but jumps as the parameters move. Its gradient
includes the score of those draws, and is consistent.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.engines.base import GivesScore, Search
from jaxsv.engines.eis import HERMITE_NODES, JITTER, REGRESSION_DRAWS, Regressing
from jaxsv.engines.importance import normals
from jaxsv.engines.particle import Particle
from jaxsv.engines.quadrature import RoughGrid
from jaxsv.engines.results import Band, Filtered, Likelihood, Smoothed
from jaxsv.models.data import Data, Day, moving_log_variance
from jaxsv.models.markov import days_of
from jaxsv.models.scalar_state import ScalarStateModel, pick

TINY = 1e-30  # keeps a regression defined in a regime that no path visits
NEVER = -1e9  # the log of a probability of zero, which no series can outweigh


class Kernels(NamedTuple):
    """log k = value + slope (x - centre) - precision (x - centre)^2 / 2, by day and regime."""

    centre: Array
    value: Array
    slope: Array
    precision: Array


class Step(NamedTuple):
    """The law of the next (s, x) from each of n states: a weighted normal for each regime."""

    log_weight: Float[Array, "K n"]
    mean: Float[Array, "K n"]
    variance: Float[Array, "K n"]

    def times(self, kernel: Kernels) -> "Step":
        """This law times one day's kernels."""
        centre, value, slope, precision = (part[:, None] for part in kernel)
        away, shrink = self.mean - centre, 1 / (1 + precision * self.variance)
        gain = (slope**2 * self.variance + away * (2 * slope - precision * away)) * shrink
        mean = self.mean + self.variance * (slope - precision * away) * shrink
        return Step(
            self.log_weight + value + (gain + jnp.log(shrink)) / 2, mean, self.variance * shrink
        )


class Points(NamedTuple):
    """The state's law under the importance density, as weighted points in each regime."""

    x: Float[Array, "*T K n"]
    weight: Float[Array, "*T K n"]


class Setup(NamedTuple):
    """The fitted kernels, and the key for the draws."""

    warm_start: Any
    key: PRNGKeyArray
    kernels: Kernels


class _Chain(NamedTuple):
    model: ScalarStateModel
    params: Params
    days: Day

    def _step(self, probabilities: Array, law: Any) -> Step:
        mean, deviation = jax.vmap(law)(jnp.arange(self.model.regime_count, dtype=jnp.int32))
        possible = probabilities > 0
        logs = jnp.where(possible, jnp.log(jnp.where(possible, probabilities, 1)), NEVER)
        return Step(logs, mean, deviation**2)

    def first(self, n: int) -> Step:
        model, params, _ = self
        step = self._step(model.first_regimes(params), partial(model.first_law, params))
        return Step(*(jnp.tile(part[:, None], n) for part in step))

    def step(self, x: Float[Array, " n"], regime: Array, day: Day) -> Step:
        model, params, _ = self
        move = jax.vmap(lambda x, s: model.move(params, x, s, day), (0, None))
        return self._step(model.transition(params).T[:, regime], partial(move, x))

    def step_from_all(self, x: Float[Array, "K n"], day: Day) -> Step:
        return self.step(x.ravel(), np.repeat(np.arange(len(x)), x.shape[1]), day)  # type: ignore[arg-type]

    def density(self, x: Array, day: Day) -> Array:
        return jnp.vectorize(partial(self.model.log_day, self.params, day))(x + day.shift)


def _hermite(mass: Array, mean: Array, variance: Array) -> Points:
    nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES[0])
    nodes, weights = (part.astype(mean.dtype) for part in (nodes, weights / weights.sum()))
    return Points(
        mean[..., None] + jnp.sqrt(variance)[..., None] * nodes, mass[..., None] * weights
    )


def _moments(points: Points) -> tuple[Array, Array, Array]:
    weight = points.weight + TINY
    mass = weight.sum(-1)
    mean = (weight * points.x).sum(-1) / mass
    return mass, mean, (weight * (points.x - mean[..., None]) ** 2).sum(-1) / mass


def _propagate(chain: _Chain, kernels: Kernels) -> Points:
    """The importance density's marginals, kept normal within each regime."""

    def one_day(state: tuple[Step, Array], inputs: Any) -> tuple[Any, Points]:
        (step, weight), (kernel, day) = state, inputs
        step = step.times(kernel)
        weight = jax.nn.softmax(step.log_weight, axis=0) * weight
        mass, mean, between = _moments(Points(step.mean, weight))
        points = _hermite(mass, mean, between + _moments(Points(step.variance, weight))[1])
        return (chain.step_from_all(points.x, day), points.weight.ravel()), points

    n = chain.model.regime_count * HERMITE_NODES[0]
    start = chain.first(n), jnp.full(n, 1 / n, kernels.value.dtype)
    return jax.lax.scan(one_day, start, (kernels, chain.days))[1]


def _simulate(
    chain: _Chain, kernels: Kernels, key: PRNGKeyArray, pairs: int
) -> tuple[Array, Points]:
    """The log weights of antithetic paths, and where each would have gone in each regime."""
    shape, dtype = (len(kernels.value), pairs), kernels.value.dtype
    keys = jax.random.split(key)
    shocks, uniforms = (
        normals(keys[0], shape, dtype),
        jax.random.uniform(keys[1], shape, jnp.float32),
    )

    def one_day(state: tuple[Step, Array], inputs: Any) -> tuple[Any, Points]:
        kernel, day, shock, uniform = inputs
        step = state[0].times(kernel)
        log_chances = jax.lax.stop_gradient(jax.nn.log_softmax(step.log_weight, axis=0))
        regime = pick(
            jnp.exp(log_chances), jnp.append(uniform, (1 - 2.0**-23) - uniform).astype(dtype)
        )
        x = step.mean + jnp.sqrt(step.variance) * jnp.append(shock, -shock)
        centre, value, slope, precision = (part[:, None] for part in kernel)
        log_kernel = value + (x - centre) * (slope - precision * (x - centre) / 2)
        taken, ratio = (
            jax.lax.select_n(regime, *rows)
            for rows in (x, step.log_weight - log_chances - log_kernel)
        )
        total = state[1] + ratio + chain.density(taken, day)
        return (chain.step(taken, regime, day), total), Points(x, jnp.exp(log_chances))

    start = chain.first(2 * pairs), jnp.zeros(2 * pairs, dtype)
    (_, total), points = jax.lax.scan(one_day, start, (kernels, chain.days, shocks, uniforms))
    return total, points


def _regress(chain: _Chain, points: Points) -> Kernels:
    """The backward pass, by weighted least squares on polynomials that are orthogonal."""
    weight = points.weight + TINY + 0.01 * points.weight.mean(-1, keepdims=True)
    weight /= weight.sum(-1, keepdims=True)
    _, centre, variance = _moments(Points(points.x, weight))
    away, variance = points.x - centre[..., None], variance + JITTER**2
    skew = (weight * away**3).sum(-1) / variance
    bend = away * (away - skew[..., None]) - variance[..., None]
    on_bend = weight * bend / ((weight * bend**2).sum(-1, keepdims=True) + TINY)
    solver = jnp.stack([weight, weight * away / variance[..., None], on_bend], axis=1)

    def one_day(later: Kernels, inputs: Any) -> tuple[Kernels, Kernels]:
        x, solver, centre, variance, skew, day = inputs
        log_chi = logsumexp(chain.step_from_all(x, day).times(later).log_weight, axis=0)
        response = chain.density(x, day) + log_chi.reshape(x.shape)
        level, slope, curve = (solver * response).sum(-1)
        curve = jnp.minimum(curve, 0)  # keeps every step proper
        value = level - curve * variance
        kernel = Kernels(centre, value - value.max(), slope - curve * skew, -2 * curve)
        return kernel, kernel

    flat = Kernels(*[jnp.zeros_like(centre[0])] * 4)
    inputs = points.x, solver, centre, variance, skew, chain.days
    return jax.lax.scan(one_day, flat, inputs, reverse=True)[1]


@program
def _fit_kernels(options: "RegimeEIS", model: Any, params: Params, data: Data, key: Array) -> Setup:
    params, data = jax.lax.stop_gradient((params, data))
    chain = _Chain(model, params, days_of(model, params, data))

    def improve(points: Points, _: None) -> tuple[Points, None]:
        kernels = _regress(chain, points)
        if options.regression == "numerical":
            return _propagate(chain, kernels), None
        return _simulate(chain, kernels, jax.random.fold_in(key, 1), REGRESSION_DRAWS // 2)[1], None

    guess = jnp.nan_to_num(moving_log_variance(data, 9), nan=2 * jnp.log(data.scale))
    centre = jnp.tile((guess - chain.days.shift)[:, None], model.regime_count)
    first, _ = improve(_hermite(1 + 0 * centre, centre, 0.25 + 0 * centre), None)
    return Setup(None, key, _regress(chain, jax.lax.scan(improve, first, length=options.rounds)[0]))


class RegimeEIS(Regressing):
    """Efficient importance sampling of a scalar state, with or without regimes."""

    filter_description: ClassVar[str] = Particle.filter_description
    search: ClassVar[Search] = Search.SURFACE

    def unsupported_reason(self, model: Any) -> str | None:
        return None if isinstance(model, ScalarStateModel) else "its state is not a single number"

    def pilot(self, model: Any) -> GivesScore:
        return RoughGrid()

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Setup:
        options = RegimeEIS(regression=self.regression, rounds=self.rounds)
        return _fit_kernels(options, model, params, data, key)

    def evaluate(self, model: Any, params: Params, data: Data, setup: Setup) -> Likelihood:
        chain = _Chain(model, params, days_of(model, params, data))
        return self.average(
            lambda key, pairs: _simulate(chain, setup.kernels, key, pairs)[0],
            jax.random.fold_in(setup.key, 0),
        )

    def filter(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Filtered:
        engine = Particle()
        inner = engine.prepare_afresh(model, params, data, setup.key)
        return engine.filter(model, params, data, inner, level)

    def smooth(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Smoothed:
        chain = _Chain(model, params, days_of(model, params, data))
        points = _propagate(chain, setup.kernels)
        _, mean, variance = _moments(Points(*(part.reshape(len(part), -1) for part in points)))
        regimes = points.weight.sum(2) if model.regime_count > 1 else None
        return Smoothed(
            Band.lognormal(mean + chain.days.shift, variance, level),
            self.evaluate(model, params, data, setup).error,
            regimes,
        )
