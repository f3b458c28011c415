"""Quasi-Newton minimisation of a smooth function of a few variables, with its Hessian.

Each round has three phases: a search, a confirmation of the point that it found, and forward
differences of the gradient there. The search takes the directions of optax's L-BFGS, in coordinates
scaled by the last Hessian, and its line search is a weak Wolfe bisection.

All phases run in one loop with one evaluation a step, so that a traced minimisation compiles its
objective once. optax's own line searches would compile it several times over. On concrete values
the loop runs in Python, and its logic in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import array_module, branch, host, when, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.types import Scalar
from jaxsv.numerics.eigen import eigen

MAX_ROUNDS = 5
MAX_EVALUATIONS = 80  # in one search
MAX_TRIALS = 12  # in one line search
MAX_MOVE = 1.5  # of any coordinate, in one step
FLAT = 1e-2  # a curvature below this is no information
MEMORY = 12  # the steps that L-BFGS remembers
PADDING = 16  # its vectors are padded to a multiple of this, so that models share its program
# The error allowed in a value is this share of the gain that is still expected, up to a limit.
ERROR_SHARE, LARGEST_ERROR = 0.02, 1.0


class Point(NamedTuple):
    """The objective at `x`."""

    x: Float[Array, " p"]
    value: Scalar
    gradient: Float[Array, " p"]
    usable: Bool[Array, ""]  # false where the objective could not meet the request
    error: Scalar  # how far the value may jump between evaluations; 0 if it is smooth


class Request(NamedTuple):
    """What an evaluation is for. An objective that trades accuracy for time can use it."""

    allowed_error: Scalar | float = 0.0  # 0 asks for the objective's full accuracy
    ceiling: Scalar | float = np.inf  # a value above this is rejected, so it need not be accurate
    differencing: Bool[Array, ""] | bool = False  # x is a tiny step from the last accepted point
    confirming: Bool[Array, ""] | bool = False  # x is that point, and should be checked in full


# (x, notes, request) -> (point, notes). The objective keeps notes, such as a warm start, and gets
# those of the last accepted point back.
Objective = Callable[[Array, Any, Request], tuple[Point, Any]]


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    point: Point
    hessian: Float[Array, "p p"]
    converged: Bool[Array, ""]


class _Memory(NamedTuple):
    """The fields of optax's `ScaleByLBFGSState`."""

    count: Int[Array, ""]  # type: ignore[assignment]
    params: Float[Array, " n"]
    updates: Float[Array, " n"]
    diff_params_memory: Float[Array, "MEMORY n"]
    diff_updates_memory: Float[Array, "MEMORY n"]
    weights_memory: Float[Array, " MEMORY"]


class _Search(NamedTuple):
    point: Point  # the last one accepted
    preconditioner: Float[Array, "p p"]
    position: Float[Array, " p"]  # of `point`, in preconditioned coordinates
    direction: Float[Array, " p"]  # in the same coordinates
    steps: Float[Array, " 3"]  # too short, on trial, too long
    gain: Scalar  # that a full step is expected to bring
    memory: _Memory
    trials: Int[Array, ""]
    evaluations: Int[Array, ""]
    running: Bool[Array, ""]


class _State(NamedTuple):
    last: Minimum  # where the last round ended
    search: _Search
    notes: Any
    confirmed: Bool[Array, ""]
    missing: Bool[Array, " p"]  # the rows of the Hessian that are still to be measured
    rows: Float[Array, "p p"]
    rounds: Int[Array, ""]
    running: Bool[Array, ""]


def unstarted(x: Float[Array, " p"]) -> Minimum:
    """A starting point without a Hessian."""
    p, number = len(x), x.dtype.type
    point = Point(x, number(np.inf), np.zeros(p, x.dtype), np.True_, number(0))  # type: ignore[arg-type]
    return Minimum(point, np.full((p, p), np.nan, x.dtype), np.False_)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def minimize(
    objective: Objective,
    start: Minimum,
    notes: Any,
    free: Bool[Array, " p"],
    tolerance: float,
    confirm: bool = False,
) -> tuple[Minimum, Any]:
    """Minimise over the `free` coordinates, from the point and the Hessian of `start`.

    It has converged when the value is finite and a Newton step would gain about `tolerance` at
    most. It gives up at a point that is not usable. Without `confirm`, that phase is left out.
    """
    start, free = host((start, free))
    dtype = start.point.x.dtype
    step = dtype.type(2 * np.finfo(dtype).eps ** (1 / 3))

    def new_round(last: Minimum, search: _Search, notes: Any, rounds: Any, running: Any) -> _State:
        # Without a Hessian the search ends at its start, which needs no confirmation.
        skip = array_module(last).isnan(last.hessian).any() | (not confirm)
        rows = np.zeros(last.hessian.shape, dtype)
        return _State(last, search, notes, skip, free, rows, rounds, running)  # type: ignore[arg-type]

    def end_round(state: _State) -> _State:
        point, xp = state.search.point, array_module(state)
        hessian = xp.where(point.usable, (state.rows + state.rows.T) / 2, state.last.hessian)
        search = _begin(Minimum(point, hessian, no), free)
        gain = 0.5 * ((point.gradient @ search.preconditioner) ** 2).sum()
        converged = point.usable & (gain < 3 * (tolerance + _rounding(point.value)))
        first = xp.isnan(state.last.hessian).any()
        converged &= ~(first & confirm)
        moved = first | (point.x != state.last.point.x).any()
        hopeful = ~converged & point.usable & xp.isfinite(gain) & moved
        rounds, found = state.rounds + 1, Minimum(point, hessian, converged)
        running = hopeful & (rounds < MAX_ROUNDS)
        search = branch(running, lambda: _advance(search, point, tolerance)[0], lambda: search)
        return new_round(found, search, state.notes, rounds, running)

    def evaluate(state: _State) -> _State:
        search, xp = state.search, array_module(state)
        confirming = ~search.running & ~state.confirmed
        differencing = ~search.running & state.confirmed
        which = (xp.arange(len(free)) == state.missing.argmax()) & differencing
        move = search.steps[1] * (search.preconditioner @ search.direction)
        trying = search.running & (search.evaluations > 0)
        x = search.point.x + xp.where(trying, move, step * which)
        allowed = xp.fmin(ERROR_SHARE * search.gain, LARGEST_ERROR) * search.running
        ceiling = xp.where(trying, search.point.value + LARGEST_ERROR, np.inf)
        request = Request(allowed, ceiling, differencing, confirming)
        point, notes = objective(x, state.notes, request)
        point = host(point)

        def searched() -> _State:
            after, accepted = _advance(search, point, tolerance)
            kept = branch(accepted, lambda: notes, lambda: state.notes)
            return state._replace(search=after, notes=kept)

        def confirmed() -> _State:
            return state._replace(search=search._replace(point=point), notes=notes, confirmed=~no)

        def differenced() -> _State:
            slopes = (point.gradient - search.point.gradient) / step
            rows = array_module(slopes, state).where(which[:, None], slopes, state.rows)
            return state._replace(rows=rows, missing=state.missing & ~which)

        after = branch(search.running, searched, lambda: branch(confirming, confirmed, differenced))
        measured = after.confirmed & ~after.missing.any()
        over = ~after.search.running & (measured | ~after.search.point.usable)
        return when(over, end_round, after)

    no: Any = np.False_
    first = new_round(start, _begin(start, free), notes, np.int32(0), ~no)
    last = while_loop(lambda state: state.running, evaluate, first)
    return last.last, last.notes


@np.errstate(all="ignore")
def finish(found: Minimum, free: Bool[Array, " p"]) -> Point:
    """Take a last Newton step from a converged point, without evaluating the objective.

    It moves along the Hessian's eigenvectors whose eigenvalues exceed 1. Newton's method converges
    quadratically, so the step roughly squares the remaining error.
    """
    (point, hessian, converged), free = host((found, free))
    xp, (values, vectors) = array_module(found, free), eigen(hessian, free)
    move = free * (vectors @ xp.where(values > 1, -(point.gradient @ vectors) / values, 0))
    move = xp.where(converged, move, 0)
    value = point.value + xp.where(converged, 0.5 * point.gradient @ move, 0)
    return point._replace(x=point.x + move, value=value)


def _rounding(value: Scalar) -> Scalar:
    return np.finfo(value.dtype).eps * abs(value)


def _begin(start: Minimum, free: Bool[Array, " p"]) -> _Search:
    """The first trial is the start. The preconditioner A has A A' = |H|^-1 where it is free."""
    (values, vectors), dtype = eigen(start.hessian, free), start.point.x.dtype
    xp, count = array_module(values), np.int32(0)
    preconditioner = free[:, None] * vectors / xp.sqrt(xp.maximum(xp.abs(values), FLAT))
    n = -(-len(free) // PADDING) * PADDING
    shapes = n, n, (MEMORY, n), (MEMORY, n), MEMORY, len(free), 3
    arrays: list[Any] = [np.zeros(shape, dtype) for shape in shapes]
    (*memory, zero, steps), gain = arrays, dtype.type(np.inf)
    fields: Any = zero, zero, steps, gain, _Memory._make([count, *memory]), count, count, np.True_
    return _Search(start.point, preconditioner, *fields)


def _advance(search: _Search, new: Point, tolerance: float) -> tuple[_Search, Bool[Array, ""]]:
    """Take in the objective at the trial point. Return the next search, and whether it moved."""
    xp, old, preconditioner = array_module(search, new), search.point, search.preconditioner
    short, step, long = search.steps
    move = preconditioner @ search.direction
    slope, new_slope = old.gradient @ move, new.gradient @ move
    longest = MAX_MOVE / xp.abs(move).max()
    finite = xp.isfinite(new.value) & xp.isfinite(new.gradient).all()
    jump = xp.where(new.usable, xp.minimum(old.error + new.error, ERROR_SHARE), 0)
    slack = 0.1 * tolerance + 10 * _rounding(old.value) + jump
    lower = finite & (new.value <= old.value + 1e-4 * step * slope + slack)
    flatter = new_slope >= 0.9 * slope
    enough = flatter | (step >= 0.99 * longest) | (search.trials >= MAX_TRIALS // 2)
    first = search.evaluations == 0

    def accepted() -> _Search:
        """Turn to a new direction. A step without positive curvature is not remembered."""
        position = xp.where(first, 0, search.position + step * search.direction)
        gradient = new.gradient @ preconditioner
        ascent, memory = _direction(search.memory, gradient, position, flatter)
        gain = 0.5 * xp.maximum(gradient @ ascent, 0.01 * gradient @ gradient)
        full = xp.minimum(1, MAX_MOVE / xp.abs(preconditioner @ ascent).max())
        return search._replace(
            point=new._replace(usable=new.usable & finite),
            position=position,
            direction=-ascent,
            steps=xp.asarray([0, full, np.inf], full.dtype),
            gain=gain,
            memory=memory,
            trials=np.int32(0),  # type: ignore[arg-type]
            running=finite & new.usable & (gain > tolerance + _rounding(new.value)),
        )

    def rejected() -> _Search:
        """Lengthen the step, or shorten it to the minimum of a parabola."""
        low, high = xp.where(lower, step, short), xp.where(lower, long, step)
        parabola = -0.5 * slope * step / (new.value - old.value - slope * step)
        share = xp.where(low > 0, 0.5, xp.clip(xp.nan_to_num(parabola), 0.1, 0.5))
        trial = xp.where(xp.isinf(high), xp.minimum(4 * step, longest), low + share * (high - low))
        trials = search.trials + 1
        steps = xp.stack([low, trial, high])
        return search._replace(steps=steps, trials=trials, running=trials < MAX_TRIALS)

    accept = first | (lower & enough)
    after, evaluations = branch(accept, accepted, rejected), search.evaluations + 1
    running = after.running & (evaluations < MAX_EVALUATIONS)
    return after._replace(evaluations=evaluations, running=running), accept


def _direction(
    memory: _Memory, gradient: Float[Array, " p"], position: Float[Array, " p"], remember: Any
) -> tuple[Float[Array, " p"], _Memory]:
    """The L-BFGS estimate of the inverse Hessian times the gradient, and the new memory."""
    xp, p = array_module(gradient, position), len(gradient)
    spare = np.zeros(len(memory.params) - p, gradient.dtype)
    gradient, position = (xp.concatenate([vector, spare]) for vector in (gradient, position))
    ascent, memory = _lbfgs(memory, gradient, position, remember)
    return host(ascent)[:p], host(memory)


@program
def _lbfgs(
    memory: _Memory, gradient: Array, position: Array, remember: Bool[Array, ""]
) -> tuple[Array, _Memory]:
    import optax  # imported late: it would be a fifth of our own import

    params = jnp.where(remember, memory.params, position)
    updates = jnp.where(remember, memory.updates, gradient)
    state = optax.ScaleByLBFGSState(**memory._replace(params=params, updates=updates)._asdict())
    lbfgs = optax.scale_by_lbfgs(MEMORY, scale_init_precond=False)
    ascent, state = lbfgs.update(gradient, state, position)
    return ascent, _Memory(**state._asdict())
