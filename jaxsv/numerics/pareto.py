"""Diagnostics of importance weights, from a generalised Pareto fit to their upper tail.

If the tail has the shape k, the weights have a finite variance only for k < 1/2.
"""

import math

import numpy as np
from jaxtyping import Float


def excesses(weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
    """The amounts by which the largest weights exceed the next one, in increasing order.

    Of n weights, the largest min(n / 5, 3 sqrt(n)) count as the tail.
    """
    w, count = np.sort(weights), int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    return np.maximum(w[-count:] - w[-count - 1], 1e-100)


def _profile(rates: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum likelihood shape, and its log-likelihood, at each ratio of shape to scale."""
    shapes = np.log1p(rates[:, None] * excess).mean(1)
    return shapes, len(excess) * (np.log(rates / shapes) - shapes - 1)


def tail_shape(excess: np.ndarray) -> float:
    """The shape k, by the estimator of Zhang and Stephens (2009).

    It is shrunk slightly towards 1/2, as in Pareto smoothed importance sampling (Vehtari, Simpson,
    Gelman, Yao and Gabry, 2024).
    """
    n, m = len(excess), 30 + math.isqrt(len(excess))
    steps = np.sqrt(m / (np.arange(m) + 0.5)) - 1
    rates = steps / (3 * excess[int(n / 4 + 0.5) - 1]) - 1 / excess[-1]
    logliks = _profile(rates, excess)[1]
    rate = np.average(rates, weights=np.exp(logliks - logliks.max()))
    return float((n * np.log1p(rate * excess).mean() + 5) / (n + 10))


def finite_variance(excess: np.ndarray) -> float:
    """The p-value of the likelihood ratio test of k = 1/2 against k > 1/2.

    A small value is evidence that the weights have no variance (Koopman, Shephard and Creal, 2009).
    Under the null, the statistic is an equal mixture of 0 and a chi-square with one degree of
    freedom.
    """
    rates = np.geomspace(0.01, 1e4, 1000) / np.median(excess)
    shapes, unrestricted = _profile(rates, excess)
    restricted = len(excess) * (np.log(2 * rates) - 3 * shapes)
    if shapes[unrestricted.argmax()] <= 0.5:
        return 1.0
    return 0.5 * math.erfc(math.sqrt(max(unrestricted.max() - restricted.max(), 0)))
