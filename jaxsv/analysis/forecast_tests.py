"""Tests of forecasts against what happened."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsv.analysis.moments import covariances
from jaxsv.analysis.residual_tests import ChiSquare

Breaches = Bool[np.ndarray, " n"]


def _best(counts: np.ndarray) -> float:
    """The largest log-likelihood of categories that were seen this often."""
    seen = counts[counts > 0]
    return float(seen @ np.log(seen / seen.sum())) if seen.size else 0.0


def kupiec(breaches: Breaches, chance: float) -> ChiSquare:
    """Value at risk is breached as often as it should be (Kupiec, 1995)."""
    counts = np.bincount(breaches, minlength=2)
    return ChiSquare(2 * float(_best(counts) - counts @ np.log([1 - chance, chance])), 1)


def independence(breaches: Breaches) -> ChiSquare:
    """A breach is no likelier after another (Christoffersen, 1998). NaN if there is none."""
    moves = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
    gain = _best(moves[0]) + _best(moves[1]) - _best(moves.sum(0))
    return ChiSquare(2 * gain if moves.sum(1).all() else np.nan, 1)


def conditional_coverage(breaches: Breaches, chance: float) -> ChiSquare:
    """Both of those at once (Christoffersen, 1998)."""
    clustering = np.nan_to_num(independence(breaches).statistic)
    return ChiSquare(kupiec(breaches, chance).statistic + float(clustering), 2)


def diebold_mariano(gaps: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """The t ratio of the mean gap between two losses, and its two-sided normal p-value.

    The variance has Bartlett weights up to the lag 4 (n / 100)^(2/9). NaN if the gaps never vary.
    """
    from scipy.special import ndtr

    n = len(gaps)
    if n < 2 or not np.ptp(gaps):
        return np.nan, np.nan
    lags, row = int(4 * (n / 100) ** (2 / 9)), gaps[None]
    found = covariances(row, row, lags)[0]
    long_run = 2 * found @ (1 - np.arange(lags + 1) / (lags + 1)) - found[0]
    ratio = gaps.mean() / np.sqrt(long_run / n)
    return float(ratio), float(2 * ndtr(-abs(ratio)))
