"""The law of each day's return given the returns before it.

A filter gives the state's law as weighted points, so the return's is a finite mixture of the
model's own densities. With several sets of parameters it is the average of their mixtures.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.analysis import tails
from jaxsv.backend.programs import heavy, program
from jaxsv.engines import driver
from jaxsv.engines.base import Engine, Predicted
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import Model, days_of, schedule_of
from jaxsv.numerics.laws import Params
from jaxsv.numerics.normal_tail import normal_tail_point
from jaxsv.numerics.special import fast_exp

BINS = 128  # of h, into which particles are merged where a return cannot tell them apart


class Mixture(NamedTuple):
    """The predictive laws of R days under one set of parameters."""

    states: Any  # every leaf has the leading axes (R, N)
    weights: Float[Array, "R N"]
    days: Day
    known: Float[Array, " R"]  # the known part of the mean


class Daily(NamedTuple):
    """What is read from each day's law. Those that need the day's return are NaN without it."""

    mean: Float[Array, " R"]
    variance: Float[Array, " R"]
    log_score: Float[Array, " R"]
    normal_score: Float[Array, " R"]
    quantiles: Float[Array, "R chances"]
    shortfalls: Float[Array, "R chances"]  # the mean return below each quantile
    premium: Float[Array, " R"]  # the predicted mean of the in-mean term
    feedback: Float[Array, " R"]  # what the day's return adds to that mean
    surprise: Float[Array, " R"]  # the term's predicted variance


def predict(
    engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray, rows: np.ndarray
) -> Predicted:
    """`driver.predicted`, with no `states` if any weight is not finite."""
    found = driver.predicted(engine, model, params, data, key, rows)
    usable = found.states is not None and np.isfinite(found.weights)[rows < int(data.length)].all()
    return found if usable else found._replace(states=None)


@program
def mixture(
    engine: Engine, model: Model, params: Params, data: Data, found: Predicted, rows: Array
) -> Mixture:
    """Join the states to their days."""
    known = schedule_of(model, params, data)[0].known(data.y, data.observed)
    days, known = jax.tree.map(lambda x: x[rows], (days_of(model, params, data), known))
    merge = engine.simulated and model.sees_only_h and found.weights.shape[1] > BINS
    tidy = partial(_merged, model, params) if merge else _living
    points = jax.lax.map(lambda row: tidy(*row), (found.states, found.weights, days))
    return Mixture(*points, days, known)  # type: ignore[call-arg]


def _living(states: Any, weights: Array, day: Day) -> tuple[Any, Array]:
    """A point without weight may have overflowed. It becomes a copy of the heaviest."""
    chosen = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
    return jax.tree.map(lambda x: x[chosen], states), weights


def _merged(
    model: Model, params: Params, states: Any, weights: Array, day: Day
) -> tuple[Any, Array]:
    """One particle from each bin of h, with the weight of the whole bin."""
    h = jax.vmap(model.log_variance, (None, 0, None))(params, states, day)
    alive = weights > 1e-12
    low, high = jnp.where(alive, h, jnp.inf).min(), jnp.where(alive, h, -jnp.inf).max()
    bins = jnp.clip((h - low) / (high - low + 1e-12) * BINS, 0, BINS - 1).astype(jnp.int32)
    bins = jnp.where(alive, bins, BINS)
    chosen = jnp.full(BINS, jnp.argmax(weights)).at[bins].set(jnp.arange(len(h)), mode="drop")
    totals = jnp.zeros(BINS, weights.dtype).at[bins].add(weights, mode="drop")
    return jax.tree.map(lambda x: x[chosen], states), totals


def stacked(mixtures: list[Mixture], shares: np.ndarray) -> Mixture:
    """Mixtures with the leading axes (R, sets), each padded to the most points and weighed."""
    most = max(one.weights.shape[1] for one in mixtures)

    def padded(one: Mixture, share: float) -> Mixture:
        points = np.arange(most)
        at = np.minimum(points, one.weights.shape[1] - 1)
        states, weights = jax.tree.map(lambda x: np.asarray(x)[:, at], one[:2])
        return one._replace(states=states, weights=weights * share * (at == points))

    return jax.tree.map(lambda *parts: np.stack(parts, 1), *map(padded, mixtures, shares))


@program
@heavy
def read(
    model: Model, sets: Params, mixtures: Mixture, y: Array, wanted: Array, chances: Array
) -> Daily:
    """Each `wanted` day's summaries, from `stacked` mixtures and their parameters."""

    zero, zeros = jnp.zeros(()), jnp.zeros_like(chances)
    blank = Daily(zero, zero, zero, zero, zeros, zeros, zero, zero, zero)

    def day(inputs: Any) -> Daily:
        law, y, wanted = inputs
        return jax.lax.cond(wanted, lambda: _read_day(model, sets, law, y, chances), lambda: blank)

    return jax.lax.map(day, (mixtures, y, wanted))


def _read_day(model: Model, sets: Params, law: Mixture, y: Array, chances: Array) -> Daily:
    def at_points(function: Any, days: Day) -> Float[Array, "sets N"]:
        return jax.vmap(jax.vmap(function, (None, 0, None)))(sets, law.states, days)

    def log_terms(y: Array) -> Float[Array, "sets N"]:
        days = law.days._replace(y=y - law.known, observed=jnp.ones_like(law.days.observed))
        return log_weights + at_points(model.log_density, days)

    def log_density(y: Array) -> Array:
        terms = log_terms(y)
        top = terms.max()
        return jnp.where(top == -jnp.inf, top, top + jnp.log(fast_exp(terms - top).sum()))

    def average(values: Array) -> Array:
        return jnp.sum(law.weights * values)

    log_weights, h = jnp.log(law.weights), at_points(model.log_variance, law.days)
    if model.return_split(jax.tree.map(lambda x: x[0], sets)) is None:
        centre = average(law.known[:, None])
        mean, variance = tails.moments(log_density, centre, jnp.exp(average(h) / 2))
    else:
        added = jax.vmap(partial(added_cumulants, model))(sets)
        means = law.known[:, None] + added[:, :1]
        mean = average(means)
        variance = average(jnp.exp(h) + added[:, 1:2] + (means - mean) ** 2)
    deviation, side = jnp.sqrt(variance), jnp.where(y < mean, -1.0, 1.0)
    beyond = tails.tail(log_density, y, side, deviation)
    points, below = jax.lax.map(
        lambda p: tails.lower_tail(log_density, p, mean, deviation), chances
    )
    term = jax.vmap(jax.vmap(model.in_mean_term, (None, 0)))(sets, h)
    term = jnp.zeros_like(h) if term is None else term
    premium = average(term)
    feedback = jnp.sum(jnp.exp(log_terms(y) - beyond.log_density) * (term - premium))
    score, surprise = side * normal_tail_point(beyond.log_mass), average((term - premium) ** 2)
    return Daily(
        mean, variance, beyond.log_density, score, points, below, premium, feedback, surprise
    )


def added_cumulants(model: Model, params: Params) -> Float[Array, " 4"]:
    """Those of the term that a model with a `Split` adds to its scaled error."""
    split = model.return_split(params)
    return jnp.zeros(4) if split is None or split.added is None else split.added
