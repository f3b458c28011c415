"""Starting values for the loadings of `FactorSV`.

A static factor analysis of the returns' correlation matrix is fitted by EM (Rubin and Thayer,
1982), from the principal components. Its loadings are then rotated into the model's pattern: by
varimax (Kaiser, 1958) if they are free, and otherwise to a lower triangular matrix.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.numerics.matrices import Matrix, Vector

ROUNDS = 200  # iterations of EM, and of varimax
LEAST = 0.005  # the smallest share of a series' variance that may be idiosyncratic


def first_loadings(correlation: Matrix, k: int, pattern: str) -> tuple[Float[Array, "N K"], Vector]:
    """The loadings of standardised series on k standardised factors, and the residual variances."""
    values, vectors = jnp.linalg.eigh(correlation)
    loadings = 0.9 * vectors[:, -k:] * jnp.sqrt(values[-k:])
    unit = jnp.eye(k, dtype=values.dtype)

    def residual_variances(B: Array, explained: Array) -> Vector:
        return jnp.maximum(1 - (B * explained).sum(1), LEAST)

    def em_step(_: Array, state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        B, own = state
        variance = jnp.linalg.inv(unit + B.T / own @ B)
        gain = (B / own[:, None]) @ variance
        cross = correlation @ gain
        B = jnp.linalg.solve(variance + gain.T @ cross, cross.T).T
        return B, residual_variances(B, cross)

    start = loadings, residual_variances(loadings, loadings)
    loadings, own = jax.lax.fori_loop(0, ROUNDS, em_step, start)
    if pattern == "free":  # order the factors by size, and make each one's largest loading positive
        loadings = varimax(loadings)[0]
        loadings = loadings[:, jnp.argsort(-(loadings**2).sum(0))]
        return loadings * jnp.where(loadings.max(0) < -loadings.min(0), -1, 1), own
    lower = loadings @ jnp.linalg.qr(loadings[:k].T)[0]
    # The caller divides by the diagonal, so move it away from zero.
    return lower + 0.05 * jnp.where(lower < 0, -1, 1) * jnp.eye(*lower.shape), own


def varimax(loadings: Float[Array, "N K"]) -> tuple[Float[Array, "N K"], Float[Array, "K K"]]:
    """Rotate the loadings so that each factor has a few large ones. Also return the rotation."""

    def improve(_: Array, rotation: Array) -> Array:
        B = loadings @ rotation
        left, _, right = jnp.linalg.svd(loadings.T @ (B**3 - B * (B**2).mean(0)) + 1e-9 * rotation)
        return left @ right

    rotation = jax.lax.fori_loop(
        0, ROUNDS, improve, jnp.eye(loadings.shape[1], dtype=loadings.dtype)
    )
    return loadings @ rotation, rotation
