"""The diffuse elements d of a model, by least squares on its innovations (de Jong's method).

The whitened innovations are `whitened @ (1, d)`, and they are independent standard normals. Under a
flat prior, d given them is normal about its least-squares estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxsv.numerics.matrices import UNROLLED


class Effects(NamedTuple):
    """The law of (1, d): `mean + root @ N(0, I)`, plus any multiple of the columns of `unknown`."""

    mean: Float[Array, "*T c"]
    root: Float[Array, "*T c q"]
    unknown: Float[Array, "*T c q"] | None = None


def negligible(dtype: Any) -> float:
    """The share of a column below which what is left of it counts as rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.6


def final_effects(whitened: Float[Array, "T p c"]) -> tuple[Effects, Float[Array, ""]]:
    """Given every day, or NaN unless they identify all of d.

    Also the fit: -(the residual sum of squares + the log determinant of the information) / 2.
    """
    q = whitened.shape[2] - 1
    rows = jnp.pad(whitened.reshape(-1, q + 1), ((0, q), (0, 0)))  # never fewer rows than columns
    target, design = rows[:, 0], rows[:, 1:]
    if not q:
        one = jnp.ones(1, rows.dtype)
        return Effects(one, one[:, None][:, :0]), -jnp.sum(target**2) / 2
    basis, upper = jnp.linalg.qr(design)
    pivots = jnp.abs(jnp.diag(upper))
    identified = (pivots**2 > negligible(rows.dtype) ** 2 * (design**2).sum(0)).all()
    root = solve_triangular(upper, jnp.eye(q, dtype=rows.dtype)) * jnp.where(identified, 1, jnp.nan)
    d = -root @ (target @ basis)
    fit = -jnp.sum((target + design @ d) ** 2) / 2 - jnp.log(pivots).sum()
    return Effects(jnp.append(1, d), jnp.pad(root, ((1, 0), (0, 0)))), fit


def running_effects(whitened: Float[Array, "T p c"]) -> tuple[Effects, Float[Array, " T"]]:
    """Given none of the days, the first, and so on to all T. Also each day's step in the fit.

    Gentleman's rotations keep the information as U' diag(D) U, with U unit upper triangular. A zero
    in D is a direction that is still unknown.
    """
    q, dtype = whitened.shape[2] - 1, whitened.dtype
    unit = jnp.eye(q, q + 1, dtype=dtype)

    def rotate(row: tuple[Array, Array], pivot: Any) -> tuple[Any, Any]:
        (x, weight), (j, D, U, size) = row, pivot
        live = (D > 0) | (weight * x[j] ** 2 > negligible(dtype) ** 2 * size)
        total = jnp.where(live, D + weight * x[j] ** 2, 1)
        keep, take = jnp.where(live, D / total, 1), jnp.where(live, weight * x[j] / total, 0)
        rest = jnp.where(jnp.arange(q + 1) > j, x - x[j] * U, 0)
        return (rest, weight * keep), (jnp.where(live, total, 0), keep * U + take * x)

    def absorb(state: Any, x: Array) -> tuple[Any, Array]:
        sizes = state[2] + x[:q] ** 2
        row, pivots = (x, jnp.ones((), dtype)), (jnp.arange(q), *state[:2], sizes)
        (x, weight), (D, U) = jax.lax.scan(rotate, row, pivots, unroll=q <= UNROLLED)
        return (D, U, sizes), weight * x[q] ** 2

    def day(state: Any, rows: Array) -> tuple[Any, Any]:
        state, squares = jax.lax.scan(absorb, state, rows)
        return state, (*state[:2], squares.sum())

    def solve(D: Array, U: Array) -> tuple[Array, Array, Array, Array]:
        inverse = solve_triangular(U[:, :q], unit[:, :q], unit_diagonal=True)
        known, padded = D > 0, jnp.pad(inverse, ((1, 0), (0, 0)))
        D = jnp.where(known, D, 1)
        root = padded * known / jnp.sqrt(D)
        return jnp.append(1, -inverse @ U[:, q]), root, padded * ~known, jnp.log(D).sum()

    zero = jnp.zeros(q, dtype)
    _, (D, U, squares) = jax.lax.scan(day, (zero, unit, zero), jnp.roll(whitened, -1, axis=2))
    D, U = jnp.vstack([zero, D]), jnp.vstack([unit[None], U])
    mean, root, unknown, log_det = jax.vmap(solve)(D, U)
    return Effects(mean, root, unknown), -(squares + jnp.diff(log_det)) / 2


def still_unknown(columns: Float[Array, "T m c"], unknown: Array) -> Bool[Array, "T m"]:
    """Which of the values `columns @ (1, d)` move with a direction of d that is unknown."""
    rounding = negligible(columns.dtype) * (jnp.abs(columns) @ jnp.abs(unknown))
    return (jnp.abs(columns @ unknown) > rounding).any(-1)
