"""Maximum likelihood with any engine.

A cheap pilot engine climbs from the model's starts. The chosen engine then starts at the pilot's
estimate with the pilot's Hessian, so it needs only a few steps. If its numerical error at the end
is too large, it refines and climbs on. An engine whose value depends on its guide climbs with the
guide held still, and again with a new one if it has moved far. A quick engine needs no pilot, and
takes exact Newton steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import best_in_turn, host, staged, while_loop
from jaxsv.backend.programs import heavy, program
from jaxsv.engines.base import Engine, Likelihood, NoGuide
from jaxsv.engines.driver import accurate, audited, likelihood, refine
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.newton_search import newton_search
from jaxsv.estimators.space import Space, params_at, set_up
from jaxsv.estimators.uncertainty import daily_scores, scorer, uncertainty
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, in_range
from jaxsv.numerics.laws import Params
from jaxsv.numerics.optimize import Minimum, Point, finish, minimize, unstarted

# A search stops when a Newton step would gain less log-likelihood than this.
TOLERANCE = 5e-5  # a hundredth of a standard error, which `finish` then squares
PILOT_TOLERANCE = 3e-3
ANCHORED_TOLERANCE = 1e-3  # far below the noise of a simulated likelihood
LEASH = 2.0  # how many standard errors a search may move from where its guide was made
MAX_ANCHORS = 8
# Below this curvature, in any direction, a maximum may be a local one: try the other starts too.
FIRM = 4.0
OUTLIER = 11.0  # standard deviations


class _Notes(NamedTuple):
    guide: Any
    error: Float[Array, ""]


_Found = tuple[Minimum, _Notes]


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
    space, starts = set_up(engine, model, data, fixed, start)
    pilot = engine.pilot(model)
    if engine.anchored and not pilot:
        first = host(starts)[0]
        hint = engine.no_hint(model, params_at(space, first), data)
        notes = _Notes(NoGuide(hint), first[0] * 0)
        best, notes = _anchor(engine, space, data, key, unstarted(first), notes)
        return conclude(engine, space, data, key, best, notes.error, covariance)
    if not pilot:
        best, notes = best_of(engine, space, data, key, starts, TOLERANCE, len(start))
        return conclude(engine, space, data, key, best, notes.error, covariance)

    def after_pilot(climb_on: Callable[..., _Found]) -> Estimate:
        best, notes = best_of(pilot, space, data, key, starts, PILOT_TOLERANCE, len(start))
        best, notes = climb_on(engine, space, data, key, best, notes)
        return conclude(engine, space, data, key, best, notes.error, covariance)

    return after_pilot(_anchor if engine.anchored else _polish)


def conclude(
    engine: Engine,
    space: Space,
    data: Data,
    key: Array,
    best: Minimum,
    error: Float[Array, ""],
    covariance: str,
) -> Estimate:
    """The estimate where a search ended, given the engine's `error` there."""
    model = space.model
    x, params, loglik, status = _verdict(space, best, accurate(engine, error, data))
    log_weights = None
    if engine.paths:  # report what `likelihood` gives, with a guide made at the estimate itself
        fresh, error, log_weights = likelihood(engine, model, params, data, key)
        loglik, status = _restated(fresh, status)
    scores = None
    if covariance != "hessian":
        scores = daily_scores(scorer(engine, model), space, x, data, key)
    spread = uncertainty(space, x, None if covariance == "opg" else best.hessian, scores)
    outcome: Any = {"loglik": loglik, "loglik_error": error, "status": status}
    return Estimate(params, **outcome, **spread._asdict(), log_weights=log_weights)


@program
def _restated(loglik: Array, status: Array) -> tuple[Array, Array]:
    return loglik, jnp.where(jnp.isfinite(loglik), status, Status.NOT_FINITE.value)


def best_of(
    engine: Engine,
    space: Space,
    data: Data,
    key: Array,
    starts: Array,
    tolerance: float,
    insist: int = 1,
) -> _Found:
    """Climb from the first start, and from the others unless it leads to a firm maximum.

    The first `insist` starts are tried in any case, and all of them for a multimodal model.
    """
    least = len(starts) if space.model.multimodal else insist
    objective = partial(_objective, engine, space, data, key)
    model, starts = space.model, host(starts)
    params = params_at(space, starts[0])
    guide = engine.prepare(model, params, data, key, engine.no_hint(model, params, data))
    zero: Any = np.zeros((), starts.dtype)
    notes = _Notes(guide, zero)

    def search(i: Any) -> _Found:
        if engine.quick:
            return newton_search(engine, space, data, starts[i], guide), notes
        return minimize(objective, unstarted(starts[i]), notes, space.free, tolerance)

    def compare(found: _Found, best: _Found) -> tuple[Array, Array]:
        return _compare(engine, found[0], best[0], space, data)

    return best_in_turn(search, compare, (unstarted(starts[0]), notes), least, len(starts))


@program
def _compare(
    engine: Engine, found: Minimum, best: Minimum, space: Space, data: Data
) -> tuple[Array, Array]:
    """Whether the new maximum is better, with convergence first, and whether it is also firm."""
    higher = found.point.value < best.point.value - PILOT_TOLERANCE
    wins = jnp.where(found.converged == best.converged, higher, found.converged)
    moving, firm = space.free, found.converged
    if engine.quick:  # a bound is an ordinary place for its estimate, but an outlier makes peaks
        moving &= space.side(found.point.x) == 0
        firm &= jnp.nanmax(jnp.abs(data.y - jnp.nanmean(data.y))) < OUTLIER * data.scale
    excess = found.hessian + jnp.diag(jnp.where(moving, -FIRM, 1))
    return wins, wins & firm & jnp.isfinite(jnp.linalg.cholesky(excess)).all()


def _polish(
    engine: Engine, space: Space, data: Data, key: Array, pilot: Minimum, notes: _Notes
) -> _Found:
    """Climb on from the pilot's estimate, refining the engine until it is accurate there."""
    x = _inward(space, pilot.point.x)
    guide = engine.prepare(space.model, params_at(space, x), data, key, notes.guide.hint)
    unknown: Any = np.full((), np.nan, x.dtype)

    def attempt(version: Engine, last: _Found) -> _Found:
        objective = partial(_objective, version, space, data, key)
        found, (guide, error) = minimize(objective, *last, space.free, TOLERANCE)
        error = audited(
            version,
            guide,
            Likelihood(found.point.value, error),
            lambda other: _measure(version, space, data, found.point.x, other)[0].value,
        )
        return found, _Notes(guide, error)

    def unsettled(found: _Found) -> Any:
        return ~accurate(engine, found[1].error, data)

    start = pilot._replace(point=pilot.point._replace(x=x)), _Notes(guide, unknown)
    return refine(engine, guide, "evaluate", attempt, unsettled, start)


def _anchor(
    engine: Engine, space: Space, data: Data, key: Array, pilot: Minimum, notes: _Notes
) -> _Found:
    """Climb on from the pilot's estimate, with one guide for each search."""

    def lap(state: tuple[Minimum, Any, Any, Any, Any]) -> tuple[Minimum, Any, Any, Any, Any]:
        last, hint, error, laps, _ = state
        guide = engine.prepare(space.model, params_at(space, last.point.x), data, key, hint)

        def objective(x: Array, error: Array, adjacent: bool) -> tuple[Point, Array]:
            return _measure(engine, space, data, x, guide)

        found, error = minimize(objective, last, error, space.free, ANCHORED_TOLERANCE)
        return (
            found,
            guide.hint,
            error,
            laps + 1,
            host(_strayed(last, found)) & (laps < MAX_ANCHORS),
        )

    start = pilot._replace(point=pilot.point._replace(x=_inward(space, pilot.point.x)))
    state = start, notes.guide.hint, notes.error, np.int32(1), np.True_
    found, _, error, *_ = while_loop(lambda state: state[4], lap, state)
    return found, _Notes(None, error)


@program
def _strayed(last: Minimum, found: Minimum) -> Bool[Array, ""]:
    move = found.point.x - last.point.x
    return (move @ found.hessian @ move > LEASH**2) | (~found.converged & (move != 0).any())


_inward = program(Space.inward)


def _objective(
    engine: Engine, space: Space, data: Data, key: Array, x: Array, notes: _Notes, adjacent: bool
) -> tuple[Point, _Notes]:
    guide = notes.guide
    if not (adjacent and engine.portable):
        guide = engine.prepare(space.model, params_at(space, x), data, key, guide.hint)
    point, error = _measure(engine, space, data, x, guide)
    return point, _Notes(guide, error)


@program
@heavy
def _measure(engine: Engine, space: Space, data: Data, x: Array, guide: Any) -> tuple[Point, Array]:
    """The negative log-likelihood and its gradient, and the engine's error."""

    def loss(x: Array) -> tuple[Array, Array]:
        result = engine.evaluate(space.model, space.params(x), data, guide)
        return -result.value, result.error

    (value, error), gradient = jax.value_and_grad(loss, has_aux=True)(x)
    return Point(x, value, jnp.where(space.free, gradient, 0), accurate(engine, error, data)), error


@program
def _verdict(space: Space, best: Minimum, precise: Array) -> tuple[Array, Params, Array, Array]:
    point = finish(best, space.free)
    params = space.params(point.x)
    loglik = jnp.where(in_range(space.model, params), -point.value, jnp.nan)
    status = jnp.select(
        [~jnp.isfinite(loglik), ~precise, ~best.converged],
        [Status.NOT_FINITE.value, Status.INACCURATE.value, Status.LARGE_GRADIENT.value],
        Status.CONVERGED.value,
    )
    return point.x, params, loglik, status
