"""Simulation of several series. It adds their covariances to the simulation of one series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.engines.simulation import State, draw_day, draw_days
from jaxsv.models.markov import in_range
from jaxsv.models.panel.base import Noise, PanelModel


class PanelPath(NamedTuple):
    """N simulated series of n days.

    Attributes:
        returns: The returns.
        volatility: The standard deviation of each return, given the state.
        covariance: The covariance matrix of each day's returns, given the state.
    """

    returns: Float[Array, "n N"]
    volatility: Float[Array, "n N"]
    covariance: Float[Array, "n N N"]


def advance(
    model: PanelModel, params: Params, state: State, noise: Noise
) -> tuple[State, Float[Array, " N"]]:
    """Return the next state, and the day's returns net of their known mean."""
    no_shift = jnp.zeros((), noise.error.dtype)
    after, day = draw_day(model, params, (model.series,), state, no_shift, noise)
    return after, day.y


@program
def simulate(model: PanelModel, params: Params, count: Count, key: PRNGKeyArray) -> PanelPath:
    """Draw `count` days. The result is NaN if a parameter is out of range."""
    no_shifts = jnp.zeros(count.value, jnp.result_type(float, *params.values()))
    u, covariance = draw_days(
        model,
        params,
        (model.series,),
        no_shifts,
        lambda state, day: (day.y, model.covariance(params, state).matrix),
        key,
    )
    y = u + model.mean_equation.means(params, u, jnp.ones(u.shape, bool))
    path = PanelPath(y, jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2)), covariance)
    valid = jnp.where(in_range(model, params), 1, jnp.nan).astype(u.dtype)
    return jax.tree.map(lambda x: valid * x, path)
