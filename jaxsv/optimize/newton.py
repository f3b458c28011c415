"""Newton's method within box constraints, for an objective that supplies its own Hessian.

With the gradient g, and the eigenvalues l[i] and eigenvectors v[i] of the Hessian, the step is

    d = sum over i of v[i] clip(-v[i]'g / |l[i]|, -radius, radius).

The absolute values, which are raised to at least `FLAT`, make it a descent direction also where the
Hessian is indefinite or singular. Coordinates that press against a bound are held there, and the
step is cut at the first bound in its way. The trust radius doubles after an accepted step, up to
`MAX_RADIUS`, and falls to 0.3 of the length of a rejected one. The search ends when the gain of a
full step, sum (v[i]'g)^2 / (2 |l[i]|), is negligible.

optax has no method that uses a given Hessian, or that ends exactly on a bound, as GARCH estimates
often do. On concrete values the steps are computed in NumPy, so only the objective is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import array_module, host, is_traced, while_loop
from jaxsv.core.types import Scalar
from jaxsv.numerics.eigen import eigen
from jaxsv.optimize.base import FLAT, Aux, Flag, Mask, Matrix, Minimum, Point, Vector

MAX_RADIUS, MIN_RADIUS = 1.0, 1e-7
STALLED_RADIUS = 1e-5  # a search whose trust radius has fallen below this can move in no direction


class Quadratic(NamedTuple):
    """The objective at `x`, with its first two derivatives."""

    x: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix


# (x, the `aux` of the last accepted point) -> (the objective at x, its `aux`)
Objective = Callable[[Vector, Aux], tuple[Quadratic, Aux]]


class Box(NamedTuple):
    """Which coordinates may move, and their bounds, which may be infinite."""

    free: Mask
    low: Float[np.ndarray, " p"]
    high: Float[np.ndarray, " p"]


class Tolerances(NamedTuple):
    """When a search ends. The first three are gains of a full Newton step.

    Attributes:
        target: the search stops below this gain.
        acceptable: a search that can get no further, as at a kink, has converged below this gain.
        trusted: below this gain, a step is accepted even if a noisy objective rises by that much.
        max_evaluations: the search gives up after this many.
    """

    target: float
    acceptable: float
    trusted: float = 0.0
    max_evaluations: int = 100


class State(NamedTuple, Generic[Aux]):
    """A search in progress, or at its end."""

    best: Quadratic  # the last accepted point
    aux: Aux  # the objective's, at that point
    trial: Vector  # the next point to evaluate
    radius: Scalar
    gain: Scalar
    evaluations: Int[Array, ""]
    running: Flag
    converged: Flag

    @property
    def minimum(self) -> Minimum:
        """The last accepted point, as the result type of every minimiser."""
        xp, (x, value, gradient, hessian) = array_module(self.best), self.best
        point = Point(x, value, gradient, xp.asarray(True), xp.zeros_like(value))
        return Minimum(point, hessian, self.converged)


def minimize(
    objective: Objective[Aux], x: Vector, aux: Aux, box: Box, tolerances: Tolerances
) -> tuple[Minimum, Aux]:
    """Minimise from x. Return the minimum, and the objective's `aux` there."""
    final = iterate(objective, x, aux, box, tolerances)
    return final.minimum, final.aux


def iterate(
    objective: Objective[Aux], x: Vector, aux: Aux, box: Box, tolerances: Tolerances
) -> State[Aux]:
    """As `minimize`, but return the whole final state."""
    box = box._replace(free=host(box.free))

    def step(state: State[Aux]) -> State[Aux]:
        return _advance(state, *host(objective(state.trial, state.aux)), box, tolerances)

    return while_loop(lambda state: state.running, step, _initial_state(host(x), aux))


def minimize_with_cusps(
    objective: Objective[None],
    x: Vector,
    smooth: Bool[np.ndarray, " p"],
    box: Box,
    tolerances: Tolerances,
) -> Minimum:
    """Minimise a function that may have cusps in the coordinates that are not `smooth`.

    Newton's method stalls at a cusp that is a local minimum. A second search then moves only the
    smooth coordinates, and the gradient and Hessian of the others are reported as zero. Both
    searches share one `lax` loop, so that the objective is compiled once.
    """

    def search(carry: tuple[State, Array]) -> tuple[State, Array]:
        last, searches = carry
        free = box.free & (smooth | (searches == 0))
        state = iterate(objective, last.best.x, None, box._replace(free=free), tolerances)
        return state, searches + 1

    def is_unfinished(carry: tuple[State, Array]) -> Flag:
        last, searches = carry
        stalled = ~last.converged & (last.radius < STALLED_RADIUS)
        return (searches == 0) | ((searches == 1) & stalled)

    first = _initial_state(x, None), jnp.int32(0)
    final, searches = jax.lax.while_loop(is_unfinished, search, first)
    kept = smooth | (searches == 1)
    best = final.best._replace(
        gradient=jnp.where(kept, final.best.gradient, 0),
        hessian=jnp.where(kept & kept[:, None], final.best.hessian, 0),
    )
    return final._replace(best=best).minimum


def _initial_state(x: Vector, aux: Aux) -> State[Aux]:
    """Return a search that has evaluated nothing, and will try x first."""
    zero: Any = np.zeros((), x.dtype)
    square: Any = np.zeros((len(x), len(x)), x.dtype)
    unknown = Quadratic(x, zero + np.inf, square[0], square)
    return State._make(
        [unknown, aux, x, zero + MAX_RADIUS, zero + np.inf, np.int32(0), np.True_, np.False_]
    )


@np.errstate(all="ignore")
def _advance(
    state: State[Aux], new: Quadratic, aux: Aux, box: Box, tolerances: Tolerances
) -> State[Aux]:
    """Accept or reject the trial point, and choose the next one."""
    xp = array_module(state, new, aux, box, tolerances)
    finite = xp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
    rounding = 10 * np.finfo(new.value.dtype).eps * xp.abs(new.value)
    slack = rounding + (state.gain < tolerances.trusted) * tolerances.trusted
    accept = finite & (new.value <= state.best.value + slack)
    length = xp.abs(state.trial - state.best.x).max()
    radius = xp.where(accept, xp.minimum(2 * state.radius, MAX_RADIUS), 0.3 * length)
    best, aux = jax.tree.map(partial(xp.where, accept), (new, aux), (state.best, state.aux))
    trial, gain = _step(best, radius, box)
    gain = xp.where(xp.isfinite(best.value), gain, np.inf)
    evaluations = state.evaluations + 1
    running = (gain > tolerances.target + rounding * accept) & (radius > MIN_RADIUS)
    running &= evaluations < tolerances.max_evaluations
    converged = gain < tolerances.acceptable + xp.where(accept, rounding, 0)
    return State(best, aux, trial, radius, gain, evaluations, running, converged)


def _step(at: Quadratic, radius: Scalar, box: Box) -> tuple[Vector, Scalar]:
    """Return the next trial point, and the gain of a full Newton step."""
    xp = array_module(at, radius, box)
    at_low, at_high = at.x <= box.low, at.x >= box.high

    def blocked(move: Vector) -> Mask:
        return (at_low & (move < 0)) | (at_high & (move > 0))

    def newton(moving: Mask) -> tuple[Vector, Scalar]:
        values, vectors = eigen(at.hessian, moving)
        slopes, values = (at.gradient * moving) @ vectors, xp.maximum(xp.abs(values), FLAT)
        move = vectors @ xp.clip(-slopes / values, -radius, radius)
        return move * moving, xp.sum(slopes**2 / values) / 2

    moving = box.free & ~blocked(-at.gradient)
    move, gain = newton(moving)
    if is_traced(move) or blocked(move).any():
        move = newton(moving & ~blocked(move))[0]
    move = xp.where(blocked(move), 0, move)
    bound = xp.where(move < 0, box.low, box.high).astype(move.dtype)
    room = xp.where(move == 0, np.inf, (bound - at.x) / move)
    share = xp.minimum(room.min(), 1)
    return xp.where(room <= share, bound, at.x + share * move), gain
