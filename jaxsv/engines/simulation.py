"""Simulation of any Markov model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.models.data import Day
from jaxsv.models.markov import Model, in_range
from jaxsv.numerics.laws import Params


class Path(NamedTuple):
    """Simulated returns, and the volatility exp(h / 2) behind each."""

    returns: Float[Array, " n"]
    volatility: Float[Array, " n"]


@partial(jax.jit, static_argnames="n")
def simulate(model: Model, params: Params, n: int, key: PRNGKeyArray) -> Path:
    """Draw n days. The path is NaN if a parameter is out of range."""

    def step(state: Any, noise: Any) -> tuple[Any, Path]:
        day = Day(jnp.zeros(()), jnp.bool_(True))
        day = day._replace(y=model.draw_return(params, state, day, noise))
        volatility = jnp.exp(model.log_variance(params, state, day) / 2)
        return model.next_state(params, state, day, noise), Path(day.y, volatility)

    first, rest = jax.random.split(key)
    noise = model.draw_noise(params, rest, (n,))
    _, path = jax.lax.scan(step, model.first_state(params, first), noise)
    return jax.tree.map(lambda x: jnp.where(in_range(model, params), x, jnp.nan), path)
