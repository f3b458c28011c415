"""Absolute moments of an error law on either side of zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Params
from jaxsv.distributions.errors.base import ErrorLaw

# The trapezoid rule in t, with log |e| = sinh(t). It is good to about 1e-6 of a moment, unless the
# law's tail index is within half a unit of the power.
STEP = 0.05
_T = np.arange(-58, 71) * STEP


def half_moments(
    law: ErrorLaw, params: Params, power: Any, dtype: Any, mean: Any = None
) -> Float[Array, " 2"]:
    """E |e|^power over e < 0 and over e > 0. The normal behind e may be given a `mean`."""
    logs, log_weights = np.sinh(_T).astype(dtype), np.log(STEP * np.cosh(_T)).astype(dtype)

    def log_density(e: Array) -> Array:
        tilt = 0 if mean is None else law.log_tilt(params, e, mean, jnp.ones((), dtype))
        return law.log_density(params, e) + tilt

    # Far out a thin tail's derivatives may overflow, and zero times infinity is NaN.
    nodes = np.exp(logs) * np.array([[-1], [1]], dtype)
    plain = jax.vmap(law.log_density, (None, 0))(jax.lax.stop_gradient(params), nodes.ravel())
    counts = plain.reshape(2, -1) > -300
    values = jax.vmap(jax.vmap(log_density))(jnp.where(counts, nodes, 1))
    return jnp.where(counts, jnp.exp(values + (power + 1) * logs + log_weights), 0).sum(1)


def wide_rule(law: ErrorLaw, params: Params) -> tuple[Float[np.ndarray, " n"], Float[Array, " n"]]:
    """Nodes e and the logs of their probabilities, for |e| from 1e-20 to 1e130.

    That is enough for moments of log |e|, and for powers close to the tail index. It needs float64.
    """
    step = 0.0125
    t = np.arange(-360, 513) * step
    nodes: Any = np.append(-np.exp(np.sinh(t)), np.exp(np.sinh(t)))
    logs = jax.vmap(law.log_density, (None, 0))(params, nodes)
    logs += np.tile(np.sinh(t) + np.log(step * np.cosh(t)), 2)
    return nodes, jnp.where(jnp.isnan(logs), -jnp.inf, logs)
