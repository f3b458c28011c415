"""Simulation of any panel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.models.data import Day
from jaxsv.models.markov import in_range
from jaxsv.models.panel.base import Noise, PanelModel


class PanelPath(NamedTuple):
    """Simulated returns, and the volatility and covariance behind them."""

    returns: Float[Array, "n N"]
    volatility: Float[Array, "n N"]
    covariance: Float[Array, "n N N"]


def advance(model: PanelModel, params: Params, state: Any, noise: Noise) -> tuple[Any, Array]:
    """The next state, and the day's returns net of their known mean."""
    zeros = jnp.zeros(model.series, noise.error.dtype)
    day = Day(zeros, zeros == 0, zeros[0])
    day = day._replace(y=model.draw_return(params, state, day, noise))
    return model.next_state(params, state, day, noise), day.y


@program
def simulate(model: PanelModel, params: Params, count: Count, key: PRNGKeyArray) -> PanelPath:
    """Draw `count` days. They are NaN if a parameter is out of range."""

    def step(state: Any, noise: Noise) -> tuple[Any, Any]:
        after, u = advance(model, params, state, noise)
        return after, (u, model.spread(params, state).matrix)

    first, rest = jax.random.split(key)
    noise = model.draw_noise(params, rest, (count.value,))
    _, (u, covariance) = jax.lax.scan(step, model.first_state(params, first), noise)
    y = u + model.mean_equation.means(params, u, jnp.ones(u.shape, bool))
    path = PanelPath(y, jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2)), covariance)
    valid = jnp.where(in_range(model, params), 1, jnp.nan).astype(u.dtype)
    return jax.tree.map(lambda x: valid * x, path)
