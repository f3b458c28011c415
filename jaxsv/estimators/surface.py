"""Maximum likelihood without gradients, for an engine whose value is noisy and not smooth.

The estimate is the maximum of a quadratic fitted to the log-likelihood over about a standard error
each way, and the Hessian is that quadratic's. The search starts from the pilot's estimate and
Hessian if the engine has a pilot, and otherwise from the model's starts. An engine whose search is
by `DAILY_SCORES` works as in `outer_products.py` instead.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.control import best_in_turn, host, row, staged, when, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine, Search
from jaxsv.engines.results import Likelihood
from jaxsv.estimators import outer_products
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.likelihood import PILOT_TOLERANCE, best_of, conclude
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.space import Space, set_up
from jaxsv.optimize.quasi_newton import Minimum, Point
from jaxsv.optimize.response_surface import NOISIEST, Found, Objective, minimize

REPEATS = 8  # evaluations behind the reported log-likelihood


@staged
def maximise(
    engine: Engine,
    model: Model,
    data: Data,
    key: PRNGKeyArray,
    fixed: Params,
    start: list[Params],
    covariance: str,
) -> Estimate:
    """Fit the parameters that are not `fixed`. Each `start` comes before the model's own."""
    by_scores = engine.search is Search.DAILY_SCORES
    covariance = "hessian" if by_scores else covariance  # the search's own curvature
    space, starts = set_up(engine, model, data, fixed, start)
    p, (search_key, last_key) = starts.shape[1], _halves(key)
    insist = max(len(start), 1)
    hessian: Any = np.full((p, p), np.nan, starts.dtype)
    if pilot := engine.pilot(model):
        first, _ = best_of(pilot, space, data, key, starts, PILOT_TOLERANCE, insist)
        starts, hessian = _from_pilot(space, first, starts)
    measure = partial(_measure, engine, space, data)
    objective: Objective = lambda *args: _unbiased(measure(*args))  # noqa: E731
    if by_scores:
        found = outer_products.minimize(engine, space, data, host(starts)[0], search_key)
    else:
        found = _best_of(objective, space, starts, hessian, search_key, insist)
    points, every = host(found.x)[None].repeat(REPEATS, axis=0), np.ones(REPEATS, bool)
    best, error = _minimum(found, measure(points, every, last_key))
    estimate = conclude(engine, space, data, key, best, error, covariance)
    return estimate._replace(status=_status(estimate.status, found))


def _best_of(
    objective: Objective, space: Space, starts: Array, hessian: Array, key: Array, insist: int
) -> Found:
    """Search from each start in turn, until one leads to a firm maximum that is the best so far.

    The first `insist` starts are tried in any case, and all of them for a multimodal model.
    """
    starts, least = host(starts), len(starts) if space.model.multimodal else insist

    def search(i: Any, _: Found) -> Found:
        x, own_key = _pick(starts, key, i)
        return minimize(objective, x, hessian, space.free, own_key)

    no: Any = np.False_
    nothing = Found(starts[0], hessian[0, 0], hessian, no, no, no)
    return best_in_turn(search, _compare, nothing, least, len(starts))


def _measure(
    engine: Engine, space: Space, data: Data, points: Array, wanted: Any, key: Array
) -> Float[Array, "n 2"]:
    """The negative log-likelihood and its error at the wanted points, each with its own key."""
    wanted = host(wanted)

    def body(state: tuple[Any, Array]) -> tuple[Any, Array]:
        i, rows = state

        def evaluate(rows: Array) -> Array:
            params, own_key = _problem(space, points, key, i)
            return _record(rows, i, engine.likelihood(space.model, params, data, own_key))

        return i + 1, when(row(wanted, i), evaluate, rows)

    rows: Any = np.zeros((len(points), 2), points.dtype)
    return while_loop(lambda state: state[0] < len(points), body, (np.int32(0), rows))[1]


@program
def _halves(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key))


@program
def _pick(points: Array, key: Array, i: Array) -> tuple[Array, Array]:
    return points[i], jax.random.fold_in(key, i)


@program
def _problem(space: Space, points: Array, key: Array, i: Array) -> tuple[Params, Array]:
    x, key = _pick(points, key, i)
    return space.params(x), key


@program
def _record(rows: Array, i: Array, result: Likelihood) -> Array:
    return rows.at[i].set(jnp.stack([-result.value, result.error]))


@program
def _unbiased(rows: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    """The log of an unbiased estimate is low by half its variance, which varies with the point."""
    return rows.at[:, 0].add(-(jnp.minimum(rows[:, 1], 2 * NOISIEST) ** 2) / 2)


@program
def _from_pilot(space: Space, pilot: Minimum, starts: Array) -> tuple[Array, Array]:
    found = jnp.isfinite(pilot.point.value)
    x = jnp.where(found, space.inward(pilot.point.x), starts[0])
    return x[None], jnp.where(found, pilot.hessian, jnp.nan)


@program
def _compare(found: Found, best: Found) -> tuple[Array, Array]:
    """Whether the new one is better, with convergence first, and whether it is also firm."""
    higher = (found.value < best.value) | jnp.isnan(best.value)
    wins = jnp.where(found.settled == best.settled, higher, found.settled)
    return wins, wins & found.settled & found.firm


@program
def _minimum(found: Found, rows: Float[Array, "n 2"]) -> tuple[Minimum, Array]:
    """The end of the search, with the log of the mean likelihood there, and its error."""
    value = math.log(len(rows)) - jax.nn.logsumexp(-rows[:, 0])
    point = Point(found.x, value, jnp.zeros_like(found.x), found.precise, 0 * value)
    error = jnp.linalg.norm(rows[:, 1]) / len(rows)
    return Minimum(point, found.hessian, found.settled), error


@program
def _status(status: Array, found: Found) -> Array:
    noisy = (status != Status.NOT_FINITE.value) & ~found.precise
    return jnp.where(noisy, Status.INACCURATE.value, status)
