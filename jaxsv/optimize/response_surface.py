"""Minimisation of a noisy negative log-likelihood by quadratic response surfaces.

A round evaluates it at a centre and at opposite points of two spheres, `centre + axes @ u`, and
regresses the values on a quadratic in u. Terms u |u|^2 keep a skew from passing for a slope. If the
quadratic's minimum is far off, or its curvature shows that the axes are not the right fraction of a
standard error, the design moves. Otherwise more rounds are pooled, each with the spheres turned at
random, until the curvature is precise. Every evaluation has its own key, so the residuals measure
that precision.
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
from jaxsv.optimize.quasi_newton import MAX_MOVE

MAX_ROUNDS = 40
MAX_POOLED = 10
NEAR = 0.1  # the centre stays if the minimum is less than this, times the spread, below it
PRECISE, USABLE = 0.12, 0.25  # relative standard errors of a curvature
NOISIEST = 1.5  # beyond this error of one value, its bias cannot be corrected
WIDEST, UNKNOWN = 0.5, 0.1  # the longest axis, and the length of one with no known curvature
CENTRES = 4  # evaluations there, in each round
TRIALS = 5  # along a step that leaves the design

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]
# (points, which of them to evaluate, key) -> a row of (value, standard error) for each
Objective = Callable[[Float[Array, "n p"], Bool[Array, " n"], PRNGKeyArray], Float[Array, "n 2"]]


class Found(NamedTuple):
    """Where a minimisation ended. The Hessian is zero where noise hides the curvature."""

    x: Vector
    value: Scalar
    hessian: Matrix
    settled: Bool[Array, ""]
    precise: Bool[Array, ""]
    firm: Bool[Array, ""]  # whether it curves in every direction


class _Pool(NamedTuple):
    """A design, and the sums of the rounds made on it."""

    centre: Vector
    axes: Matrix  # symmetric, and zero for a fixed coordinate
    base: Scalar  # is subtracted from the values
    products: Float[Array, "terms+1 terms+1"]  # of the regressors and the value
    error: Scalar  # of one value at the centre
    rounds: Int[Array, ""]


class _Search(NamedTuple):
    pool: _Pool
    found: Found
    rounds: Int[Array, ""]
    running: Bool[Array, ""]


def minimize(
    objective: Objective, x: Vector, hessian: Matrix, free: Bool[Array, " p"], key: PRNGKeyArray
) -> Found:
    """Minimise over the `free` coordinates, from x. `hessian` is a guess, or NaN."""

    def one_round(search: _Search) -> _Search:
        u, points, wanted, keys = _design(search, free, key)
        rows = objective(points, wanted, keys[0])
        search, trials, far = _review(search, u, wanted, rows, free)
        every: Any = np.ones(TRIALS, bool)
        return when(
            host(far), lambda s: _leap(s, trials, objective(trials, every, keys[1])), search
        )

    return while_loop(lambda search: search.running, one_round, _begin(x, hessian, free)).found


def _spread(error: Any) -> Scalar:
    """The squared length of an axis, in standard errors: the noisier the values, the longer."""
    return jnp.clip(1.5 * error, 0.1, 1.2)


def axes_of(covariance: Matrix, free: Array) -> Matrix:
    """Its symmetric root, with no axis longer than `WIDEST`, and none along a fixed coordinate."""
    values, vectors = jnp.linalg.eigh(covariance)
    root = (vectors * jnp.sqrt(jnp.clip(values, 0, WIDEST**2))) @ vectors.T
    return jnp.where(free & free[:, None], root, 0)


def _terms(u: Float[Array, "n p"]) -> Float[Array, "n terms"]:
    """The regressors whose coefficients are the value, gradient, skew and Hessian's triangle."""
    i, j = np.triu_indices(u.shape[1])
    squares, skew = (
        u[:, i] * u[:, j] * (1 - (i == j) / 2).astype(u.dtype),
        u * (u**2).mean(1)[:, None],
    )
    return jnp.hstack([jnp.ones_like(u[:, :1]), u, skew, squares])


def _empty(centre: Vector, axes: Matrix) -> _Pool:
    size, zero = _terms(centre[None]).shape[1] + 1, jnp.zeros((), centre.dtype)
    return _Pool(centre, axes, zero, jnp.zeros((size, size), centre.dtype), zero, jnp.int32(0))


@program
def _begin(x: Vector, hessian: Matrix, free: Array) -> _Search:
    unit, no = jnp.eye(len(x), dtype=x.dtype), jnp.bool_(False)
    values, vectors = jnp.linalg.eigh(jnp.where(free & free[:, None], hessian, unit))
    guess = (vectors * (0.5 / jnp.maximum(jnp.abs(values), 1))) @ vectors.T
    axes = axes_of(jnp.where(jnp.isfinite(guess).all(), guess, UNKNOWN**2 * unit), free)
    found = Found(x, jnp.nan * x[0], jnp.nan * unit, no, no, no)
    return _Search(_empty(x, axes), found, jnp.int32(0), ~no)


def _pattern(p: int) -> Float[np.ndarray, "n p"]:
    """The centres, then points along each axis and between each pair, both ways, at two radii."""
    unit, pairs = np.eye(p), itertools.combinations(range(p), 2)
    half = [*unit, *((unit[i] + s * unit[j]) / np.sqrt(2) for i, j in pairs for s in (1, -1))]
    return np.vstack([np.zeros((CENTRES, p)), *(r * np.array(half) for r in (1, -1, 0.5, -0.5))])


@program
def _design(search: _Search, free: Array, key: PRNGKeyArray) -> tuple[Array, Array, Array, Any]:
    """The next u, its points, which of them move no fixed coordinate, and keys for the round."""
    pool, p = search.pool, len(free)
    turn_key, *keys = jax.random.split(jax.random.fold_in(key, search.rounds), 3)
    normals = jax.random.normal(turn_key, (p, p), pool.centre.dtype)
    turn = jnp.linalg.qr(jnp.where(free & free[:, None], normals, jnp.diag(~free)))[0]
    pattern = jnp.asarray(_pattern(p), turn.dtype)
    u = jnp.sqrt(free.sum(dtype=turn.dtype)) * pattern @ turn.T * free
    return u, pool.centre + u @ pool.axes, ((pattern == 0) | free).all(1), keys


def _add(pool: _Pool, u: Array, wanted: Array, rows: Array) -> _Pool:
    value, error = rows[:CENTRES].mean(0)
    base, rounds = jnp.where(pool.rounds == 0, value, pool.base), pool.rounds + 1
    table = jnp.where(wanted[:, None], jnp.hstack([_terms(u), rows[:, :1] - base]), 0)
    products = pool.products + jnp.matmul(table.T, table, precision="highest")
    error = (pool.error * pool.rounds + error) / rounds
    return _Pool(pool.centre, pool.axes, base, products, error, rounds)


def _regress(pool: _Pool) -> tuple[Scalar, Vector, Matrix, Scalar, Scalar]:
    """The value, gradient and Hessian in u, and the largest standard errors of the last two."""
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
    search: _Search, u: Array, wanted: Array, rows: Array, free: Array
) -> tuple[_Search, Float[Array, "TRIALS p"], Bool[Array, ""]]:
    """Take in a round. Return the next search, trial points, and whether its step needs them."""
    pool = _add(search.pool, u, wanted, rows)
    value, gradient, hessian, slope_noise, noise = _regress(pool)
    spread, axes, count = _spread(pool.error), pool.axes, free.sum(dtype=value.dtype)
    radius, held = jnp.sqrt(count), jnp.diag(~free)
    bends, directions = jnp.linalg.eigh(hessian + spread * held)
    slopes, moves, to_u = gradient @ directions, axes @ directions, jnp.linalg.inv(axes + held)

    # The Newton step, which goes down from a saddle, and is cautious where noise hides the bend.
    floor = jnp.maximum(2 * noise, 0.01 * spread)
    safe, saddle = jnp.maximum(jnp.abs(bends), floor), bends < -2 * floor
    steps = -jnp.where(saddle, jnp.copysign(jnp.maximum(jnp.abs(slopes), safe), slopes), slopes)
    steps /= safe
    near = jnp.sum((slopes**2 - 3 * slope_noise**2) / safe) / 2 < NEAR * spread

    # The axes under which the Hessian would be `spread`, as far as it differs beyond the noise.
    believed = bends - jnp.clip(bends - spread, -2 * noise, 2 * noise)
    believed = jnp.clip(jnp.abs(believed), spread / 4, 100 * spread)
    better = axes_of((moves * (spread / believed)) @ moves.T, free)
    stretch = jnp.linalg.eigvalsh(to_u @ (better @ better + held) @ to_u)
    settled = near & ~saddle.any() & (stretch[0] > 0.5) & (stretch[-1] < 2)

    length, move = jnp.linalg.norm(steps), moves @ steps
    inside = jnp.minimum(1, jnp.where(length > 0, radius / length, 1))
    longest = jnp.minimum(2, MAX_MOVE / jnp.abs(move).max())
    shares = jnp.geomspace(jnp.minimum(inside, longest), longest, TRIALS, dtype=value.dtype)
    x, curved, back = pool.centre + inside * move, bends > floor, to_u @ directions
    quiet = pool.error < NOISIEST
    found = Found(
        x,
        value + inside * steps @ (slopes + inside * bends * steps / 2),
        jnp.where(free & free[:, None], (back * bends * curved) @ back.T, 0),
        settled,
        quiet & (noise < USABLE * spread),
        curved.all(),
    )
    done = settled & ((noise < PRECISE * spread) | (pool.rounds >= MAX_POOLED) | ~quiet)
    far = ~settled & (length > 1.5 * radius)
    after = select(settled, pool, _empty(jnp.where(far, pool.centre, x), better))

    # A failed value shrinks the design, unless it is at the centre.
    failed, lost = ~jnp.isfinite(value), ~jnp.isfinite(pool.base)
    stuck = search.found._replace(x=pool.centre, value=pool.base, settled=jnp.bool_(False))
    after, found = select(failed, (_empty(pool.centre, axes / 2), stuck), (after, found))
    running = ~done & ~lost & (search.rounds + 1 < MAX_ROUNDS)
    search = _Search(after._replace(base=pool.base), found, search.rounds + 1, running)
    return search, pool.centre + shares[:, None] * move, far & running & ~failed


@program
def _leap(search: _Search, trials: Array, rows: Array) -> _Search:
    """Move to the lowest trial, unless it is clearly above the centre."""
    values = jnp.where(jnp.isnan(rows[:, 0]), jnp.inf, rows[:, 0])
    pool, best = search.pool, jnp.argmin(values)
    moved, shrunk = pool._replace(centre=trials[best]), pool._replace(axes=pool.axes / 2)
    lower = values[best] < pool.base + 2 * rows[best, 1]
    return search._replace(pool=select(lower, moved, shrunk))
