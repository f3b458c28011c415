"""Newton's method within a box, for an objective that comes with its curvature.

A step treats each eigenvector of the curvature apart: it divides by the eigenvalue's size, goes no
further than a trust radius, and ends at the first bound in its way. The steps are NumPy on
concrete values, so only the objective is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import array_module, host, is_traced, while_loop
from jaxsv.numerics.eigen import eigen
from jaxsv.optimize.quasi_newton import FLAT

MAX_EVALUATIONS = 100
LONGEST, SHORTEST = 1.0, 1e-7  # trust radii


class Local(NamedTuple):
    """The objective about `z`, and whatever else its caller wants back."""

    z: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    extra: Any = None


class Rules(NamedTuple):
    """The box, and three gains: each is the fall that a full Newton step promises."""

    free: Bool[Array, " p"]
    low: Float[Any, " p"]
    high: Float[Any, " p"]
    tolerance: float  # the search ends below it
    enough: float  # it counts as converged below this, if it can get no further, as at a kink
    trusted: float = 0.0  # below this a step is taken even if a noisy objective rises
    evaluations: int = MAX_EVALUATIONS


class Descent(NamedTuple):
    """A search, and the last point that it accepted."""

    best: Local
    trial: Float[Array, " p"]
    radius: Float[Array, ""]
    gain: Float[Array, ""]
    evaluations: Int[Array, ""]
    running: Bool[Array, ""]
    converged: Bool[Array, ""]


def unbegun(z: Float[Array, " p"], extra: Any) -> Descent:
    """A search that has evaluated nothing, and will try z first."""
    zero: Any = np.zeros((), z.dtype)
    square: Any = np.zeros((len(z), len(z)), z.dtype)
    nowhere = Local(z, zero + np.inf, square[0], square, extra)
    flags: Any = np.int32(0), np.True_, np.False_
    return Descent(nowhere, z, zero + LONGEST, zero + np.inf, *flags)


def descend(
    local: Callable[[Array, Any], Local], z: Float[Array, " p"], extra: Any, rules: Rules
) -> Descent:
    """Minimise from z. `local` also gets the `extra` of the last accepted point."""

    def step(search: Descent) -> Descent:
        return _advance(search, host(local(search.trial, search.best.extra)), rules)

    rules = rules._replace(free=host(rules.free))
    return while_loop(lambda search: search.running, step, unbegun(host(z), extra))


@np.errstate(all="ignore")
def _advance(search: Descent, new: Local, rules: Rules) -> Descent:
    """Accept or reject the objective at the trial point, and choose the next trial."""
    xp = array_module(search, new, rules)
    finite = xp.isfinite(new.value + new.gradient.sum() + new.curvature.sum())
    rounding = 10 * np.finfo(new.value.dtype).eps * xp.abs(new.value)
    slack = rounding + (search.gain < rules.trusted) * rules.trusted
    accept = finite & (new.value <= search.best.value + slack)
    length = xp.abs(search.trial - search.best.z).max()
    radius = xp.where(accept, xp.minimum(2 * search.radius, LONGEST), 0.3 * length)
    best = jax.tree.map(partial(xp.where, accept), new, search.best)
    trial, gain = _step(best, radius, rules)
    gain = xp.where(xp.isfinite(best.value), gain, np.inf)
    count = search.evaluations + 1
    running = (gain > rules.tolerance + rounding * accept) & (radius > SHORTEST)
    converged = gain < rules.enough + xp.where(accept, rounding, 0)
    return Descent(
        best, trial, radius, gain, count, running & (count < rules.evaluations), converged
    )


def _step(at: Local, radius: Array, rules: Rules) -> tuple[Array, Array]:
    """The next trial, and the gain."""
    xp = array_module(at, radius, rules)
    lowest, highest = at.z <= rules.low, at.z >= rules.high

    def blocked(move: Array) -> Array:
        return (lowest & (move < 0)) | (highest & (move > 0))

    def newton(moving: Array) -> tuple[Array, Array]:
        values, vectors = eigen(at.curvature, moving)
        slopes, values = (at.gradient * moving) @ vectors, xp.maximum(xp.abs(values), FLAT)
        move = vectors @ xp.clip(-slopes / values, -radius, radius)
        return move * moving, xp.sum(slopes**2 / values) / 2

    moving = rules.free & ~blocked(-at.gradient)
    move, gain = newton(moving)
    if is_traced(move) or blocked(move).any():
        move = newton(moving & ~blocked(move))[0]
    move = xp.where(blocked(move), 0, move)
    end = xp.where(move < 0, rules.low, rules.high).astype(move.dtype)
    room = xp.where(move == 0, np.inf, (end - at.z) / move)
    share = xp.minimum(room.min(), 1)
    return xp.where(room <= share, end, at.z + share * move), gain
