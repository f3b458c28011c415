"""Moments of an error distribution, by the trapezoid rule in t, where log |e| = sinh(t)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxsv.core.types import FloatLike, Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw

# The rule of `half_moments`. Its relative error is about 1e-6, unless the distribution's tail index
# is within half a unit of the power.
STEP = 0.05
_T = np.arange(-58, 71) * STEP


def half_moments(
    distribution: ErrorLaw,
    params: Params,
    power: FloatLike,
    dtype: DTypeLike,
    mean: Scalar | None = None,
) -> Float[Array, " 2"]:
    """The two parts of E |e|^power: that from e < 0, and that from e > 0.

    With `mean`, the standard normal z behind e is replaced by N(mean, 1).
    """
    logs, log_weights = np.sinh(_T).astype(dtype), np.log(STEP * np.cosh(_T)).astype(dtype)

    def log_density(e: Array) -> Array:
        tilt = 0 if mean is None else distribution.log_tilt(params, e, mean, jnp.ones((), dtype))
        return distribution.log_density(params, e) + tilt

    # Far out a thin tail's derivatives may overflow, and zero times infinity is NaN.
    nodes = np.exp(logs) * np.array([[-1], [1]], dtype)
    plain = jax.vmap(distribution.log_density, (None, 0))(
        jax.lax.stop_gradient(params), nodes.ravel()
    )
    relevant = plain.reshape(2, -1) > -300
    values = jax.vmap(jax.vmap(log_density))(jnp.where(relevant, nodes, 1))
    return jnp.where(relevant, jnp.exp(values + (power + 1) * logs + log_weights), 0).sum(1)


def wide_rule(
    distribution: ErrorLaw, params: Params
) -> tuple[Float[np.ndarray, " n"], Float[Array, " n"]]:
    """Nodes e and the logs of their probabilities, for |e| from 1e-20 to 1e130.

    That is enough for moments of log |e|, and for powers close to the tail index. It needs float64.
    """
    step = 0.0125
    t = np.arange(-360, 513) * step
    nodes = np.append(-np.exp(np.sinh(t)), np.exp(np.sinh(t)))
    logs = jax.vmap(distribution.log_density, (None, 0))(params, jnp.asarray(nodes))
    logs += np.tile(np.sinh(t) + np.log(step * np.cosh(t)), 2)
    return nodes, jnp.where(jnp.isnan(logs), -jnp.inf, logs)
