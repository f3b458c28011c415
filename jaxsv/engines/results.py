"""What engines return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from jaxsv.core.types import Params

PATHS = 16  # drawn at once: they share one pass of a filter
PATH_STREAM = 2**31 - 2  # folded into a likelihood's key, it gives a key that no engine has used


class Likelihood(NamedTuple):
    """A log-likelihood, NaN on failure, and the engine's estimate of its own numerical error.

    `error` is the grid's error for quadrature, a standard error for a simulated method, and zero
    for a deterministic approximation, whose bias is unknown. An importance sampler adds the log
    weight of each path, up to a constant.
    """

    value: Float[Array, ""]
    error: Float[Array, ""]
    log_weights: Float[Array, " paths"] | None = None


class Score(NamedTuple):
    """A log-likelihood with its gradient. The value is given even where the error is too large."""

    value: Float[Array, ""]
    gradient: Params
    error: Float[Array, ""]
    warm_start: Any  # speeds up the next evaluation, at nearby parameters
    least_h: Float[Array, ""] | None = None  # the least smoothed log-variance, if it is at hand


class Band(NamedTuple):
    """The mean and two quantiles of the volatility exp(h / 2) on each day."""

    mean: Float[Array, " T"]
    lower: Float[Array, " T"]
    upper: Float[Array, " T"]

    @classmethod
    def lognormal(cls, mean: Array, variance: Array, level: Any) -> "Band":
        """The band of a normal h."""
        half_width = ndtri((1 + level) / 2) * jnp.sqrt(variance)
        centres = mean + variance / 4, mean - half_width, mean + half_width
        return cls(*(jnp.exp(h / 2) for h in centres))


class Filtered(NamedTuple):
    """Row t of `predicted` uses the returns before t, and of `filtered` those up to t."""

    predicted: Band
    filtered: Band
    logliks: Float[Array, " T"]  # log p(y[t] | earlier returns)
    error: Float[Array, ""]
    predicted_regimes: Float[Array, "T K"] | None = None  # probabilities, if the model has regimes
    filtered_regimes: Float[Array, "T K"] | None = None


class Predicted(NamedTuple):
    """The distribution of the Markov state on R days, given earlier returns, as N points."""

    states: Any  # every leaf has the leading axes (R, N)
    weights: Float[Array, "R N"]  # each row sums to 1
    error: Float[Array, ""]


class Smoothed(NamedTuple):
    """The volatility given all the returns."""

    smoothed: Band
    error: Float[Array, ""]
    smoothed_regimes: Float[Array, "T K"] | None = None


class States(NamedTuple):
    """One draw of the whole path. Rows of padding hold anything."""

    h: Float[Array, " T"]  # the log-variance, with what the regressors add
    regime: Int[Array, " T"] | None = None


class Drawn(NamedTuple):
    """`PATHS` draws of the path given all the returns, stacked."""

    states: States
    error: Float[Array, ""]
