"""A bootstrap particle filter for any panel.

On day t the J particles x[j] stand for the state given the earlier returns, so that

    p(y[t] | earlier returns) = the mean over j of p(y[t] | x[j]).

They are then resampled in proportion to those terms, and each takes one of the model's own steps.
A resampled particle keeps the derivative of its ancestor's log weight, which makes the gradient a
consistent estimate of the score (Scibior and Wood, 2021).
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.backend.threefry import quickly, standard
from jaxsv.core.errors import check_count
from jaxsv.core.types import Params
from jaxsv.engines.base import Search
from jaxsv.engines.panel.base import Cloud, Laws, PanelEngine
from jaxsv.engines.particle.cloud import inherited, kinship, normalise, systematic, take
from jaxsv.models.data import Data, Day
from jaxsv.models.panel.base import PanelModel, panel_days

LARGEST = 8  # series
LAG = 60  # the later days that the smoother and the error look at


class Run(NamedTuple):
    """A filter's history. The particles lie along the last axis."""

    states: Any
    weights: Float[Array, "T J"]  # after the day's returns
    ancestors: Int[Array, "T J"]  # of the next day's
    logliks: Float[Array, " T"]


class PanelParticle(PanelEngine):
    """The model's own steps, resampled every day.

    Args:
        particles: their number.
    """

    name: ClassVar[str] = "particle"
    description: ClassVar[str] = "a particle filter (simulated)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = f"a particle filter that looks {LAG} days on (simulated)"
    simulated: ClassVar[bool] = True
    search: ClassVar[Search] = Search.DAILY_SCORES

    particles: int = 2000

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 16, 10**6)

    @property
    def width(self) -> int:
        return self.particles

    def unsupported_reason(self, model: Any) -> str | None:
        if getattr(model, "nuisances", 0):
            return "its returns have no density in closed form, even given their variances"
        if model.belief and (model.belief.quasi or not model.noise_shapes[0][0]):
            return "its state is not latent"
        if model.series > LARGEST:
            return f"it has {model.series} series, and a particle filter's limit is {LARGEST}"
        return None

    def terms(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray
    ) -> tuple[Float[Array, " T"], Float[Array, ""]]:
        """Each day's log p(y[t] | earlier returns), and the standard error of their sum."""
        run = self.run(model, params, data, key)
        return run.logliks, _error(run)

    def run(self, model: PanelModel, params: Params, data: Data, key: PRNGKeyArray) -> Run:
        """The filter."""
        first, rest = jax.random.split(standard(key))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(rest, jnp.arange(len(data.y)))

        @jax.checkpoint
        def step(carry: Any, today: Any) -> tuple[Any, Run]:
            (states, zeros), (day, key) = carry, today
            logs = zeros + _densities(model, params, states, day)
            weights, total = normalise(logs)
            uniform = jax.random.uniform(jax.random.fold_in(key, 1), (), jnp.float32)
            ancestors, slopes = systematic(weights, uniform), logs - jax.lax.stop_gradient(logs)
            slopes = jnp.where(weights > 0, slopes, 0)
            loglik = total - math.log(self.particles) + weights @ slopes - zeros.mean()
            moved = _move(model, params, take(states, ancestors), day, key)
            return (moved, take(slopes, ancestors)), Run(states, weights, ancestors, loglik)

        draw = jax.vmap(model.first_state, (None, 0), -1)
        states = draw(params, jax.random.split(first, self.particles))
        start = states, jnp.zeros(self.particles, data.y.dtype)
        return jax.lax.scan(step, start, (panel_days(model, params, data), keys))[1]

    def laws(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, kind: str) -> Laws:
        run = self.run(model, params, data, key)
        filtered = run.weights

        def look_on(_: Any, weights: Array) -> Array:
            return jnp.vstack([jax.vmap(inherited)(weights[1:], run.ancestors[:-1]), filtered[-1:]])

        weights = jnp.full_like(filtered, 1 / self.particles) if kind == "predicted" else filtered
        if kind == "smoothed":
            weights = jax.lax.fori_loop(0, LAG, look_on, filtered)
        return Laws(Cloud(run.states, weights), run.logliks, _error(run))

    def cloud(self, model: Any, params: Params, law: Cloud, key: PRNGKeyArray) -> Cloud:
        return law._replace(points=jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), law.points))


def _error(run: Run) -> Float[Array, ""]:
    """From the particles' kinship over blocks of days, as in `particle/sweep.py`."""
    ancestors, value = run.ancestors, run.logliks.sum()
    days, count = ancestors.shape
    selves, even = jnp.arange(count, dtype=ancestors.dtype), jnp.full(count, 1 / count, value.dtype)
    blocks = jnp.vstack([ancestors, jnp.tile(selves, (-days % LAG, 1))]).reshape(-1, LAG, count)

    def block(earlier: Array, ancestors: Array) -> tuple[Array, tuple[Array, Array]]:
        origins = jax.lax.scan(lambda old, today: (old[today], None), selves, ancestors)[0]
        families = inherited(even, origins)
        return origins, (kinship(inherited(families, earlier)), kinship(families))

    longer, recent = jax.lax.scan(block, selves, blocks)[1]
    variance = (longer - recent).sum() + recent[-1] + math.log1p(-1 / count)
    return jnp.sqrt(jnp.maximum(variance, 0)) + 0 * jax.lax.stop_gradient(value)


def _densities(model: PanelModel, params: Params, states: Any, day: Day) -> Float[Array, " J"]:
    return stored(jax.vmap(model.log_density, (None, -1, None))(params, states, day), day.shift)


def _move(model: PanelModel, params: Params, states: Any, day: Day, key: PRNGKeyArray) -> Any:
    count = jax.tree.leaves(states)[0].shape[-1]
    noise = quickly(lambda key: model.draw_noise(params, key, (count,)), key)
    noise = stored(noise, day.shift)
    noise = jax.tree.map(lambda x: x.reshape(*x.shape[1:], count), noise)  # any order will do
    states = stored(states, day.shift)
    return jax.vmap(model.next_state, (None, -1, None, -1), -1)(params, states, day, noise)
