"""Simulation of any Markov model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import Model, in_range, schedule_of


class Path(NamedTuple):
    """Simulated returns, the volatility exp(h / 2) behind each, and the regime if there is one."""

    returns: Float[Array, " n"]
    volatility: Float[Array, " n"]
    regime: Int[Array, " n"] | None = None


@program
def simulate(model: Model, params: Params, frame: Data, key: PRNGKeyArray) -> Path:
    """Draw a return for each row of `frame`. They are NaN if a parameter is out of range."""

    def step(state: Any, inputs: Any) -> tuple[Any, Path]:
        shift, noise = inputs
        day = Day(jnp.zeros_like(shift), jnp.bool_(True), shift)
        day = day._replace(y=model.draw_return(params, state, day, noise))
        volatility = jnp.exp(model.log_variance(params, state, day) / 2)
        regime = model.regime(state) if model.regime_count > 1 else None
        return model.next_state(params, state, day, noise), Path(day.y, volatility, regime)

    first, rest = jax.random.split(key)
    schedule, shift = schedule_of(model, params, frame)
    noise = model.draw_noise(params, rest, shift.shape)
    _, path = jax.lax.scan(step, model.first_state(params, first), (shift, noise))
    valid = jnp.where(in_range(model, params), 1, jnp.nan).astype(shift.dtype)
    return Path(valid * schedule.returns(path.returns), valid * path.volatility, path.regime)
