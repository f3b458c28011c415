"""How particles are drawn and weighed, for any Markov model."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.threefry import quickly
from jaxsv.core.types import Params
from jaxsv.engines.particle.cloud import Indices, Weights, normalise
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import Model, days_of

# The share of the auxiliary filter's resampling that ignores tomorrow. It bounds the weights.
DEFENCE = 0.2


class Step(NamedTuple):
    """What a proposal may use on day t."""

    t: Int[Array, ""]
    day: Day
    tomorrow: Day
    extra: Any  # the proposal's own


class Reading(NamedTuple):
    """Each particle's log-variance, and its regime if the model has any."""

    h: Float[Array, " N"]
    regime: Indices | None


class Bootstrap:
    """Draw from the model's transition, and weigh by the density of the return.

    The other proposals override these steps. The particles lie along the last axis of every leaf.
    """

    extra: Any = None  # stacked by day
    log_constant: Any = 0.0  # of the likelihood, over and above the weights

    def __init__(self, model: Model, params: Params, data: Data, count: int) -> None:
        self.model, self.params, self.count, self.dtype = model, params, count, data.y.dtype
        self.days, self.length = days_of(model, params, data), data.length

    @property
    def steps(self) -> Step:
        """Every day's step, stacked."""
        t = jnp.arange(len(self.days.y), dtype=jnp.int32)
        tomorrow = jax.tree.map(lambda x: jnp.roll(x, -1), self.days)
        tomorrow = tomorrow._replace(observed=tomorrow.observed & (t + 1 < self.length))
        return Step(t, self.days, tomorrow, self.extra)

    def first(self, key: PRNGKeyArray) -> Any:
        """The particles of day 0."""
        draw = jax.vmap(partial(self.model.first_state, self.params), out_axes=-1)
        return self._cast(draw(jax.random.split(key, self.count)))

    def weigh(self, particles: Any, step: Step) -> Weights:
        """What the day adds to the log weights."""
        return self._log_day(particles, step.day)

    def look_ahead(
        self, particles: Any, log_weights: Weights, step: Step, key: PRNGKeyArray
    ) -> tuple[Any, Weights | None]:
        """What `move` needs of each particle, and the log of any favour it has in resampling."""
        return particles, None

    def move(self, particles: Any, step: Step, key: PRNGKeyArray) -> Any:
        """Tomorrow's particles."""
        return self._next(particles, step.day, self._noise(key, self.count), 0)

    def states(self, particles: Any) -> Any:
        """The model's states in the particles."""
        return particles

    def read(self, particles: Any, step: Step) -> Reading:
        """What is reported of the particles."""
        return self._read(self.states(particles), step.day)

    def predict(self, particles: Any, step: Step, key: PRNGKeyArray) -> Reading:
        """The same of a successor of each, drawn without tomorrow's return."""
        states = Bootstrap.move(self, self.states(particles), step, key)
        return self._read(states, step.tomorrow)

    def _read(self, states: Any, day: Day) -> Reading:
        model = self.model
        h = self._cast(jax.vmap(lambda x: model.log_variance(self.params, x, day), -1)(states))
        return Reading(h, jax.vmap(model.regime, -1)(states) if model.regime_count > 1 else None)

    def _log_day(self, states: Any, day: Day) -> Weights:
        values = jax.vmap(lambda x: self.model.log_density(self.params, x, day), -1)(states)
        return self._cast(jnp.where(day.observed, values, 0))

    def _next(self, states: Any, day: Day, noise: Any, axis: int | None) -> Any:
        move = jax.vmap(partial(self.model.next_state, self.params), (-1, None, axis), -1)
        return self._cast(move(states, day, noise))

    def _noise(self, key: PRNGKeyArray, count: int) -> Any:
        """Noise follows the precision of the parameters, and float32 is several times faster."""
        single = {name: value.astype(jnp.float32) for name, value in self.params.items()}
        return self._cast(quickly(lambda key: self.model.draw_noise(single, key, (count,)), key))

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(
            lambda x: x.astype(self.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
        )


class Auxiliary(Bootstrap):
    """Favour the particles that explain tomorrow's return (Pitt and Shephard, 1999).

    Each is judged at a likely next state: the one it reaches under the median of the noise.
    """

    def __init__(self, model: Model, params: Params, data: Data, count: int) -> None:
        super().__init__(model, params, data, count)
        sample = jax.lax.stop_gradient(self._noise(jax.random.key(0, impl="threefry2x32"), 1001))
        self.median = jax.tree.map(_middle, sample)

    def look_ahead(
        self, particles: Any, log_weights: Weights, step: Step, key: PRNGKeyArray
    ) -> tuple[Any, Weights]:
        fit = self._log_day(self._next(particles, step.day, self.median, None), step.tomorrow)
        fit = jnp.where(jnp.isnan(fit), -jnp.inf, fit)
        relative = fit - normalise(log_weights + fit)[1]
        favour = jnp.logaddexp(relative, math.log(DEFENCE / (1 - DEFENCE)))
        return particles, jnp.where(jnp.isnan(favour), 0, favour)


def _middle(sample: Array) -> Array:
    is_key = jnp.issubdtype(sample.dtype, jax.dtypes.prng_key)
    return (sample if is_key else jnp.sort(sample, axis=0))[len(sample) // 2]
