"""Positive definite matrices of any size, and the normal, t and Wishart laws that they describe.

Those of a few rows are unrolled, so that a batch of them runs as elementwise operations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxsv.backend import lapack
from jaxsv.backend.fusion import stored
from jaxsv.numerics import small
from jaxsv.numerics.chi_square import chi_square
from jaxsv.numerics.special import LOG_2PI, fast_log

UNROLLED = 4  # the longest inner product that is written out
ROTATIONS = {1: 0, 2: 1, 3: 12, 4: 30}  # of Jacobi's method, for full precision

Matrix = Float[Array, "N N"]
Vector = Float[Array, " N"]


def product(*factors: Array) -> Array:
    """The matrix product. The last factor may be a vector."""
    if max(factor.shape[1] for factor in factors[:-1]) <= UNROLLED:
        return small.mul(*factors)
    matmul = functools.partial(jnp.matmul, precision="highest")
    return functools.reduce(lambda right, left: matmul(left, right), reversed(factors))


def summed(x: Vector) -> Float[Array, ""]:
    """The sum. A short reduction is slow in a batch."""
    return functools.reduce(jnp.add, x) if 0 < len(x) <= 2 * UNROLLED else x.sum()


def lower_root(matrix: Matrix) -> Matrix:
    """The Cholesky factor. It holds NaN unless the matrix is positive definite."""
    return small.cholesky(matrix) if len(matrix) <= UNROLLED else lapack.cholesky(matrix)


def inverse_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    if len(lower) <= UNROLLED:
        return small.invert_lower(lower)
    return lapack.invert_lower(lower)


def whitener(matrix: Matrix) -> Matrix:
    """The lower triangular W with W matrix W' = I."""
    return inverse_lower(lower_root(matrix))


def inverse(matrix: Matrix) -> Matrix:
    """The inverse, exactly symmetric."""
    W = whitener(matrix)
    return product(W.T, W)


def log_diagonal(matrix: Matrix) -> Float[Array, ""]:
    """The log of a triangular matrix's determinant."""
    return summed(fast_log(small.diagonal(matrix) if len(matrix) <= UNROLLED else jnp.diag(matrix)))


def normalised(matrix: Matrix) -> Matrix:
    """The correlations of a covariance matrix."""
    unit = jax.lax.rsqrt(jnp.diag(matrix))
    return matrix * (unit * unit[:, None])


class Seen(NamedTuple):
    """The observed elements of a vector with mean zero, against their covariance."""

    whitener: Matrix  # of that, with the identity in the other rows and columns
    white: Vector  # zero where missing
    observed: Bool[Array, " N"]

    @classmethod
    def of(cls, covariance: Matrix, y: Vector, observed: Bool[Array, " N"]) -> "Seen":
        """`y` may hold any number where it is missing."""
        unit = jnp.eye(len(y), dtype=y.dtype)
        W = whitener(jnp.where(observed & observed[:, None], covariance, unit))
        return cls(W, product(W, jnp.where(observed, y, 0)), observed)

    def log_density(self, nu: Any = None) -> Float[Array, ""]:
        """Under a normal law, or a t with `nu` degrees of freedom and the same covariance."""
        count, square = self.observed.sum().astype(self.white.dtype), summed(self.white**2)
        if nu is None:
            return log_diagonal(self.whitener) - (count * LOG_2PI + square) / 2
        constant = gammaln((nu + count) / 2) - gammaln(nu / 2)
        constant -= count / 2 * jnp.log(np.pi * (nu - 2))
        tail = (nu + count) / 2 * fast_log(1 + square / (nu - 2))
        return constant + log_diagonal(self.whitener) - tail

    def expected_outer(self, covariance: Matrix) -> Matrix:
        """E[y y'] given what is seen, under a normal law."""
        gain = product(self.whitener, jnp.where(self.observed[:, None], covariance, 0))
        mean, hidden = product(gain.T, self.white), ~self.observed
        rest = jnp.where(hidden & hidden[:, None], covariance - product(gain.T, gain), 0)
        return mean * mean[:, None] + rest


def t_scale(nu: Any, z: Array) -> Array:
    """What turns a standard normal into a t of variance 1, from another standard normal z."""
    return jnp.sqrt((nu - 2) / chi_square(nu, z))


def bartlett(dof: Any, normals: Float[Array, "N N"]) -> Matrix:
    """The lower root of a Wishart(dof, I) matrix, for dof >= N, from a triangle of normals."""
    n = len(normals)
    roots = jnp.sqrt(chi_square(dof - np.arange(n), small.diagonal(normals)))
    return jnp.where(np.eye(n, dtype=bool), roots, jnp.tril(normals))


def noncentral_wishart(
    dof: Any, centre: Matrix, shocks: Matrix, normals: Float[Array, "N N+1"]
) -> Matrix:
    """The lower root of X X', for dof >= N + 1.

    X has `dof` columns, each with the covariance shocks shocks', and E X E X' = centre centre'.
    The shocks are added one direction at a time (Ahdida and Alfonsi, 2013). Before each, X is
    rotated into its first N columns; the others then add one chi-square, so dof need not be whole.
    """
    n = len(centre)
    extra = stored(chi_square(dof - n, normals[:, -1]), dof)
    root = centre
    for i in range(n):
        direction = shocks[:, i]
        moved = root + direction[:, None] * normals[i, :-1]
        moved = stored(moved, dof)
        square = product(moved, moved.T) + extra[i] * direction * direction[:, None]
        root = stored(lower_root(stored(square, dof)), dof)
    return root


def _eigen(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues and eigenvectors. A small matrix takes Jacobi's rotations."""
    n = len(matrix)
    if n > UNROLLED:
        return lapack.eigh(matrix)
    pairs = list(zip(*np.triu_indices(n, 1), strict=True))

    def sweep(_: Any, state: Any) -> Any:
        a, v = ([list(row) for row in part] for part in state)
        for p, q in pairs:
            gap, off = a[q][q] - a[p][p], 2 * a[p][q]
            reach = jnp.abs(gap) + jnp.sqrt(gap**2 + off**2)
            t = jnp.where(gap < 0, -off, off) / jnp.where(reach > 0, reach, 1)
            c = jax.lax.rsqrt(1 + t**2)
            for row in (*a, *v):
                row[p], row[q] = c * (row[p] - t * row[q]), c * (row[q] + t * row[p])
            both = list(zip(a[p], a[q], strict=True))
            a[p], a[q] = [c * (x - t * y) for x, y in both], [c * (y + t * x) for x, y in both]
        return a, v

    rows = [[list(row) for row in part] for part in (matrix, 0 * matrix + np.eye(n, dtype=int))]
    a, v = jax.lax.fori_loop(0, ROTATIONS[n] // max(len(pairs), 1), sweep, tuple(rows))
    return jnp.stack([a[i][i] for i in range(n)]), jnp.stack([jnp.stack(row) for row in v])


@jax.custom_jvp
def power(matrix: Matrix, exponent: Float[Array, ""]) -> Matrix:
    """A real power. Its derivative exists even where eigenvalues coincide."""
    values, vectors = _eigen(matrix)
    return product(vectors * jnp.exp(exponent * jnp.log(values)), vectors.T)


@power.defjvp
def _(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    (matrix, exponent), (d_matrix, d_exponent) = primals, tangents
    values, vectors = _eigen(matrix)
    logs = fast_log(values)
    powers, gaps = jnp.exp(exponent * logs), values - values[:, None]
    close = jnp.abs(gaps) <= jnp.finfo(gaps.dtype).eps ** (1 / 3) * (values + values[:, None])
    slopes = exponent * powers / values
    divided = (powers - powers[:, None]) / jnp.where(close, 1, gaps)
    inner = jnp.where(close, (slopes + slopes[:, None]) / 2, divided)
    inner *= product(vectors.T, d_matrix, vectors)
    inner += np.eye(len(values), dtype=int) * powers * logs * d_exponent
    return product(vectors * powers, vectors.T), product(vectors, inner, vectors.T)


def with_mean(matrices: Float[Array, "J N N"], mean: Matrix) -> Float[Array, "J N N"]:
    """Drawn covariances, all put through the one small transform that makes their average exact."""
    transform = product(lower_root(mean), whitener(matrices.mean(0)))
    return transform @ matrices @ transform.T


def cubature(dimension: int, least: int) -> Float[np.ndarray, "dimension J"]:
    """At least this many fixed points, whose first three moments are a standard normal's."""
    from scipy.special import ndtri

    half = max(least // 2, 2 * dimension)
    ladder, generator = ndtri((np.arange(half) + half + 0.5) / (2 * half)), np.random.default_rng(0)
    z = np.stack([generator.permutation(ladder) for _ in range(dimension)])
    z *= generator.choice([-1, 1], z.shape)
    left, _, right = np.linalg.svd(z, full_matrices=False)
    z = np.sqrt(half) * left @ right
    return np.hstack([z, -z])
