"""A chi-square variable as a smooth function of a standard normal and of its degrees of freedom.

Unlike a draw by rejection, it changes smoothly with the degrees of freedom when the normal is held
fixed, as simulated likelihoods need.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

from jaxsv.core.types import FloatLike
from jaxsv.numerics.special import fast_exp, horner

MAX_SCORE = 6.0  # z is clipped here. A normal drawn in float32 never exceeds it


@functools.cache
def _table() -> Float[np.ndarray, "z s"]:
    """The coefficients of a polynomial P in z / MAX_SCORE and 2 s - 1, where s^2 = 1 / dof.

    It is fitted so that log(quantile / dof) = sqrt(2) s z + s^2 P.
    """
    from scipy.special import gammainccinv, gammaincinv, ndtr

    x, u = chebyshev.chebpts1(18), chebyshev.chebpts1(16)
    z, s = MAX_SCORE * x[:, None], (u + 1) / 2
    shape, beyond = 0.5 / s**2, ndtr(-np.abs(z))
    quantiles = np.where(z < 0, gammaincinv(shape, beyond), gammainccinv(shape, beyond))
    rest = (np.log(quantiles / shape) - math.sqrt(2) * s * z) / s**2
    return polynomial.polyfit(u, polynomial.polyfit(x, rest, len(x) - 1).T, len(u) - 1).T


def chi_square(dof: FloatLike, z: Array) -> Array:
    """The chi-square quantile at the probability ndtr(z), for dof >= 1.

    Its relative error is at most 1e-3, and 1e-5 for dof >= 10.
    """
    s, z = 1 / jnp.sqrt(jnp.asarray(dof, z.dtype)), jnp.clip(z, -MAX_SCORE, MAX_SCORE)
    table = jnp.asarray(_table(), z.dtype)
    powers = jnp.cumprod(jnp.stack([1 + 0 * s, *[2 * s - 1] * (table.shape[1] - 1)]), axis=0)
    rest = horner(jnp.tensordot(table, powers, 1), z / MAX_SCORE)
    return fast_exp(s * (math.sqrt(2) * z + s * rest)) * dof
