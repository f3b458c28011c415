"""Maximum likelihood with any engine whose likelihood is smooth.

If the engine has a cheap pilot, that is maximised first, from the model's starts. The engine then
starts at the pilot's estimate with the pilot's Hessian, so it needs only a few steps. An importance
sampler holds its density fixed during a search, and searches again with a new density if the
estimate has moved far.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import (
    array_module,
    best_in_turn,
    host,
    row,
    staged,
    when,
    while_loop,
)
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import Engine, GivesScore, Search, is_accurate
from jaxsv.engines.prepared import PreparedLikelihood
from jaxsv.engines.results import Score
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.newton_search import newton_search
from jaxsv.estimators.uncertainty import daily_scores, scorer, uncertainty
from jaxsv.models.data import Data, observed_mean
from jaxsv.models.markov import Model, in_range
from jaxsv.models.space import Space, params_and_jacobian, params_at, set_up
from jaxsv.numerics.eigen import eigen
from jaxsv.optimize.quasi_newton import Minimum, Point, Request, finish, minimize, unstarted

# A search stops when a Newton step would gain less log-likelihood than this.
TOLERANCE = 5e-5  # a hundredth of a standard error, which `finish` then squares
PILOT_TOLERANCE = 3e-3
SIMULATED_TOLERANCE = 1e-3  # far below the noise of a simulated likelihood
TRUST_RADIUS = 2.0  # the standard errors that a search may move with one importance density
MOST_DENSITIES = 8
# Below this curvature, in any direction, a maximum may be a local one: try the other starts too.
FIRM = 4.0
# A difference in log-likelihood above this is not due to rounding or to the optimiser's tolerance.
NEGLIGIBLE_GAIN = 0.01
OUTLIER = 11.0  # standard deviations
COLLAPSED = 0.2  # see `_collapsed_below`

# When this context is True, a fit fails if the likelihood was too inaccurate in the search from any
# starting value, because that search might have found the highest maximum. It is set by callers
# that can repeat a failed fit with larger grids.
every_search_accurate = jax.make_user_context(False)


class _Notes(NamedTuple):
    warm_start: Any
    error: Scalar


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
    pilot, first = engine.pilot(model), unstarted(host(starts)[0])
    fixed_densities = engine.search is Search.FIXED_DENSITY
    if not (pilot or fixed_densities):
        found = best_of(engine, space, data, key, starts, TOLERANCE, len(start))
        best, notes = _with_special_cases(engine, space, data, key, fixed, found)
        return conclude(engine, space, data, key, best, notes.error, covariance)
    if pilot:
        own = data if pilot.skips_padding else data.trimmed()
        first = best_of(pilot, space, own, key, starts, PILOT_TOLERANCE, len(start))[0]
    first = first._replace(point=first.point._replace(x=space.inward(first.point.x)))
    if fixed_densities and isinstance(engine, PreparedLikelihood):
        best, notes = _with_fixed_densities(engine, space, data, key, first)
    else:
        notes = _cold_start(engine, space, data, first.point.x)
        best, notes = _search(engine, space, data, key, first, notes, TOLERANCE)
    return conclude(engine, space, data, key, best, notes.error, covariance)


def _with_special_cases(
    engine: Engine, space: Space, data: Data, key: PRNGKeyArray, fixed: Params, found: _Found
) -> _Found:
    """Unless a maximum is firm, search also from the estimates of the model's special cases."""
    model = space.model
    cases = [case for case in model.special_cases if not case.keys() & fixed.keys()]

    def estimate(case: dict[str, float]) -> Params:
        held: Any = {name: np.asarray(value, data.y.dtype) for name, value in case.items()}
        nested, starts = set_up(engine, model, data, fixed | held, [])
        best = best_of(engine, nested, data, key, starts, PILOT_TOLERANCE)[0]
        return params_at(nested, best.point.x)

    def search(found: _Found) -> _Found:
        starts = set_up(engine, model, data, fixed, [estimate(case) for case in cases])[1]
        new = best_of(engine, space, data, key, starts[: len(cases)], TOLERANCE, len(cases))
        wins = _compare(engine, host(new[0]), host(found[0]), space, data)[0]
        return when(wins, lambda _: new, found)

    return when(~_is_firm(engine, host(found[0]), space, data), search, found) if cases else found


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
    model, point = space.model, finish(best, space.free)
    x, params, loglik, log_weights = point.x, host(params_at(space, point.x)), -point.value, None
    xp, precise = array_module(point, error), is_accurate(error, engine.allowed_error, data)
    if engine.paths:  # report what `likelihood` gives, with a density made at the estimate itself
        loglik, error, log_weights = host(engine.likelihood(model, params, data, key))
    loglik = xp.where(in_range(model, params), loglik, np.nan)
    status = xp.select(
        [~xp.isfinite(loglik + point.value), ~precise, ~host(best.converged)],
        [Status.NOT_FINITE.value, Status.INACCURATE.value, Status.LARGE_GRADIENT.value],
        Status.CONVERGED.value,
    )
    scores = None
    if covariance != "hessian":
        scores = daily_scores(scorer(engine, model), space, x, data, key)
    errors = uncertainty(space, x, None if covariance == "opg" else best.hessian, scores)
    outcome: Any = {"loglik": loglik, "loglik_error": error, "status": status}
    return Estimate(params, **outcome, **errors._asdict(), log_weights=log_weights)


def best_of(
    engine: GivesScore,
    space: Space,
    data: Data,
    key: PRNGKeyArray,
    starts: Float[Array, "starts p"],
    tolerance: float,
    min_starts: int = 1,
) -> _Found:
    """Search from the first start, and from the others unless it leads to a firm maximum.

    The first `min_starts` starts are tried in any case, and all of them for a multimodal model.
    """
    starts, least = host(starts), len(starts) if space.model.multimodal else min_starts
    newton = engine.search is Search.NEWTON
    notes = (
        _Notes(None, starts.dtype.type(0))
        if newton
        else _cold_start(engine, space, data, starts[0])
    )

    def search(i: Any, best: _Found) -> _Found:
        if newton:
            return newton_search(space, data, row(starts, i), rough=tolerance > TOLERANCE), notes
        start = unstarted(row(starts, i))
        return _search(engine, space, data, key, start, notes, tolerance, known=best[0])

    def compare(found: _Found, best: _Found) -> tuple[Array, Array]:
        new, old = host((found[0], best[0]))
        wins, enough = _compare(engine, new, old, space, data)
        if not (every_search_accurate.value and engine.allowed_error < np.inf):
            return wins, enough
        failed = ~new.point.usable & ~_leads_to(new.point, old)
        return old.point.usable & (wins | failed), enough | failed | ~old.point.usable

    return best_in_turn(search, compare, (unstarted(starts[0]), notes), least, len(starts))


def _cold_start(engine: GivesScore, space: Space, data: Data, x: Float[Array, " p"]) -> _Notes:
    return _Notes(engine.cold_start(space.model, params_at(space, x), data), x.dtype.type(0))


def _compare(
    engine: GivesScore, found: Minimum, best: Minimum, space: Space, data: Data
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Return whether `found` replaces `best`, and whether the other starts can then be skipped.

    A converged search is preferred to an unconverged one, unless the unconverged one has a
    log-likelihood that is higher by more than `NEGLIGIBLE_GAIN`. The other starts can be skipped
    if `found` wins, has converged, and has a curvature above `FIRM` in every direction.
    """
    xp = array_module(found, best, data)
    gain = best.point.value - found.point.value
    if_not_converged = found.point.usable & (gain > NEGLIGIBLE_GAIN)
    if_converged = ~(best.point.usable & (-gain > NEGLIGIBLE_GAIN))
    if_unlike = xp.where(found.converged, if_converged, if_not_converged)
    wins = xp.where(found.converged == best.converged, gain > PILOT_TOLERANCE, if_unlike)
    return wins, wins & _is_firm(engine, found, space, data)


def _is_firm(engine: GivesScore, found: Minimum, space: Space, data: Data) -> Bool[Array, ""]:
    """Whether a search converged where the curvature is so large that no other start is needed."""
    xp, moving, firm = array_module(found, data), host(space.free), found.converged
    # A GARCH estimate often lies on a bound, so only its interior coordinates must be well
    # identified. An outlier can create several local maxima, and then every start is tried.
    if engine.search is Search.NEWTON:
        y, moving = data.unpadded().y, moving & (space.side(found.point.x) == 0)
        firm = firm & ~(xp.abs(y - observed_mean(y)) >= OUTLIER * data.scale).any()
    excess = found.hessian - FIRM * np.eye(len(moving), dtype=found.hessian.dtype)
    return firm & (eigen(excess, moving)[0] > 0).all()


def _search(
    engine: GivesScore,
    space: Space,
    data: Data,
    key: PRNGKeyArray,
    start: Minimum,
    notes: _Notes,
    tolerance: float,
    known: Minimum | None = None,
) -> _Found:
    """Minimise the negative log-likelihood. Give up on coming close to a `known` minimum."""
    refines, floor = engine.allowed_error < np.inf, _collapsed_below(data)

    def objective(x: Float[Array, " p"], notes: _Notes, request: Request) -> tuple[Point, _Notes]:
        params, jacobian = params_and_jacobian(space, x)
        score = engine.score(space.model, params, data, key, notes.warm_start, request)
        point, error = _point(space, x, score, jacobian), host(score.error)
        allowed = array_module(request).maximum(request.allowed_error, engine.allowed_error)
        collapsed = np.False_ if score.least_h is None else score.least_h < floor
        futile = collapsed if known is None else collapsed | _leads_to(point, known)
        point = point._replace(usable=is_accurate(error, allowed, data) & ~futile)
        return point._replace(error=error) if refines else point, _Notes(score.warm_start, error)

    return minimize(objective, start, notes, space.free, tolerance, confirm=refines)


def _leads_to(point: Point, known: Minimum) -> Bool[Array, ""]:
    """Whether a point is a little worse than a minimum, and within a standard error of it."""
    move, excess = point.x - known.point.x, point.value - known.point.value
    distance = abs(move @ known.hessian @ move) + FIRM * move @ move
    return known.converged & (distance < 1) & (excess > 0) & (excess < 1)


def _collapsed_below(data: Data) -> Scalar:
    """The log-variance below which a search is abandoned.

    Zero returns make the likelihood unbounded as h falls. The limit is where the volatility is
    `COLLAPSED` times the smallest return that is not zero. Without zeros there is no limit.
    """
    y, xp = data.unpadded().y, array_module(data)
    nearest = xp.where(xp.abs(y) > 0, xp.abs(y), np.inf).min()
    return xp.where((y == 0).any(), 2 * xp.log(COLLAPSED * nearest), -np.inf)


def _with_fixed_densities(
    engine: PreparedLikelihood, space: Space, data: Data, key: PRNGKeyArray, start: Minimum
) -> _Found:
    """Search with one importance density at a time, until a search stays near its start."""

    def objective(setup: Any, x: Array, *_: Any) -> tuple[Point, Scalar]:
        params, jacobian = params_and_jacobian(space, x)
        score = engine.score_given(space.model, params, data, setup)
        return _point(space, x, score, jacobian), score.error

    def again(state: tuple[Minimum, _Notes, Any, Any]) -> tuple[Minimum, _Notes, Any, Any]:
        last, notes, count, _ = state
        params = params_at(space, last.point.x)
        setup = engine.prepare(space.model, params, data, key, notes.warm_start)
        held = partial(objective, setup)
        found, error = minimize(held, last, notes.error, space.free, SIMULATED_TOLERANCE)
        move = found.point.x - last.point.x
        far = move @ found.hessian @ move > TRUST_RADIUS**2
        strayed = far | (~found.converged & (move != 0).any())
        return found, _Notes(setup.warm_start, error), count + 1, strayed & (count < MOST_DENSITIES)

    state = start, _cold_start(engine, space, data, start.point.x), np.int32(1), np.True_
    return while_loop(lambda state: state[3], again, state)[:2]


def _point(
    space: Space, x: Float[Array, " p"], score: Score, jacobian: Float[Array, "q p"]
) -> Point:
    """The negative log-likelihood and its gradient in x, by the chain rule."""
    value, gradient, jacobian = host((score.value, score.gradient, jacobian))
    xp, slopes = array_module(value, jacobian), space.layout.flatten(gradient)
    # A parameter that is fixed may have no finite derivative.
    slopes = xp.where(jacobian != 0, slopes[:, None] * jacobian, 0).sum(0)
    return Point(x, -value, -slopes, ~xp.isnan(host(score.error)), xp.zeros_like(value))
