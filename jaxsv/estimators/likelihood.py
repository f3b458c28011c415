"""Maximum likelihood with any engine whose likelihood has a gradient.

The objective is f(x) = -log p(y | params(x)), over the coordinates x of `models/space.py`. A fit
takes these steps:

1. If the engine has a pilot, which is a cheaper approximation of its likelihood, maximise that from
   the starting values. The engine then starts at the pilot's estimate with the pilot's Hessian, so
   it needs only a few steps. Without a pilot, the engine itself searches from the starting values.
2. Use the later starting values only while the best maximum is so weakly curved that it may be a
   local one, or always if the model is multimodal. If the engine has no pilot and the maximum is
   still weakly curved, also start from the estimates of nested models.
3. For an importance sampler, hold the importance density fixed during a search, and search again
   with a new density if the estimate has moved far. If the pilot is the Laplace approximation,
   measure the sampler's Hessian only where it differs from the pilot's (`optimize/differences.py`).
   The search may use a cheaper form of the model (`Model.for_search`), but the likelihood that is
   reported is the model's own.
4. Take the standard errors from the Hessian or the daily scores (`uncertainty.py`).
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from jaxsv.backend.control import (
    array_module,
    host,
    staged,
    when,
    while_loop,
)
from jaxsv.core.types import BoolLike, IntLike, Params, Scalar
from jaxsv.engines.base import Engine, Search, is_accurate
from jaxsv.engines.prepared import PreparedLikelihood
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.estimators.objective import (
    Aux,
    Problem,
    cold_start,
    point_of,
    trimmed,
)
from jaxsv.estimators.pilot_search import run_pilot
from jaxsv.estimators.regime_levels import moved_inward
from jaxsv.estimators.searches import (
    PILOT_TOLERANCE,
    TOLERANCE,
    SearchResult,
    best_of,
    is_strongly_curved,
    replaces,
    search_from,
)
from jaxsv.estimators.uncertainty import daily_scores, score_engine, uncertainty
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.parameters import in_range
from jaxsv.models.space import Space, params_and_jacobian, params_at, set_up
from jaxsv.optimize import gradient_search
from jaxsv.optimize.base import Minimum, Point, Vector, unstarted
from jaxsv.optimize.optax_steps import OptaxSteps
from jaxsv.optimize.stragglers import abandoning_stragglers

SIMULATED_TOLERANCE = 1e-3  # far below the noise of a simulated likelihood
TRUST_RADIUS = 2.0  # the standard errors that a search may move with one importance density
MAX_DENSITIES = 8
# When this context is True, a fit that would need a second search fails instead, and so does one
# that is much slower than the rest of its batch. On a GPU, every series of the batch would wait for
# it. It is set by callers that repeat a failed fit on the CPU.
one_search_only = jax.make_user_context(False)


@staged
def maximise(
    engine: Engine,
    model: Model,
    data: Data,
    key: PRNGKeyArray,
    fixed: Params,
    start: list[Params],
    covariance: str,
    optimizer: OptaxSteps | None,
) -> Estimate:
    """Estimate the parameters that are not `fixed`. Each `start` comes before the model's own."""
    searched = model.for_search if engine.paths else model
    space, starts = set_up(engine, searched, data, fixed, start)
    problem, pilot = Problem(engine, space, data, key, optimizer), engine.pilot(model)
    if pilot or engine.search is Search.FIXED_DENSITY:
        first = unstarted(host(starts)[0])
        if pilot:
            first = run_pilot(problem, pilot, starts, len(start))
        first = first._replace(point=first.point._replace(x=moved_inward(space, first.point.x)))
        best, aux = _refine(problem, first)
    elif one_search_only.value and len(start) <= 1 and not model.multimodal:
        with abandoning_stragglers(True):
            best, aux = best_of(problem, starts[:1], TOLERANCE)
        best = best._replace(converged=is_strongly_curved(problem, best))
    else:
        result = best_of(problem, starts, TOLERANCE, len(start))
        best, aux = _with_nested_models(problem, fixed, result)
    return estimate_at(engine, space._replace(model=model), data, key, best, aux.error, covariance)


def estimate_at(
    engine: Engine,
    space: Space,
    data: Data,
    key: PRNGKeyArray,
    minimum: Minimum,
    error: Scalar,
    covariance: str,
) -> Estimate:
    """Return the estimate where a search ended, given the engine's numerical `error` there."""
    model, point = space.model, gradient_search.finish(minimum, space.free)
    x, params, loglik, log_weights = point.x, host(params_at(space, point.x)), -point.value, None
    xp, accurate = array_module(point, error), is_accurate(error, engine.allowed_error, data)
    if engine.paths:  # report what `likelihood` gives, with a density made at the estimate itself
        loglik, error, log_weights = host(engine.likelihood(model, params, data, key))
    loglik = xp.where(in_range(model, params), loglik, np.nan)
    status = xp.select(
        [~xp.isfinite(loglik + point.value), ~accurate, ~host(minimum.converged)],
        [Status.NOT_FINITE.value, Status.INACCURATE.value, Status.LARGE_GRADIENT.value],
        Status.CONVERGED.value,
    )
    scores = None
    if covariance != "hessian":
        scores = daily_scores(score_engine(engine, model), space, x, data, key)
    errors = uncertainty(space, x, None if covariance == "opg" else minimum.hessian, scores)
    return errors.estimate(params, loglik, error, status)._replace(log_weights=log_weights)


def _refine(problem: Problem, start: Minimum) -> SearchResult:
    """Search from one start. An importance sampler uses one density at a time."""
    engine, space, data, key, optimizer = problem
    aux = cold_start(problem, start.point.x)
    if not (engine.search is Search.FIXED_DENSITY and isinstance(engine, PreparedLikelihood)):
        return search_from(problem, start, aux, TOLERANCE)
    State = tuple[Minimum, Aux, IntLike, BoolLike]
    pilot, approximation = engine.pilot(space.model), None
    if pilot and pilot.approximates_hessian:
        approximation = functools.partial(_measured_at, trimmed(problem._replace(engine=pilot)))

    def with_new_density(state: State) -> State:
        last, aux, count, _ = state
        setup = engine.prepare(
            space.model, params_at(space, last.point.x), data, key, aux.warm_start
        )
        objective = Partial(_fixed_density_objective, engine, space, data, setup)
        new, error = gradient_search.minimize(
            objective,
            last,
            aux.error,
            space.free,
            SIMULATED_TOLERANCE,
            rule=optimizer,
            approximation=approximation,
        )
        move = new.point.x - last.point.x
        far = move @ new.hessian @ move > TRUST_RADIUS**2
        again = (far | (~new.converged & (move != 0).any())) & (count < MAX_DENSITIES)
        return new, Aux(setup.warm_start, error), count + 1, again

    first: State = start, aux, np.int32(1), np.True_
    return while_loop(lambda state: state[3], with_new_density, first)[:2]


def _measured_at(problem: Problem, x: Vector) -> Minimum:
    """Return the gradient and the Hessian at x. An infinite tolerance keeps the search there."""
    problem = problem._replace(optimizer=None)
    return search_from(problem, unstarted(x), cold_start(problem, x), np.inf)[0]


def _fixed_density_objective(
    engine: PreparedLikelihood, space: Space, data: Data, setup: Any, x: Vector, *_: object
) -> tuple[Point, Scalar]:
    """Evaluate f at x with the importance density of `setup`. Also return its standard error."""
    params, jacobian = params_and_jacobian(space, x)
    score = engine.score_given(space.model, params, data, setup)
    return point_of(space, x, score, jacobian), score.error


def _with_nested_models(problem: Problem, fixed: Params, result: SearchResult) -> SearchResult:
    """Unless a maximum is strongly curved, also search from the estimates of nested models."""
    engine, model, data = problem.engine, problem.space.model, problem.data
    cases = [case for case in model.special_cases if not case.keys() & fixed.keys()]
    if not cases:
        return result

    def nested_estimate(case: dict[str, float]) -> Params:
        restrictions: Any = {name: np.asarray(value, data.y.dtype) for name, value in case.items()}
        nested, starts = set_up(engine, model, data, fixed | restrictions, [])
        best, _ = best_of(problem._replace(space=nested), starts, PILOT_TOLERANCE)
        return params_at(nested, best.point.x)

    def search(result: SearchResult) -> SearchResult:
        _, starts = set_up(engine, model, data, fixed, [nested_estimate(case) for case in cases])
        new = best_of(problem, starts[: len(cases)], TOLERANCE, len(cases))
        return when(replaces(host(new[0]), host(result[0])), lambda _: new, result)

    return when(~is_strongly_curved(problem, host(result[0])), search, result)
