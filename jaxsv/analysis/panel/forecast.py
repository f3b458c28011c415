"""The days after a panel, by simulation.

The covariance of a day's shocks is the mean over the paths of its covariance given the state, which
has far less noise than the paths' returns. On the first day it is the mean under the filter's law.
Any lags then carry it into the returns exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.analysis.panel.summaries import evenly_drawn, mean_covariance
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.engines.panel.base import Cloud
from jaxsv.engines.panel.simulation import advance
from jaxsv.models.panel.base import PanelModel
from jaxsv.models.panel.mean import Lags, pushed

Matrices = Float[Array, "n N N"]


class Outlook(NamedTuple):
    """The moments of each day's returns, and the covariance of their sum so far."""

    mean: Float[Array, "n N"]
    covariance: Matrices
    cumulative: Matrices


@program
def stepped(model: PanelModel, sets: Params, last: Array, each: Count, key: PRNGKeyArray) -> Cloud:
    """For each set of parameters, `each` draws of the state on the day after `last`."""

    def one(params: Params, state: Array, key: PRNGKeyArray) -> Cloud:
        noise = model.draw_noise(params, key, (each.value,))
        return Cloud.even(jax.vmap(advance, (None, None, None, 0))(model, params, state, noise)[0])

    return jax.vmap(one)(sets, last, jax.random.split(key, len(last)))


@program
@heavy
def outlook(
    model: PanelModel,
    sets: Params,
    clouds: Cloud,
    lags: Float[Array, "S p N"],
    days: Count,
    each: Count,
    key: PRNGKeyArray,
) -> tuple[Outlook, Float[Array, "S n each N"]]:
    """Over all the sets, by the law of total covariance; and the paths' returns."""
    count, n, size = len(lags), days.value, model.series

    def add(total: Outlook, inputs: Any) -> tuple[Outlook, Array]:
        params, cloud, lagged, key = inputs
        own, paths = _one_set(model, params, cloud, lagged, key, n, each.value)
        raw = Outlook(
            own.mean, own.covariance + _outer(own.mean), own.cumulative + _outer(own.mean.cumsum(0))
        )
        return jax.tree.map(lambda a, b: a + b / count, total, raw), paths

    zeros = jnp.zeros((n, size, size), lags.dtype)
    inputs = sets, clouds, lags, jax.random.split(key, count)
    (mean, second, total), paths = jax.lax.scan(add, Outlook(zeros[:, 0], zeros, zeros), inputs)
    return Outlook(mean, second - _outer(mean), total - _outer(mean.cumsum(0))), paths


def _outer(x: Float[Array, "n N"]) -> Matrices:
    return x[:, None] * x[..., None]


def _one_set(
    model: PanelModel, params: Params, cloud: Cloud, lags: Lags, key: Array, n: int, each: int
) -> tuple[Outlook, Array]:
    equation, keys = model.mean_equation, jax.random.split(key, n + 1)
    spreads = jax.vmap(model.spread, (None, 0))

    def step(carry: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        states, lags, expected = carry
        shocks = mean_covariance(Cloud.even(spreads(params, states)))
        noise = model.draw_noise(params, key, (each,))
        states, u = jax.vmap(advance, (None, None, 0, 0))(model, params, states, noise)
        y = u + jax.vmap(equation.known, (None, 0))(params, lags)
        mean = equation.known(params, expected) + model.added_mean(params)
        return (states, jax.vmap(pushed)(lags, y), pushed(expected, mean)), (mean, shocks, y)

    start = evenly_drawn(cloud, each, keys[0]), jnp.tile(lags, (each, 1, 1)), lags
    _, (mean, shocks, paths) = jax.lax.scan(step, start, keys[1:])
    shocks = shocks.at[0].set(mean_covariance(Cloud(spreads(params, cloud.points), cloud.weights)))
    moments = _through_lags(params["ar"], shocks) if equation.lags else (shocks, shocks.cumsum(0))
    return Outlook(mean, *moments), paths.astype(jnp.float32)


def _through_lags(ar: Float[Array, "p N N"], shocks: Matrices) -> tuple[Matrices, Matrices]:
    """By the recursion of the vector (the sum so far, y[k], ..., y[k-p+1])."""
    p, size, _ = ar.shape
    unit = jnp.eye((p + 1) * size, dtype=ar.dtype)
    row = jnp.pad(jnp.concatenate(list(ar), axis=1), ((0, 0), (size, 0)))
    matrix = jnp.vstack([unit[:size] + row, row, unit[size:-size]])
    impact = unit[:, :size] + unit[:, size : 2 * size]

    def step(covariance: Array, shock: Array) -> tuple[Array, Any]:
        covariance = matrix @ covariance @ matrix.T + impact @ shock @ impact.T
        return covariance, (covariance[size : 2 * size, size : 2 * size], covariance[:size, :size])

    return jax.lax.scan(step, 0 * unit, shocks)[1]
