"""Minimisation of a noisy negative log-likelihood by response surfaces (Box and Wilson, 1951).

A round evaluates the objective on a design: at a centre, and at pairs of opposite points
`centre + axes @ u` on two spheres in u. It regresses the values on

    a + g'u + u'Hu / 2 + (c'u) |u|^2 / p.

The cubic terms keep skewness from being mistaken for a slope. The axes should be a given fraction
of a standard error long, so that H is a multiple of the identity. If the quadratic's minimum is far
from the centre, or H shows that the axes have the wrong lengths, the design is moved and rescaled.
Otherwise further rounds are pooled, each with the spheres rotated at random, until H is precise.
Every evaluation has its own key, so the regression's residuals measure that precision.

A round takes about 4 p^2 evaluations for p coordinates. optax has no method without gradients.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import host, select, when, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.types import Scalar
from jaxsv.optimize.base import MAX_MOVE, Flag, Mask, Matrix, Minimum, Vector, stationary_point

MAX_ROUNDS = 40
MAX_POOLED = 10  # rounds on one design
NEAR = 0.1  # the centre stays if the minimum is less than this times the target curvature below it
PRECISE, USABLE = 0.12, 0.25  # relative standard errors of a curvature
MAX_NOISE = 1.5  # if one value has a larger standard error, its bias cannot be corrected
LONGEST_AXIS = 0.5
DEFAULT_AXIS = 0.1  # the length of an axis along which the curvature is not known
CENTRES = 4  # evaluations at the centre in each round
TRIALS = 5  # evaluations along a step that leaves the design

Points = Float[Array, "n p"]
Measurements = Float[Array, "n 2"]  # for each point, the value and its standard error
# (points, which of them to evaluate, key) -> measurements
Objective = Callable[[Points, Bool[Array, " n"], PRNGKeyArray], Measurements]


class _Pool(NamedTuple):
    """A design, and the sums over the rounds that were made on it."""

    centre: Vector
    axes: Matrix  # symmetric, and zero for a fixed coordinate
    base: Scalar  # the first value at the centre, which is subtracted from all the values
    products: Float[Array, "terms+1 terms+1"]  # the cross products of the regressors and the value
    error: Scalar  # the standard error of one value at the centre
    rounds: Int[Array, ""]


class _State(NamedTuple):
    pool: _Pool
    minimum: Minimum
    curved: Flag
    rounds: Int[Array, ""]
    running: Flag


def minimize(
    objective: Objective, start: Minimum, free: Mask, key: PRNGKeyArray
) -> tuple[Minimum, Flag]:
    """Minimise over the `free` coordinates. The Hessian of `start` is a guess, or NaN.

    Returns:
        The minimum, and whether the objective clearly curves upwards in every direction there. The
        Hessian is zero in directions where noise hides the curvature, and the point is not `usable`
        if there is too much noise.
    """

    def one_round(state: _State) -> _State:
        u, points, wanted, (design_key, line_key) = _design(state, free, key)
        state, trials, far = _review(state, u, wanted, objective(points, wanted, design_key), free)

        def search_line(state: _State) -> _State:
            every: Any = np.ones(TRIALS, bool)
            return _move_to_lowest(state, trials, objective(trials, every, line_key))

        return when(host(far), search_line, state)

    first = _initial_state(start.point.x, start.hessian, free)
    final = while_loop(lambda state: state.running, one_round, first)
    return final.minimum, final.curved


def axes_of(covariance: Matrix, free: Mask) -> Matrix:
    """Return a covariance's symmetric square root, cut to `LONGEST_AXIS`, and zero where fixed."""
    values, vectors = jnp.linalg.eigh(covariance)
    root = (vectors * jnp.sqrt(jnp.clip(values, 0, LONGEST_AXIS**2))) @ vectors.T
    return jnp.where(free & free[:, None], root, 0)


def _target_curvature(error: Scalar) -> Scalar:
    """Return the squared length of an axis in standard errors. Noisier values need longer axes."""
    return jnp.clip(1.5 * error, 0.1, 1.2)


def _regressors(u: Points) -> Float[Array, "n terms"]:
    """Return the regressors for the value, the gradient, the skewness and the upper Hessian."""
    i, j = np.triu_indices(u.shape[1])
    squares = u[:, i] * u[:, j] * (1 - (i == j) / 2).astype(u.dtype)
    cubes = u * (u**2).mean(1)[:, None]
    return jnp.hstack([jnp.ones_like(u[:, :1]), u, cubes, squares])


def _empty_pool(centre: Vector, axes: Matrix) -> _Pool:
    size, zero = _regressors(centre[None]).shape[1] + 1, jnp.zeros((), centre.dtype)
    return _Pool(centre, axes, zero, jnp.zeros((size, size), centre.dtype), zero, jnp.int32(0))


@program
def _initial_state(x: Vector, hessian: Matrix, free: Mask) -> _State:
    unit, no = jnp.eye(len(x), dtype=x.dtype), jnp.bool_(False)
    values, vectors = jnp.linalg.eigh(jnp.where(free & free[:, None], hessian, unit))
    guess = (vectors * (0.5 / jnp.maximum(jnp.abs(values), 1))) @ vectors.T
    axes = axes_of(jnp.where(jnp.isfinite(guess).all(), guess, DEFAULT_AXIS**2 * unit), free)
    unknown = Minimum(stationary_point(x, jnp.nan * x[0], no), jnp.nan * unit, no)
    return _State(_empty_pool(x, axes), unknown, no, jnp.int32(0), ~no)


def _pattern(p: int) -> Float[np.ndarray, "n p"]:
    """Return the centres, then points along each axis and each diagonal, at two radii."""
    unit, pairs = np.eye(p), itertools.combinations(range(p), 2)
    half = [*unit, *((unit[i] + s * unit[j]) / np.sqrt(2) for i, j in pairs for s in (1, -1))]
    return np.vstack([np.zeros((CENTRES, p)), *(r * np.array(half) for r in (1, -1, 0.5, -0.5))])


@program
def _design(
    state: _State, free: Mask, key: PRNGKeyArray
) -> tuple[Points, Points, Bool[Array, " n"], list[PRNGKeyArray]]:
    """Return the next round's u, its points, which of them move no fixed coordinate, and keys."""
    pool, p = state.pool, len(free)
    rotation_key, *keys = jax.random.split(jax.random.fold_in(key, state.rounds), 3)
    normals = jax.random.normal(rotation_key, (p, p), pool.centre.dtype)
    rotation = jnp.linalg.qr(jnp.where(free & free[:, None], normals, jnp.diag(~free)))[0]
    pattern = jnp.asarray(_pattern(p), rotation.dtype)
    u = jnp.sqrt(free.sum(dtype=rotation.dtype)) * pattern @ rotation.T * free
    return u, pool.centre + u @ pool.axes, ((pattern == 0) | free).all(1), keys


def _add_round(pool: _Pool, u: Points, wanted: Bool[Array, " n"], measured: Measurements) -> _Pool:
    value, error = measured[:CENTRES].mean(0)
    base, rounds = jnp.where(pool.rounds == 0, value, pool.base), pool.rounds + 1
    table = jnp.where(wanted[:, None], jnp.hstack([_regressors(u), measured[:, :1] - base]), 0)
    products = pool.products + jnp.matmul(table.T, table, precision="highest")
    error = (pool.error * pool.rounds + error) / rounds
    return _Pool(pool.centre, pool.axes, base, products, error, rounds)


def _regress(pool: _Pool) -> tuple[Scalar, Vector, Matrix, Scalar, Scalar]:
    """Return the value, gradient and Hessian in u, and the largest errors of the last two."""
    p, gram, moment = len(pool.centre), pool.products[:-1, :-1], pool.products[-1, :-1]
    used = jnp.diag(gram) > 0
    inverse = jnp.linalg.inv(gram + jnp.diag(~used))
    fitted = inverse @ moment
    residual = jnp.maximum(pool.products[-1, -1] - fitted @ moment, 0) / (gram[0, 0] - used.sum())
    errors = used * jnp.sqrt(residual * jnp.diag(inverse))
    upper = jnp.zeros_like(pool.axes).at[np.triu_indices(p)].set(fitted[2 * p + 1 :])
    hessian = upper + jnp.triu(upper, 1).T
    noise = errors[1 : p + 1].max(), errors[2 * p + 1 :].max()
    return pool.base + fitted[0], fitted[1 : p + 1], hessian, *noise


@program
def _review(
    state: _State, u: Points, wanted: Bool[Array, " n"], measured: Measurements, free: Mask
) -> tuple[_State, Float[Array, "TRIALS p"], Flag]:
    """Fit the surface after a round, and choose the next design.

    Returns:
        The next state, trial points along the Newton step, and whether that step goes so far
        beyond the design that the trial points must be evaluated.
    """
    pool = _add_round(state.pool, u, wanted, measured)
    value, gradient, hessian, slope_noise, noise = _regress(pool)
    target, axes = _target_curvature(pool.error), pool.axes
    radius, fixed = jnp.sqrt(free.sum(dtype=value.dtype)), jnp.diag(~free)
    curvatures, directions = jnp.linalg.eigh(hessian + target * fixed)
    slopes, moves, to_u = gradient @ directions, axes @ directions, jnp.linalg.inv(axes + fixed)

    # The Newton step. It leads away from a saddle, and is short where noise hides the curvature.
    floor = jnp.maximum(2 * noise, 0.01 * target)
    safe, saddle = jnp.maximum(jnp.abs(curvatures), floor), curvatures < -2 * floor
    steps = -jnp.where(saddle, jnp.copysign(jnp.maximum(jnp.abs(slopes), safe), slopes), slopes)
    steps /= safe
    near = jnp.sum((slopes**2 - 3 * slope_noise**2) / safe) / 2 < NEAR * target

    # The axes that would give every curvature the target value. Differences within the noise are
    # ignored. The search has converged if these axes are close to the present ones.
    shrunk = curvatures - jnp.clip(curvatures - target, -2 * noise, 2 * noise)
    shrunk = jnp.clip(jnp.abs(shrunk), target / 4, 100 * target)
    new_axes = axes_of((moves * (target / shrunk)) @ moves.T, free)
    ratios = jnp.linalg.eigvalsh(to_u @ (new_axes @ new_axes + fixed) @ to_u)
    converged = near & ~saddle.any() & (ratios[0] > 0.5) & (ratios[-1] < 2)

    # The estimate is the end of the step, cut to the radius of the design.
    length, move = jnp.linalg.norm(steps), moves @ steps
    inside = jnp.minimum(1, jnp.where(length > 0, radius / length, 1))
    x, curved, to_x = pool.centre + inside * move, curvatures > floor, to_u @ directions
    fitted_value = value + inside * steps @ (slopes + inside * curvatures * steps / 2)
    quiet = pool.error < MAX_NOISE
    minimum = Minimum(
        stationary_point(x, fitted_value, usable=quiet & (noise < USABLE * target)),
        jnp.where(free & free[:, None], (to_x * curvatures * curved) @ to_x.T, 0),
        converged,
    )
    done = converged & ((noise < PRECISE * target) | (pool.rounds >= MAX_POOLED) | ~quiet)
    far = ~converged & (length > 1.5 * radius)
    next_pool = select(converged, pool, _empty_pool(jnp.where(far, pool.centre, x), new_axes))

    # A value that is not finite halves the design, or ends the search if it is at the centre.
    failed, centre_failed = ~jnp.isfinite(value), ~jnp.isfinite(pool.base)
    at_centre = state.minimum.point._replace(x=pool.centre, value=pool.base)
    stuck = Minimum(at_centre, state.minimum.hessian, jnp.bool_(False))
    next_pool, minimum, all_curved = select(
        failed,
        (_empty_pool(pool.centre, axes / 2), stuck, state.curved),
        (next_pool, minimum, curved.all()),
    )
    running = ~done & ~centre_failed & (state.rounds + 1 < MAX_ROUNDS)
    next_pool = next_pool._replace(base=pool.base)
    after = _State(next_pool, minimum, all_curved, state.rounds + 1, running)
    longest = jnp.minimum(2, MAX_MOVE / jnp.abs(move).max())
    shares = jnp.geomspace(jnp.minimum(inside, longest), longest, TRIALS, dtype=value.dtype)
    return after, pool.centre + shares[:, None] * move, far & running & ~failed


@program
def _move_to_lowest(state: _State, trials: Points, measured: Measurements) -> _State:
    """Move the centre to the lowest trial point, or halve the axes if that is clearly higher."""
    values = jnp.where(jnp.isnan(measured[:, 0]), jnp.inf, measured[:, 0])
    pool, best = state.pool, jnp.argmin(values)
    moved, shrunk = pool._replace(centre=trials[best]), pool._replace(axes=pool.axes / 2)
    lower = values[best] < pool.base + 2 * measured[best, 1]
    return state._replace(pool=select(lower, moved, shrunk))
