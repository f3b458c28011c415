"""Rough estimates from a panel, from which its models make their starting values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.models.data import Data, log_variance_moments, moving_log_variance
from jaxsv.numerics.matrices import Matrix, Vector, normalised

WINDOW = 31  # the number of days in a moving variance


class RoughEstimates(NamedTuple):
    """Moment estimates for each of the N log-variances, and of the errors' correlation."""

    level: Vector  # the mean of each log-variance
    variance: Vector  # the variance of each log-variance
    early: Vector  # the average of each log-variance over the first 30 days
    correlation: Matrix  # of the returns, each divided by its moving standard deviation


def rough_estimates(data: Data) -> RoughEstimates:
    """Compute the estimates. The correlations are shrunk slightly, to be positive definite."""
    centred = data.y - jnp.nanmean(data.y, axis=0)
    level, variance = log_variance_moments(centred)
    h = jax.vmap(lambda y: moving_log_variance(Data(y, data.length), WINDOW), 1, 1)(data.y)
    h = jnp.where(jnp.isnan(h), level, h)
    z = jnp.nan_to_num(centred * jnp.exp(-h / 2))
    shrunk = 0.999 * normalised(z.T @ z) + 0.001 * np.eye(len(level), dtype=int)
    return RoughEstimates(level, variance, h[:30].mean(0), shrunk)
