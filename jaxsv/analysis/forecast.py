"""Paths and moments of the days after a series, at one set of parameters.

Let d[k] be the return k days on, less what it would be with every u at its typical value. Then

    d[k] = u[k] - expected[k] + weights[k] @ (d[k-1], ..., d[k-p]).

Where the model has a `Split`, the u are uncorrelated, and the variances of d and of its running sum
follow from theirs.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.analysis.one_step import added_cumulants
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count
from jaxsv.engines.base import Predicted
from jaxsv.engines.simulation import Path
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import Model, schedule_of
from jaxsv.numerics.laws import Params

Days = Float[Array, " n"]


class Moments(NamedTuple):
    """Those of each day's return, and the variance of their sum so far."""

    mean: Days
    variance: Days
    cumulative: Days


class Outlook(NamedTuple):
    """What one set of parameters says of the days ahead."""

    paths: Path  # a row for each day, and a column for each path
    moments: Moments | None  # unless the paths alone must give them
    closed: Any  # whether `moments` owes nothing to the paths
    first: Float[Array, " N"]  # the first day's h, at the points of the predicted law
    finite: Any  # false if the later variances are infinite
    mean: Days | None = None  # without `moments`: the mean given each path's h, averaged


@program
@heavy
def outlook(
    model: Model,
    params: Params,
    data: Data,
    start: Predicted,
    rows: Array,
    count: Count,
    key: PRNGKeyArray,
) -> Outlook:
    """Look ahead over `rows`, which are missing in `data`, from the state's law on the first."""
    schedule, shifts = schedule_of(model, params, data)
    base = (schedule.known(data.y, data.observed) + schedule.expected)[rows]
    expected, lag_weights, shifts = schedule.expected[rows], schedule.weights[rows], shifts[rows]
    states, weights = jax.tree.map(lambda x: x[0], start[:2])

    def one_path(state: Any, shift: Array, noise: Any) -> tuple[Any, Any]:
        day = Day(jnp.zeros_like(shift), jnp.bool_(True), shift)
        day = day._replace(y=model.draw_return(params, state, day, noise))
        regime = model.regime(state) if model.regime_count > 1 else None
        drawn = day.y, model.log_variance(params, state, day), regime
        return model.next_state(params, state, day, noise), drawn

    def step(carry: Any, inputs: Any) -> tuple[Any, Path]:
        (states, lags), (k, base, expected, lag_weights, shift) = carry, inputs
        noise = model.draw_noise(params, jax.random.fold_in(key, k + 1), (count.value,))
        states, (u, h, regime) = jax.vmap(one_path, (0, None, 0))(states, shift, noise)
        d = u - expected + lag_weights @ lags
        return (states, jnp.vstack([d, lags])[:-1]), Path(base + d, jnp.exp(h / 2), regime)

    chosen = jax.random.choice(jax.random.fold_in(key, 0), len(weights), (count.value,), p=weights)
    first = jax.tree.map(lambda x: x[chosen], states)
    no_lags = jnp.zeros((lag_weights.shape[1], count.value))
    days = jnp.arange(len(rows)), base, expected, lag_weights, shifts
    _, paths = jax.lax.scan(step, (first, no_lags), days)
    today = Day(jnp.zeros(()), jnp.bool_(False), shifts[0])
    h = jax.vmap(model.log_variance, (None, 0, None))(params, states, today)
    if model.return_split(params) is None:
        found = Outlook(paths, None, False, h, model.finite_ahead(params))
        mean_given = jax.vmap(partial(model.mean_given, params))
        if (now := mean_given(h)) is None:
            return found
        means = jax.vmap(mean_given)(2 * jnp.log(paths.volatility))
        pushes = jnp.mean(means, 1).at[0].set(_average(weights, now)) - expected  # type: ignore[arg-type]
        return found._replace(mean=base + _through_lags(pushes, 0 * pushes, lag_weights).mean)
    ahead = jax.vmap(model.variances_ahead, (None, 0, None))(params, states, shifts)
    if ahead is None:
        variances = (paths.volatility**2).mean(1).at[0].set(_average(weights, jnp.exp(h)))
    else:
        variances = _average(weights, ahead)
    added = added_cumulants(model, params)
    moments = _through_lags(added[0] - expected, variances + added[1], lag_weights)
    moments = moments._replace(mean=base + moments.mean)
    return Outlook(paths, moments, ahead is not None, h, model.finite_ahead(params))


def _average(weights: Float[Array, " N"], values: Float[Array, "N *n"]) -> Array:
    return jnp.where(weights > 0, weights * values.T, 0).sum(-1)


def _through_lags(means: Days, variances: Days, lag_weights: Float[Array, "n p"]) -> Moments:
    """The moments of d, by the recursion of the vector (its sum, d[k], ..., d[k-p])."""
    size = lag_weights.shape[1] + 2
    unit = jnp.eye(size)
    impact = unit[0] + unit[1]

    def step(carry: Any, inputs: Any) -> tuple[Any, Moments]:
        (mean, covariance), (push, variance, weights) = carry, inputs
        row = jnp.pad(weights, (1, 1))
        matrix = jnp.vstack([unit[0] + row, row, unit[1:-1]])
        mean = matrix @ mean + impact * push
        covariance = matrix @ covariance @ matrix.T + variance * jnp.outer(impact, impact)
        return (mean, covariance), Moments(mean[1], covariance[1, 1], covariance[0, 0])

    return jax.lax.scan(step, (0 * impact, 0 * unit), (means, variances, lag_weights))[1]
