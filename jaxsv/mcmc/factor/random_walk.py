"""Random-walk Metropolis steps in many independent lanes at once, under any elementwise priors.

A lane owns a few coordinates of the position. During the warm-up the shape of its steps is learnt
by Vihola's (2012) rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.mcmc.priors.kinds import Elementwise
from jaxsv.mcmc.target import Position, Target

Lanes = Float[Array, " lanes"]
Steps = Float[Array, "lanes d d"]


def elementwise(target: Target, name: str) -> Elementwise:
    """The prior of a parameter's elements."""
    prior: Any = target.priors[name]
    return getattr(prior, "elements", prior)


def log_priors(target: Target, position: Position) -> Position:
    """Each coordinate's term of the log-prior, up to a constant."""
    places = target.layout.slices.items()
    return jnp.concatenate([elementwise(target, name).terms(position[at]) for name, at in places])


def coordinates(target: Target, name: str, size: int) -> Int[np.ndarray, " size"]:
    """Where a parameter lies in the position. One that is fixed or absent lies past the end."""
    at = target.layout.slices.get(name)
    return np.full(size, target.size) if at is None else np.arange(at.start, at.stop)


class Draws(NamedTuple):
    """The random numbers of several steps."""

    normals: Float[Array, "steps lanes d"]
    log_uniforms: Float[Array, "steps lanes"]

    @classmethod
    def of(cls, key: PRNGKeyArray, count: int, steps: Steps) -> "Draws":
        """One draw serves both: half the sum of two squared normals is exponential."""
        lanes, d, _ = steps.shape
        z = jax.random.normal(key, (count, lanes, d + 2), jnp.float32).astype(steps.dtype)
        return cls(z[..., 2:], -(z[..., 0] ** 2 + z[..., 1] ** 2) / 2)


def learnt(steps: Steps, normals: Array, log_ratio: Lanes, rate: Any) -> Steps:
    """Longer along the last step if that was likelier to be taken than is best, else shorter."""
    d = normals.shape[1]
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
    stretch = jnp.sqrt(1 + jnp.minimum(d * rate, 1) * (chance - 0.23 - 0.2 / d)) - 1
    along = normals * (stretch / ((normals**2).sum(1) + 1e-30))[:, None]
    return steps + (steps * normals[:, None]).sum(2)[..., None] * along[:, None]


class Walk(NamedTuple):
    """Some lanes of a target."""

    target: Target
    places: Int[np.ndarray, "lanes d"]

    @classmethod
    def over(cls, target: Target, columns: Sequence[np.ndarray]) -> "Walk":
        """From the `coordinates` of each of a lane's parameters."""
        return cls(target, np.stack(columns, axis=1))

    def run(
        self,
        density: Callable[[Params, Any], tuple[Lanes, Any]],
        position: Position,
        steps: Steps,
        draws: Draws,
        rate: Scalar,
        kept: Any = None,
        active: Any = True,
    ) -> tuple[Position, Steps, Any]:
        """Move the `active` lanes, and return the position, the steps and what is `kept`.

        `density(params, kept)` gives each lane's log-likelihood, and a new `kept` whose arrays have
        the lanes on their last axis. The first pass stays in place, so that it compiles once.
        """
        target, size = self.target, self.target.size
        free = self.places < size

        def step(carry: Any, inputs: Any) -> tuple[Any, None]:
            (position, steps, height, kept), (normals, log_uniform, first) = carry, inputs
            normals *= free
            move = (steps * normals[:, None]).sum(2) * (free & ~first)
            there = position.at[self.places].add(move, mode="drop")
            value, fresh = density(target.params(there), kept)
            value += jnp.append(log_priors(target, there), 0)[self.places].sum(1)
            taken = first | (active & (log_uniform < value - height))
            steps = learnt(steps, normals, value - height, jnp.where(active & ~first, rate, 0))
            position = position.at[self.places].add(move * taken[:, None], mode="drop")
            height, kept = jax.tree.map(
                lambda new, old: jnp.where(taken, new, old), (value, fresh), (height, kept)
            )
            return (position, steps, height, kept), None

        start = position, steps, jnp.zeros(len(steps), steps.dtype), kept
        first = np.arange(len(draws.normals)) == 0
        position, steps, _, kept = jax.lax.scan(step, start, (*draws, first))[0]
        return position, steps, kept
