"""Whether an importance sampler's weights can be trusted.

The largest weights are taken to exceed a threshold by a generalised Pareto amount, whose shape k
says which moments exist: the variance for k < 1/2, and the mean for k < 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

FEWEST_PATHS = 25  # for five in the tail
EVEN = 1e-6  # weights that differ by less than this have no tail to speak of


@dataclass(frozen=True)
class Weights:
    """Diagnostics of importance weights. The last two are NaN with fewer than 25 paths.

    Attributes:
        draws: the number of paths.
        ess: their effective number, (sum w)^2 / sum w^2.
        pareto_k: the shape of the tail. Above 0.7 an average converges too slowly to be of use.
        finite_variance_pvalue: of Koopman, Shephard and Creal's likelihood-ratio test. A
            small one says that the variance is infinite, and the standard error meaningless.
    """

    draws: int
    ess: float
    pareto_k: float
    finite_variance_pvalue: float

    def __str__(self) -> str:
        return (
            f"effective {self.ess:.0f} of {self.draws:,}, Pareto k {self.pareto_k:.2f},"
            f" finite variance p = {self.finite_variance_pvalue:.2f}"
        )


def weights_of(log_weights: Float[np.ndarray, " paths"] | None) -> Weights | None:
    """The diagnostics, or None if there are no weights or they could not be computed."""
    if log_weights is None or not np.isfinite(np.max(log_weights)):
        return None
    w = np.sort(np.exp(log_weights - np.max(log_weights)))
    ess, count = float(w.sum() ** 2 / (w @ w)), int(min(len(w) / 5, 3 * math.sqrt(len(w))))
    if len(w) < FEWEST_PATHS or 1 - w[0] < EVEN:
        return Weights(len(w), ess, math.nan, math.nan)
    excess = np.maximum(w[-count:] - w[-count - 1], 1e-100)
    return Weights(len(w), ess, _shape(excess), _finite_variance(excess))


def _profile(rates: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best shape, and its log-likelihood, for each ratio of shape to scale."""
    shapes = np.log1p(rates[:, None] * excess).mean(1)
    return shapes, len(excess) * (np.log(rates / shapes) - shapes - 1)


def _shape(excess: np.ndarray) -> float:
    """Zhang and Stephens's estimate, shrunk towards 1/2 as Vehtari and others advise."""
    n, m = len(excess), 30 + math.isqrt(len(excess))
    steps = np.sqrt(m / (np.arange(m) + 0.5)) - 1
    rates = steps / (3 * excess[int(n / 4 + 0.5) - 1]) - 1 / excess[-1]
    logliks = _profile(rates, excess)[1]
    rate = np.average(rates, weights=np.exp(logliks - logliks.max()))
    return float((n * np.log1p(rate * excess).mean() + 5) / (n + 10))


def _finite_variance(excess: np.ndarray) -> float:
    """The p-value of k = 1/2 against k > 1/2. The statistic is 0 or chi-squared, equally often."""
    rates = np.geomspace(0.01, 1e4, 1000) / np.median(excess)
    shapes, free = _profile(rates, excess)
    bound = len(excess) * (np.log(2 * rates) - 3 * shapes)
    if shapes[free.argmax()] <= 0.5:
        return 1.0
    return 0.5 * math.erfc(math.sqrt(max(free.max() - bound.max(), 0)))
