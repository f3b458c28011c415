"""Scoring for a noisy filter, with the outer product of its daily scores for the curvature.

A round runs the filter twice at each of the points `x +- axes[i]`. The differences of the days'
terms are the scores along the axes. Their sum is the gradient, and the product of one set of runs
with the other is the information, free of the filter's noise (after Berndt, Hall, Hall and Hausman,
1974). So a round costs 4p runs, where a quadratic surface costs 4p^2. Once the steps are no longer
than their noise, step k is divided by k, which averages that noise away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import select, while_loop
from jaxsv.backend.programs import heavy, program
from jaxsv.core.types import Scalar
from jaxsv.models.data import Data
from jaxsv.models.space import Space
from jaxsv.optimize.quasi_newton import MAX_MOVE
from jaxsv.optimize.response_surface import UNKNOWN, Found, Matrix, Vector, axes_of

SPREADS = 1.5, 4.0  # the squared length of an axis, in standard errors: longer under more noise
REACH = 4.0  # of a step, in axes
AVERAGED, MAX_ROUNDS = 5, 30
FALL = 6.0  # of the log-likelihood, at which a step is halved
FLOOR = 0.3  # of a curvature, relative to the spread, that a step divides by
NOISIEST = 2.0  # error of one run


class _Search(NamedTuple):
    x: Vector
    axes: Matrix  # symmetric, and zero for a fixed coordinate
    last: Vector  # the last good centre
    level: Scalar  # the mean log-likelihood around it
    information: Matrix  # a running mean, with equal weights once the search is settled
    error: Scalar
    settled: Int[Array, ""]
    rounds: Int[Array, ""]


def minimize(engine: Any, space: Space, data: Data, x: Vector, key: PRNGKeyArray) -> Found:
    """Search from x. The engine's `terms` gives each day's log-density, and their sum's error."""

    def one_round(search: _Search) -> _Search:
        return _review(search, *_runs(engine, space, data, search, key), space.free)

    return _found(while_loop(_running, one_round, _begin(x, space.free)))


@program
def _begin(x: Vector, free: Array) -> _Search:
    axes, zero = UNKNOWN / 2 * jnp.diag(free).astype(x.dtype), jnp.zeros((), x.dtype)
    return _Search(x, axes, x, zero - jnp.inf, 0 * axes, zero, jnp.int32(0), jnp.int32(0))


@program
def _running(search: _Search) -> Bool[Array, ""]:
    return (search.settled < AVERAGED) & (search.rounds < MAX_ROUNDS) & search.axes.any()


@program
@heavy
def _runs(
    engine: Any, space: Space, data: Data, search: _Search, key: PRNGKeyArray
) -> tuple[Float[Array, "2 2 p T"], Float[Array, "2 2 p"]]:
    """By set, side and axis."""

    def run(inputs: Any) -> Any:
        move, key = inputs

        def terms() -> Any:
            return engine.terms(space.model, space.params(search.x + move), data, key)

        blank = jnp.zeros(len(data.y), move.dtype), jnp.zeros((), move.dtype)
        return jax.lax.cond(move.any(), terms, lambda: blank)

    moves = jnp.vstack([search.axes, -search.axes] * 2)
    keys = jax.random.split(jax.random.fold_in(key, search.rounds), len(moves))
    found = jax.lax.map(run, (moves, keys))
    return jax.tree.map(lambda x: x.reshape(2, 2, -1, *x.shape[1:]), found)


@program
def _review(search: _Search, terms: Array, errors: Array, free: Array) -> _Search:
    count, held = free.sum(dtype=terms.dtype), jnp.diag(~free)
    # The log of an unbiased estimate is low by half its variance, which varies with the point.
    values = terms.sum(-1) + jnp.minimum(errors, NOISIEST) ** 2 / 2
    level, error = values.sum() / (4 * count), jnp.sqrt(jnp.sum(errors**2) / (4 * count))
    gradient, scores = (values[:, 0] - values[:, 1]).mean(0) / 2, (terms[:, 0] - terms[:, 1]) / 2
    scores -= scores.mean(-1, keepdims=True)
    outer = scores[0] @ scores[1].T
    to_u, weight = jnp.linalg.inv(search.axes + held), 1 / (search.settled + 2).astype(outer.dtype)
    fresh = to_u @ (outer + outer.T) @ to_u / 2
    weight = jnp.where(search.information.any(), weight, 1)
    information = search.information + weight * (fresh - search.information)
    outer = search.axes @ information @ search.axes
    spread = jnp.clip(error**2, *SPREADS)
    bends, directions = jnp.linalg.eigh(outer + spread * held)
    safe = jnp.maximum(bends, FLOOR * spread)
    slopes, moves = gradient @ directions, search.axes @ directions
    steps = slopes / safe
    noise = jnp.sum(error**2 / 4 / safe)  # the mean of the next sum
    axes = axes_of((moves * spread / jnp.maximum(bends, spread / 5)) @ moves.T, free)
    stretch = jnp.linalg.eigvalsh(to_u @ (axes @ axes + held) @ to_u)
    near = steps @ slopes < (2 + search.settled) * (1 + noise)
    settled = jnp.where(near & (stretch[0] > 1 / 4) & (stretch[-1] < 4), search.settled + 1, 0)
    share = 1 / jnp.maximum(settled, 1).astype(terms.dtype)
    move = moves @ steps * jnp.minimum(1, REACH / jnp.linalg.norm(steps))
    move *= share * jnp.minimum(1, MAX_MOVE / 2 / jnp.abs(move).max())
    rounds = search.rounds + 1
    ahead = _Search(search.x + move, axes, search.x, level, information, error, settled, rounds)
    back = search._replace(
        x=(search.x + search.last) / 2, axes=search.axes / 2, settled=0 * settled, rounds=rounds
    )
    return select(level > search.level - FALL, ahead, back)


@program
def _found(search: _Search) -> Found:
    settled = (search.settled == AVERAGED) | (search.rounds == 0)
    precise = search.error < NOISIEST
    return Found(search.x, -search.level, search.information, settled, precise, settled)
