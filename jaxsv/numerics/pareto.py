"""The upper tail of importance weights, as a generalised Pareto law."""

import math

import numpy as np
from jaxtyping import Float


def excesses(weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
    """How far each of the largest weights lies above the rest, in increasing order."""
    w, count = np.sort(weights), int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    return np.maximum(w[-count:] - w[-count - 1], 1e-100)


def _profile(rates: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best shape, and its log-likelihood, for each ratio of shape to scale."""
    shapes = np.log1p(rates[:, None] * excess).mean(1)
    return shapes, len(excess) * (np.log(rates / shapes) - shapes - 1)


def tail_shape(excess: np.ndarray) -> float:
    """Zhang and Stephens's estimate, shrunk towards 1/2 as Vehtari and others advise."""
    n, m = len(excess), 30 + math.isqrt(len(excess))
    steps = np.sqrt(m / (np.arange(m) + 0.5)) - 1
    rates = steps / (3 * excess[int(n / 4 + 0.5) - 1]) - 1 / excess[-1]
    logliks = _profile(rates, excess)[1]
    rate = np.average(rates, weights=np.exp(logliks - logliks.max()))
    return float((n * np.log1p(rate * excess).mean() + 5) / (n + 10))


def finite_variance(excess: np.ndarray) -> float:
    """The p-value of k = 1/2 against k > 1/2. The statistic is 0 or chi-squared, equally often."""
    rates = np.geomspace(0.01, 1e4, 1000) / np.median(excess)
    shapes, free = _profile(rates, excess)
    bound = len(excess) * (np.log(2 * rates) - 3 * shapes)
    if shapes[free.argmax()] <= 0.5:
        return 1.0
    return 0.5 * math.erfc(math.sqrt(max(free.max() - bound.max(), 0)))
