"""Maximum likelihood for an engine whose value is noisy and not smooth.

The estimate is the maximum of a quadratic that is fitted to the log-likelihood over about a
standard error in each direction, and the Hessian is that quadratic's
(`optimize/response_surface.py`). The search starts from the pilot's estimate and Hessian if the
engine has a pilot, and otherwise from the model's starting values. An engine whose search is
`Search.DAILY_SCORES` uses `optimize/outer_products.py` instead.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import array_module, host, row, staged, when, while_loop
from jaxsv.backend.programs import heavy, program
from jaxsv.core.types import EitherArray, IntLike, Params, Scalar
from jaxsv.engines.base import Engine, GivesScore, Search
from jaxsv.engines.results import Likelihood
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.likelihood import estimate_at
from jaxsv.estimators.objective import Problem
from jaxsv.estimators.pilot_search import pilot_maximum
from jaxsv.estimators.regime_levels import moved_inward
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.panel.base import PanelModel
from jaxsv.models.space import Space, Starts, set_up
from jaxsv.numerics.keys import fold
from jaxsv.optimize import multistart, outer_products, response_surface
from jaxsv.optimize.base import Flag, Matrix, Minimum, Vector, unstarted
from jaxsv.optimize.response_surface import MAX_NOISE, Measurements, Points

REPEATS = 8  # the number of evaluations that are averaged for the reported log-likelihood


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
    """Estimate the parameters that are not `fixed`. Each `start` comes before the model's own."""
    space, starts = set_up(engine, model, data, fixed, start)
    search_key, final_key = _split(key)
    hessian, min_starts = unstarted(host(starts)[0]).hessian, max(len(start), 1)
    if pilot := engine.pilot(model):
        first = pilot_maximum(Problem(pilot, space, data, key), starts, min_starts)
        starts, hessian = _start_from_pilot(space, first, starts)
    if engine.search is Search.DAILY_SCORES:
        one_round = partial(_round, engine, space, data)
        best, _ = outer_products.minimize(
            one_round, unstarted(host(starts)[0]), space.free, search_key
        )
        covariance = "hessian"  # this search's Hessian is already the outer product of the scores
    else:
        best = _best_surface(Problem(engine, space, data, search_key), starts, hessian, min_starts)

    value, error = _average(_repeat(engine, space, data, host(best.point.x), final_key))
    best = host(best._replace(point=best.point._replace(value=value)))
    estimate = estimate_at(engine, space, data, key, best, error, covariance)
    too_noisy = (estimate.status != Status.NOT_FINITE.value) & ~best.point.usable
    status = array_module(too_noisy).where(too_noisy, Status.INACCURATE.value, estimate.status)
    return estimate._replace(status=status)


def _best_surface(problem: Problem, starts: Starts, hessian: Matrix, min_starts: int) -> Minimum:
    """Search from each start in turn, until the best maximum so far curves in every direction.

    The first `min_starts` starts are tried in any case, and all of them for a multimodal model.
    """
    engine, space, data, key, _ = problem

    def objective(points: Points, wanted: Bool[Array, " n"], key: PRNGKeyArray) -> Measurements:
        return _without_bias(_measure(engine, space, data, points, wanted, key))

    def search(x: Vector, index: IntLike, _: object) -> tuple[Minimum, Flag]:
        start = unstarted(x)._replace(hessian=hessian)
        return response_surface.minimize(objective, start, space.free, fold(key, index))

    def compare(result: tuple[Minimum, Flag], best: Minimum) -> tuple[Flag, Flag]:
        new, curved = host(result)
        wins = multistart.is_better(new, best)
        return wins, wins & new.converged & curved

    no: Any = np.False_
    min_starts = len(starts) if space.model.multimodal else min_starts
    return multistart.best_of(search, starts, no, min_starts, compare)[0]


def _repeat(engine: Engine, space: Space, data: Data, x: Vector, key: PRNGKeyArray) -> Measurements:
    """Evaluate the negative log-likelihood `REPEATS` times at x."""
    if engine.search is Search.DAILY_SCORES and _has_scores(space):
        # The search's program runs the filter twice at x, and is already compiled.
        axes: Any = np.zeros((len(x), len(x)), x.dtype)
        keys = (fold(key, np.int32(i)) for i in range(REPEATS // 2))
        rounds = host([_round(engine, space, data, x, axes, key) for key in keys])
        xp = array_module(rounds)
        return xp.concatenate([xp.stack([-one.logliks, one.errors], 1) for one in rounds])
    return _measure(engine, space, data, x[None].repeat(REPEATS, 0), np.ones(REPEATS, bool), key)


def _has_scores(space: Space) -> bool:
    return isinstance(space.model, PanelModel) and space.model.has_smooth_steps


def _measure(
    engine: GivesScore,
    space: Space,
    data: Data,
    points: Points,
    wanted: EitherArray,
    key: PRNGKeyArray,
) -> Measurements:
    """Evaluate the negative log-likelihood at the wanted points, each with its own key."""
    wanted = host(wanted)

    def visit(state: tuple[IntLike, Measurements]) -> tuple[IntLike, Measurements]:
        index, measured = state

        def evaluate(measured: Measurements) -> Measurements:
            params, own_key = _params_and_key(space, points, key, index)
            return _record(measured, index, engine.likelihood(space.model, params, data, own_key))

        return index + 1, when(row(wanted, index), evaluate, measured)

    first: Any = np.int32(0), np.zeros((len(points), 2), points.dtype)
    return while_loop(lambda state: state[0] < len(points), visit, first)[1]


@program
@heavy
def _round(
    engine: Any, space: Space, data: Data, x: Vector, axes: Matrix, key: PRNGKeyArray
) -> outer_products.Round:
    """Measure the daily scores from the engine's `terms`, which gives each day's log-density."""

    def run(x: Vector, key: PRNGKeyArray) -> tuple[Float[Array, " T"], Scalar]:
        return engine.terms(space.model, space.params(x), data, key)

    measure = outer_products.by_derivatives if _has_scores(space) else outer_products.by_differences
    return measure(run, x, axes, key)


@program
def _split(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key))


@program
def _params_and_key(
    space: Space, points: Points, key: PRNGKeyArray, index: IntLike
) -> tuple[Params, PRNGKeyArray]:
    return space.params(points[index]), jax.random.fold_in(key, index)


@program
def _record(measured: Measurements, index: IntLike, result: Likelihood) -> Measurements:
    return measured.at[index].set(jnp.stack([-result.value, result.error]))


@program
def _without_bias(measured: Measurements) -> Measurements:
    """The log of an unbiased estimate is too low by half its variance, which varies with x."""
    return measured.at[:, 0].add(-(jnp.minimum(measured[:, 1], 2 * MAX_NOISE) ** 2) / 2)


@program
def _start_from_pilot(space: Space, pilot: Minimum, starts: Starts) -> tuple[Starts, Matrix]:
    """Return the pilot's estimate as the only start, and its Hessian, unless the pilot failed."""
    finite = jnp.isfinite(pilot.point.value)
    x = jnp.where(finite, moved_inward(space, pilot.point.x), starts[0])
    return x[None], jnp.where(finite, pilot.hessian, jnp.nan)


@program
def _average(measured: Measurements) -> tuple[Scalar, Scalar]:
    """Return minus the log of the mean of several likelihood estimates, and its standard error."""
    value = math.log(len(measured)) - jax.nn.logsumexp(-measured[:, 0])
    return value, jnp.linalg.norm(measured[:, 1]) / len(measured)
