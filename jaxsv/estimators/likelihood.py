"""Maximum likelihood with any engine.

A cheap pilot engine climbs from the model's starts. The chosen engine then starts at the pilot's
estimate with the pilot's Hessian, so it needs only a few steps. If its numerical error at the end is
too large, it refines and climbs on.
"""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.engines.base import Engine, Likelihood
from jaxsv.engines.driver import accurate, audited, refine
from jaxsv.engines.registry import choose_engine
from jaxsv.estimators.space import Space, params_at
from jaxsv.estimators.uncertainty import daily_scores, uncertainty
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, in_range
from jaxsv.numerics.control import host, is_traced, select, while_loop
from jaxsv.numerics.laws import Params
from jaxsv.numerics.optimize import Minimum, Point, finish, minimize, unstarted

# A search stops when a Newton step would gain less log-likelihood than this.
TOLERANCE = 5e-5  # a hundredth of a standard error, which `finish` then squares
PILOT_TOLERANCE = 3e-3
# Below this curvature, in any direction, a maximum may be a local one: try the other starts too.
FIRM = 4.0


class Status(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    LARGE_GRADIENT = 1  # the search stopped short of a maximum
    NOT_FINITE = 2  # the likelihood could not be computed
    INACCURATE = 3  # the engine could not reach its tolerance


class Estimate(NamedTuple):
    """A fit. Unless `status` is `Status.CONVERGED`, the numbers only say where the search stopped."""

    params: Params
    std_errors: Params  # 0 if fixed; NaN if at a bound or unidentified
    covariance: Float[Array, "q q"]  # in the order of `model.parameters`
    loglik: Float[Array, ""]
    loglik_error: Float[Array, ""]
    status: Int[Array, ""]
    at_bound: dict[str, Int[Array, ""]]  # -1 lower, 1 upper, 0 neither
    unidentified: dict[str, Bool[Array, ""]]
    evaluations: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the likelihood is finite and accurate, and its gradient small."""
        return self.status == Status.CONVERGED


class _Notes(NamedTuple):
    guide: Any
    error: Float[Array, ""]


def maximise(
    engine: Engine,
    model: Model,
    data: Data,
    key: PRNGKeyArray,
    fixed: Params,
    start: Params,
    covariance: str,
) -> Estimate:
    """Fit the parameters that are not `fixed`. `start` overrides the model's own starts."""
    run = _maximise_traced if is_traced((data, key, fixed, start)) else _maximise
    return run(engine, model, data, key, fixed, start, covariance)


def _maximise(
    engine: Engine,
    model: Model,
    data: Data,
    key: Array,
    fixed: Params,
    start: Params,
    covariance: str,
) -> Estimate:
    space, starts = _set_up(model, data, fixed, start)
    pilot = engine.pilot(model)
    best = _best_of(
        pilot or engine, space, data, key, starts, PILOT_TOLERANCE if pilot else TOLERANCE
    )
    if pilot:
        best = _polish(engine, space, data, key, best)
    best = finish(best, space.free)
    scores = None
    if covariance != "hessian":
        scores = daily_scores(choose_engine(model, "auto", {}), space, best.point.x, data, key)
    spread = uncertainty(space, best.point.x, best.hessian, scores, covariance)
    params, loglik, status = _verdict(space, best, accurate(engine, best.point.notes.error, data))
    return Estimate(
        params=params,
        loglik=loglik,
        loglik_error=best.point.notes.error,
        status=status,
        evaluations=best.evaluations,
        **spread._asdict(),
    )


_maximise_traced = jax.jit(_maximise, static_argnames="covariance")


@jax.jit
def _set_up(model: Model, data: Data, fixed: Params, start: Params) -> tuple[Space, Array]:
    domains, dtype = model.parameters, data.y.dtype
    own = model.starts(data)
    starts = [
        {name: jnp.asarray((given | start | fixed)[name], dtype) for name in domains}
        for given in (own[:1] if start else own)
    ]
    free = [name not in fixed for name, domain in domains.items() for _ in range(domain.size)]
    space = Space(model, data.scale, jnp.array(free), starts[0])
    return space, jnp.stack([space.locate(params) for params in starts])


def _best_of(
    engine: Engine, space: Space, data: Data, key: Array, starts: Array, tolerance: float
) -> Minimum:
    """Climb from the first start, and from the others unless it leads to a firm maximum."""
    objective = partial(_objective, engine, space, data, key)
    x = _row(starts, np.int32(0))
    params = params_at(space, x)
    guide = engine.prepare(
        space.model, params, data, key, engine.no_hint(space.model, params, data)
    )
    notes = _Notes(guide, np.zeros((), x.dtype))  # type: ignore[arg-type]

    def body(state: tuple[Minimum, Any, Any]) -> tuple[Minimum, Any, Any]:
        best, i, _ = state
        found = minimize(objective, unstarted(_row(starts, i), notes), space.free, tolerance)
        best, firm = _better(space, best, found)
        return best, i + 1, (i + 1 < len(starts)) & ~(host(firm) & (i == 0))

    return while_loop(lambda state: state[2], body, (unstarted(x, notes), np.int32(0), np.True_))[0]


@jax.jit
def _row(starts: Array, i: Array) -> Array:
    return starts[i]


@jax.jit
def _better(space: Space, best: Minimum, found: Minimum) -> tuple[Minimum, Array]:
    """The higher of two maxima, and whether the new one is firm. A converged one comes first."""
    higher = found.point.value < best.point.value - PILOT_TOLERANCE
    wins = jnp.where(found.converged == best.converged, higher, found.converged) | (
        best.evaluations == 0
    )
    curvature = jnp.where(
        space.free & space.free[:, None], found.hessian, 2 * FIRM * jnp.eye(len(space.free))
    )
    firm = (
        found.converged
        & jnp.isfinite(jnp.linalg.cholesky(curvature - FIRM * jnp.eye(len(curvature)))).all()
    )
    return select(wins, found, best)._replace(
        evaluations=best.evaluations + found.evaluations
    ), firm


def _polish(engine: Engine, space: Space, data: Data, key: Array, pilot: Minimum) -> Minimum:
    """Climb on from the pilot's estimate, refining the engine until it is accurate there."""
    model, x = space.model, _inward(space, pilot.point.x)
    guide = engine.prepare(model, params_at(space, x), data, key, pilot.point.notes.guide.hint)
    unknown: Any = np.full((), np.nan, x.dtype)
    start = pilot._replace(point=pilot.point._replace(x=x, notes=_Notes(guide, unknown)))

    def attempt(version: Engine, last: Minimum) -> Minimum:
        found = minimize(
            partial(_objective, version, space, data, key), last, space.free, TOLERANCE
        )
        point = found.point
        guide, error = point.notes
        error = audited(
            version,
            guide,
            Likelihood(point.value, error),
            lambda other: _measure(version, space, data, point.x, other).value,
        )
        return found._replace(point=point._replace(notes=_Notes(guide, error)))

    def unsettled(found: Minimum) -> Any:
        return ~accurate(engine, found.point.notes.error, data)

    return refine(engine, guide, "evaluate", attempt, unsettled, start)


_inward = jax.jit(Space.inward)


def _objective(
    engine: Engine, space: Space, data: Data, key: Array, x: Array, notes: _Notes, adjacent: bool
) -> Point:
    guide = notes.guide
    if not (adjacent and engine.portable):
        guide = engine.prepare(space.model, params_at(space, x), data, key, guide.hint)
    point = _measure(engine, space, data, x, guide)
    return point._replace(notes=_Notes(guide, point.notes))


@jax.jit
def _measure(engine: Engine, space: Space, data: Data, x: Array, guide: Any) -> Point:
    """The negative log-likelihood and its gradient, with the engine's error as the notes."""

    def loss(x: Array) -> tuple[Array, Array]:
        value, error = engine.evaluate(space.model, space.params(x), data, guide)
        return -value, error

    (value, error), gradient = jax.value_and_grad(loss, has_aux=True)(x)
    return Point(x, value, jnp.where(space.free, gradient, 0), accurate(engine, error, data), error)


@jax.jit
def _verdict(space: Space, best: Minimum, precise: Array) -> tuple[Params, Array, Array]:
    params = space.params(best.point.x)
    loglik = jnp.where(in_range(space.model, params), -best.point.value, jnp.nan)
    status = jnp.select(
        [~jnp.isfinite(loglik), ~precise, ~best.converged],
        [Status.NOT_FINITE.value, Status.INACCURATE.value, Status.LARGE_GRADIENT.value],
        Status.CONVERGED.value,
    )
    return params, loglik, status
