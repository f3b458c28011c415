"""Pieces of the fixed-node rules. Each is continuous in its inputs, and so are the integrals."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

from jaxsv.numerics.special import fast_exp, fast_log


@functools.cache
def legendre(nodes: int, dtype: Any) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    x, weights = leggauss(nodes)
    return ((x + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def reach(drop: Callable[[Array], Array], guess: Array, depth: float, steps: int) -> Array:
    """About the distance at which a log-density has dropped by `depth`, for each guess.

    It takes Newton steps on log drop against log distance, which is a line for a power.
    """

    def step(_: Any, distance: Array) -> Array:
        value, slope = jax.jvp(drop, (distance,), (distance,))
        value = jnp.maximum(value, 1e-3)
        least = jnp.where(value > depth, 2, 0.2)  # on a low shelf the slope is no guide
        move = -fast_log(value / depth) / jnp.maximum(slope / value, least.astype(value.dtype))
        return distance * fast_exp(jnp.clip(jnp.nan_to_num(move, nan=-5), -5, 5))

    return jax.lax.fori_loop(0, steps, step, guess)
