"""Quasi-Newton minimisation of a smooth function of a few variables, with its Hessian.

The directions are those of optax's L-BFGS, in coordinates whitened by a Hessian. The line search
is a weak Wolfe bisection that asks for one evaluation a step. optax's own line searches trace the
objective into themselves, which would compile a likelihood several times over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import host, select, when, while_loop
from jaxsv.backend.programs import program

MAX_ROUNDS = 5
MAX_EVALUATIONS = 80  # in one round
MAX_TRIALS = 12  # in one line search
MAX_MOVE = 1.5  # of any coordinate, in one step
FLAT = 1e-2  # a curvature below this is no information


def _lbfgs() -> Any:
    import optax  # imported late: it would be a fifth of our own import

    return optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)


class Point(NamedTuple):
    """The objective at `x`."""

    x: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    usable: Bool[Array, ""]  # false where the objective knows that it is inaccurate


# The objective keeps notes, such as a warm start, and gets those of the last accepted point back.
# (x, notes, whether x is within a difference step of that point) -> (point, notes)
Objective = Callable[[Array, Any, bool], tuple[Point, Any]]


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    point: Point
    hessian: Float[Array, "p p"]
    converged: Bool[Array, ""]


def unstarted(x: Float[Array, " p"]) -> Minimum:
    """A starting point without a Hessian."""
    p, dtype = len(x), x.dtype
    point = Point(x, np.full((), np.inf, dtype), np.zeros(p, dtype), np.True_)  # type: ignore[arg-type]
    return Minimum(point, np.full((p, p), np.nan, dtype), np.False_)  # type: ignore[arg-type]


def minimize(
    objective: Objective, start: Minimum, notes: Any, free: Bool[Array, " p"], tolerance: float
) -> tuple[Minimum, Any]:
    """Minimise over the `free` coordinates, from the point and the Hessian of `start`.

    Each round searches, then measures the Hessian. It has converged when the value is finite and a
    Newton step would gain about `tolerance` at most. It gives up at a point that is not usable.
    """

    def probe(state: tuple[_Search, Any]) -> tuple[_Search, Any]:
        search, notes = state
        point, fresh = objective(search.trial, notes, False)
        search, accepted = _advance(search, point, tolerance)
        return search, when(host(accepted), lambda _: fresh, notes)

    def climb(state: tuple[Minimum, Any, Any, Any]) -> tuple[Minimum, Any, Any, Any]:
        last, notes, rounds, _ = state
        search = _begin(last, free)
        search = when(rounds > 0, lambda s: _advance(s, last.point, tolerance)[0], search)
        search, notes = while_loop(lambda state: state[0].running, probe, (search, notes))
        point = search.point
        hessian = when(
            point.usable, lambda _: _hessian(objective, point, notes, free), last.hessian
        )
        found, hopeful = _judge(last, point, hessian, free, tolerance)
        return found, notes, rounds + 1, host(hopeful) & (rounds + 1 < MAX_ROUNDS)

    return while_loop(lambda state: state[3], climb, (start, notes, np.int32(0), np.True_))[:2]


def finish(found: Minimum, free: Bool[Array, " p"]) -> Point:
    """Take one more Newton step from a converged point, on trust, along the directions that curve.

    So close to the minimum the quadratic is as good as an evaluation, and the error is squared.
    """
    point = found.point
    values, vectors = jnp.linalg.eigh(jnp.where(free & free[:, None], found.hessian, 0))
    move = free * (vectors @ jnp.where(values > 1, -(point.gradient @ vectors) / values, 0))
    move = jnp.where(found.converged, move, 0)
    value = point.value + jnp.where(found.converged, 0.5 * point.gradient @ move, 0)
    return point._replace(x=point.x + move, value=value)


def _rounding(value: Array) -> Array:
    return jnp.finfo(value.dtype).eps * jnp.abs(value)


def _whitener(hessian: Float[Array, "p p"], free: Bool[Array, " p"]) -> Float[Array, "p p"]:
    """A with A A' = |H|^-1 on the free coordinates, and zero on the others."""
    identity = jnp.eye(len(free), dtype=hessian.dtype)
    values, vectors = jnp.linalg.eigh(jnp.where(free & free[:, None], hessian, identity))
    return free[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), FLAT))


@program
def _judge(
    last: Minimum, point: Point, hessian: Array, free: Array, tolerance: float
) -> tuple[Minimum, Array]:
    gain = 0.5 * jnp.sum((point.gradient @ _whitener(hessian, free)) ** 2)
    converged = point.usable & (gain < 3 * (tolerance + _rounding(point.value)))
    moved = jnp.any(point.x != last.point.x) | jnp.isnan(last.hessian).any()
    hopeful = ~converged & point.usable & jnp.isfinite(gain) & moved
    return Minimum(point, hessian, converged), hopeful


class _Search(NamedTuple):
    point: Point  # the last one accepted
    trial: Float[Array, " p"]
    whitener: Float[Array, "p p"]
    position: Float[Array, " p"]  # of `point`, whitened
    direction: Float[Array, " p"]  # whitened
    steps: Float[Array, " 3"]  # too short, on trial, too long
    memory: Any  # of L-BFGS
    trials: Int[Array, ""]
    evaluations: Int[Array, ""]
    running: Bool[Array, ""]


@program
def _begin(start: Minimum, free: Bool[Array, " p"]) -> _Search:
    """The first trial is the start itself. Without a Hessian the search ends there."""
    x, count = start.point.x, jnp.int32(0)
    zero = jnp.zeros_like(x)
    whitener, memory = _whitener(start.hessian, free), _lbfgs().init(zero)
    memory = memory._replace(weights_memory=memory.weights_memory.astype(x.dtype))
    steps = jnp.zeros(3, x.dtype)
    return _Search(start.point, x, whitener, zero, zero, steps, memory, count, count, jnp.bool_(1))


@program
def _advance(search: _Search, new: Point, tolerance: float) -> tuple[_Search, Bool[Array, ""]]:
    """Take in the objective at the trial point. Return the next search, and whether it moved."""
    old, whitener = search.point, search.whitener
    short, step, long = search.steps
    move = whitener @ search.direction
    slope, new_slope = old.gradient @ move, new.gradient @ move
    longest = MAX_MOVE / jnp.max(jnp.abs(move))
    finite = jnp.isfinite(new.value) & jnp.isfinite(new.gradient).all()
    slack = 0.1 * tolerance + 10 * _rounding(old.value)
    lower = finite & (new.value <= old.value + 1e-4 * step * slope + slack)
    flatter = new_slope >= 0.9 * slope
    enough = flatter | (step >= 0.99 * longest) | (search.trials >= MAX_TRIALS // 2)
    first = search.evaluations == 0

    # Accept: turn to a new direction. A step without positive curvature adds nothing to the memory.
    position, gradient = search.position + step * search.direction, new.gradient @ whitener
    position = jnp.where(first, 0, position)
    forgetful = search.memory._replace(params=position, updates=gradient)
    ascent, memory = _lbfgs().update(gradient, select(flatter, search.memory, forgetful), position)
    gain = 0.5 * jnp.maximum(gradient @ ascent, 0.01 * gradient @ gradient)
    full = jnp.minimum(1, MAX_MOVE / jnp.max(jnp.abs(whitener @ ascent)))
    accepted = search._replace(
        point=new._replace(usable=new.usable & finite),
        position=position,
        direction=-ascent,
        steps=jnp.stack([0, full, jnp.inf]),
        memory=memory,
        trials=jnp.int32(0),
        running=finite & new.usable & (gain > tolerance + _rounding(new.value)),
    )

    # Reject: lengthen the step, or shorten it to the minimum of a parabola.
    short, long = jnp.where(lower, step, short), jnp.where(lower, long, step)
    parabola = -0.5 * slope * step / (new.value - old.value - slope * step)
    share = jnp.where(short > 0, 0.5, jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5))
    step = jnp.where(
        jnp.isinf(long), jnp.minimum(4 * step, longest), short + share * (long - short)
    )
    rejected = search._replace(
        steps=jnp.stack([short, step, long]),
        trials=search.trials + 1,
        running=search.trials + 1 < MAX_TRIALS,
    )

    accept = first | (lower & enough)
    after = select(accept, accepted, rejected)
    return after._replace(
        trial=after.point.x + after.steps[1] * (whitener @ after.direction),
        evaluations=search.evaluations + 1,
        running=after.running & (search.evaluations + 1 < MAX_EVALUATIONS),
    ), accept


def _hessian(objective: Objective, point: Point, notes: Any, free: Array) -> Float[Array, "p p"]:
    """Forward differences of the gradient, which reuse its compiled program."""
    p, dtype, flags = len(point.x), point.x.dtype, host(free)
    step = dtype.type(2 * np.finfo(dtype).eps ** (1 / 3))

    def row(state: tuple[Any, Any]) -> tuple[Any, Any]:
        i, hessian = state

        def measure(hessian: Array) -> Array:
            near, _ = objective(_nudge(point.x, i, step), notes, True)
            return _record(hessian, i, near.gradient, point.gradient, step)

        return i + 1, when(flags[i], measure, hessian)

    zeros: Any = np.zeros((p, p), dtype)
    return while_loop(lambda state: state[0] < p, row, (np.int32(0), zeros))[1]


@program
def _nudge(x: Array, i: Array, step: Array) -> Array:
    return x + step * (jnp.arange(len(x)) == i)


@program
def _record(hessian: Array, i: Array, near: Array, here: Array, step: Array) -> Array:
    """Add half of one measured row, and half as a column, so that the total is symmetric."""
    half = (jnp.arange(len(here)) == i)[:, None] * (near - here) / (2 * step)
    return hessian + half + half.T
