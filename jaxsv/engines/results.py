"""What engines return. T is the number of days, and h is the log-variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from jaxsv.core.types import Params, Scalar

PATHS = 16  # the number of paths drawn at once, which share one pass of a filter
PATH_STREAM = 2**31 - 2  # folding this into a likelihood's key gives a key that no engine has used


class Likelihood(NamedTuple):
    """A log-likelihood, with the engine's estimate of its own numerical error.

    Attributes:
        value: The log-likelihood, or NaN on failure.
        error: The grid's error for quadrature, and a standard error for a simulated method. It is
            zero for a deterministic approximation, whose bias is unknown.
        log_weights: For an importance sampler, the log weight of each path, up to a constant.
    """

    value: Scalar
    error: Scalar
    log_weights: Float[Array, " paths"] | None = None


class Score(NamedTuple):
    """A log-likelihood with its gradient. The value is given even if the error is too large."""

    value: Scalar
    gradient: Params
    error: Scalar
    warm_start: Any  # a pytree that speeds up the next evaluation, at nearby parameters
    least_h: Scalar | None = None  # the smallest smoothed h, if the engine has it at no extra cost


class Band(NamedTuple):
    """The volatility exp(h / 2) on each day, with an equal-tailed probability interval.

    Attributes:
        mean: The conditional mean of the volatility.
        lower: Its quantile at (1 - level) / 2.
        upper: Its quantile at (1 + level) / 2.
    """

    mean: Float[Array, " T"]
    lower: Float[Array, " T"]
    upper: Float[Array, " T"]

    @classmethod
    def lognormal(cls, mean: Array, variance: Array, level: Scalar | float) -> "Band":
        """The band of probability `level`, if h is normal with this mean and variance."""
        half_width = ndtri((1 + level) / 2) * jnp.sqrt(variance)
        log_variances = mean + variance / 4, mean - half_width, mean + half_width
        return cls(*(jnp.exp(h / 2) for h in log_variances))


class Filtered(NamedTuple):
    """The output of a filter, with a row for each day t.

    Attributes:
        predicted: The volatility given the returns before day t.
        filtered: The volatility given the returns up to and including day t.
        logliks: log p(y[t] | earlier returns).
        error: For quadrature, the error of the filter's own grid. Otherwise it is the numerical
            error of the sum of `logliks`, as in `Likelihood`.
        predicted_regimes: The predicted probability of each regime, or None without regimes.
        filtered_regimes: The filtered probability of each regime, or None without regimes.
    """

    predicted: Band
    filtered: Band
    logliks: Float[Array, " T"]
    error: Scalar
    predicted_regimes: Float[Array, "T K"] | None = None
    filtered_regimes: Float[Array, "T K"] | None = None


class Predicted(NamedTuple):
    """The distribution of the state on R days given earlier returns, as N weighted points a day."""

    states: Any  # the model's pytree, in which every leaf has the leading axes (R, N)
    weights: Float[Array, "R N"]  # each row sums to 1
    error: Scalar


class Smoothed(NamedTuple):
    """The output of a smoother, with a row for each day.

    Attributes:
        smoothed: The volatility given all the returns.
        error: For quadrature, the error of the smoother's own grid. For a simulated smoother, the
            standard error of the log-likelihood. It is zero for a deterministic approximation.
        smoothed_regimes: The smoothed probability of each regime, or None without regimes.
    """

    smoothed: Band
    error: Scalar
    smoothed_regimes: Float[Array, "T K"] | None = None


class States(NamedTuple):
    """One draw of the whole path. The values in rows of padding are arbitrary."""

    h: Float[Array, " T"]  # it includes the effect of any regressors
    regime: Int[Array, " T"] | None = None


class Drawn(NamedTuple):
    """`PATHS` draws of the path given all the returns, stacked. A NaN error marks a failure."""

    states: States
    error: Scalar
