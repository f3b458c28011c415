"""Means and quantiles of the volatility, from probabilities on equally spaced nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxsv.engines.results import Band
from jaxsv.numerics.special import log_normal


def band(h: Float[Array, " N"], probabilities: Float[Array, "T N"], level: Any) -> Band:
    """The band of exp(h / 2).

    A density that the trapezoid rule integrates well is nearly band-limited, so sinc interpolation
    gives its distribution function at the nodes far more accurately than a running sum does.
    """
    from scipy.special import sici  # imported late: most calls never need SciPy

    lags = np.arange(len(h)) - np.arange(len(h))[:, None]
    mean, largest = probabilities @ jnp.exp(h / 2), probabilities.max(1)
    # Quantiles are undefined where the state is known exactly, and on padded rows. Those rows get a
    # normal density as a placeholder, which keeps the derivatives finite.
    known = (largest > 0.99999) | (largest == 0)
    bell = np.exp(-(np.linspace(-5, 5, len(h), dtype=h.dtype) ** 2) / 2)
    probabilities = jnp.where(known[:, None], bell / bell.sum(), probabilities)
    cdf = probabilities @ jnp.asarray(0.5 + sici(np.pi * lags)[0] / np.pi, h.dtype)
    quantiles = jax.vmap(jax.vmap(_quantile, (None, 0, 0, None)), (None, None, None, 0))
    lower, upper = jnp.exp(
        quantiles(h, probabilities, cdf, jnp.stack([1 - level, 1 + level]) / 2) / 2
    )
    return Band(mean, jnp.where(known, mean, lower), jnp.where(known, mean, upper))


def _quantile(h: Array, probabilities: Array, cdf: Array, p: Array) -> Array:
    """Cubic interpolation of h against the normal score of the cdf, between two nodes."""
    below = jnp.clip(jnp.sum(cdf < p) - 1, 0, len(h) - 2)
    h, mass, cdf = (jax.lax.dynamic_slice_in_dim(x, below, 2) for x in (h, probabilities, cdf))
    z = ndtri(cdf)
    slope = (z[1] - z[0]) * jnp.exp(log_normal(z)) / mass
    s = (ndtri(p) - z[0]) / (z[1] - z[0])
    share = s * s * (3 - 2 * s) + s * (1 - s) * (slope[0] * (1 - s) - slope[1] * s)
    return h[0] + share * (h[1] - h[0])
