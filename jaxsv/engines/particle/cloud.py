"""Weighted particles: resampling, summaries, and the spread of their ancestry.

The particles lie along the last axis of every leaf.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsv.core.types import Scalar
from jaxsv.engines.results import Band
from jaxsv.numerics.special import fast_exp
from jaxsv.numerics.sums import gather, group_sums

BINS = 512

Weights = Float[Array, " N"]
Indices = Int[Array, " N"]


def normalise(log_weights: Weights) -> tuple[Weights, Scalar]:
    """Weights that sum to 1, and the log of their total, as constants. NaN if all vanish."""
    log_weights = jax.lax.stop_gradient(log_weights)
    top = log_weights.max()
    weights = fast_exp(log_weights - top)
    total = weights.sum()
    return weights * (1 / total), top + jnp.log(total)


def systematic(weights: Weights, uniform: Scalar) -> Indices:
    """The ancestor at each of N equally spaced points of the distribution function.

    The running sum is of integers, so that rounding never picks a particle without weight.
    """
    n = len(weights)
    running = jnp.cumsum(jnp.round(weights * 2.0**30).astype(jnp.int32), dtype=jnp.int32)
    share = running.astype(weights.dtype) / running[-1].astype(weights.dtype)
    ends = jnp.where(running == running[-1], n, (n * share + uniform).astype(jnp.int32))
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def take(particles: Any, ancestors: Indices) -> Any:
    """The chosen particles."""
    return jax.tree.map(lambda x: gather(x, ancestors), particles)


def inherited(weights: Weights, ancestors: Indices) -> Weights:
    """The total weight of each ancestor's descendants."""
    return group_sums(weights, ancestors, len(weights))


def kinship(families: Weights) -> Scalar:
    """-log P(two draws come from different families), which is at most log N."""
    return -jnp.log1p(-jnp.minimum(jnp.sum(families**2), 1 - 1 / len(families)))


def band(h: Float[Array, " N"], weights: Weights, level: Any) -> Band:
    """The band of exp(h / 2). Its quantiles come from a histogram, since sorting is slow.

    The bins span the range in which Chebyshev's inequality puts both quantiles.
    """
    alive, tail = weights > 0, (1 - level) / 2
    h = jnp.where(alive, h, 0)
    mean = jnp.sum(weights * h)
    reach = jnp.sqrt(jnp.sum(weights * (h - mean) ** 2) / tail)
    low = jnp.maximum(mean - reach, jnp.where(alive, h, jnp.inf).min())
    width = (jnp.minimum(mean + reach, jnp.where(alive, h, -jnp.inf).max()) - low) / BINS
    bins = jnp.clip((h - low) / jnp.where(width > 0, width, 1), 0, BINS - 1).astype(jnp.int32)
    mass = group_sums(weights, bins, BINS)
    below = jnp.cumsum(mass) - mass

    def quantile(p: Any) -> Scalar:
        filled = jnp.where(mass > 0, (p - below) / mass, p > below)
        return jnp.exp((low + width * jnp.clip(filled, 0, 1).sum()) / 2)

    return Band(jnp.sum(weights * fast_exp(h / 2)), quantile(tail), quantile(1 - tail))


def shares(regime: Indices | None, weights: Weights, count: int) -> Float[Array, " K"] | None:
    """The probability of each regime, if there are any."""
    if regime is None:
        return None
    return jnp.stack([jnp.where(regime == k, weights, 0).sum() for k in range(count)])
