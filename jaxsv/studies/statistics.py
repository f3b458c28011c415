"""The statistics of a Monte Carlo study over R replications, each with its standard error."""

import numpy as np
from jaxtyping import Float

Draws = Float[np.ndarray, " R"]
Statistic = tuple[float, float]


def mean(x: Draws) -> Statistic:
    """Return the mean and its standard error. For booleans this is a proportion."""
    x = np.asarray(x, float)
    error = float(x.std(ddof=1) / np.sqrt(len(x))) if len(x) > 1 else np.nan
    return float(x.mean()) if len(x) else np.nan, error


def root_mean(squares: Draws) -> Statistic:
    """Return the square root of the mean, and its standard error by the delta method."""
    mean_square, error = mean(squares)
    return mean_square**0.5, error / (2 * mean_square**0.5) if mean_square > 0 else error


def norm_of_mean(errors: Float[np.ndarray, "R p"]) -> Statistic:
    """Return the Euclidean norm of the bias vector, and its standard error by the delta method.

    Sampling noise makes the norm positive even for an unbiased estimator.
    """
    if not errors.size:
        return np.nan, np.nan
    bias = errors.mean(0)
    length = float(np.linalg.norm(bias))
    return length, mean(errors @ bias / (length or 1))[1]
