"""Tests of out-of-sample forecasts. A breach is a day whose loss exceeded the value at risk."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsv.analysis.moments import covariances
from jaxsv.analysis.residual_tests import ChiSquare

Breaches = Bool[np.ndarray, " n"]


def _multinomial_loglik(counts: np.ndarray) -> float:
    """The maximised log-likelihood of categories that were observed with these counts."""
    seen = counts[counts > 0]
    return float(seen @ np.log(seen / seen.sum())) if seen.size else 0.0


def kupiec(breaches: Breaches, probability: float) -> ChiSquare:
    """The likelihood-ratio test that breaches have this `probability` (Kupiec, 1995)."""
    counts = np.bincount(breaches, minlength=2)
    return ChiSquare(
        2 * float(_multinomial_loglik(counts) - counts @ np.log([1 - probability, probability])), 1
    )


def independence(breaches: Breaches) -> ChiSquare:
    """Test that a breach does not depend on the day before (Christoffersen, 1998).

    The statistic is NaN unless the days before the last include some with a breach and some
    without.
    """
    transitions = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
    gain = (
        _multinomial_loglik(transitions[0])
        + _multinomial_loglik(transitions[1])
        - _multinomial_loglik(transitions.sum(0))
    )
    return ChiSquare(2 * gain if transitions.sum(1).all() else np.nan, 1)


def conditional_coverage(breaches: Breaches, probability: float) -> ChiSquare:
    """The joint test of the breaches' probability and their independence (Christoffersen, 1998)."""
    clustering = np.nan_to_num(independence(breaches).statistic)
    return ChiSquare(kupiec(breaches, probability).statistic + float(clustering), 2)


def diebold_mariano(differences: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """Test that the daily differences between two losses have mean 0 (Diebold and Mariano, 1995).

    The long-run variance has Bartlett weights up to the lag 4 (n / 100)^(2/9).

    Returns:
        The t ratio and its two-sided normal p-value. Both are NaN if the differences are constant.
    """
    from scipy.special import ndtr

    n = len(differences)
    if n < 2 or not np.ptp(differences):
        return np.nan, np.nan
    lags, row = int(4 * (n / 100) ** (2 / 9)), differences[None]
    autocovariances = covariances(row, row, lags)[0]
    long_run = 2 * autocovariances @ (1 - np.arange(lags + 1) / (lags + 1)) - autocovariances[0]
    ratio = differences.mean() / np.sqrt(long_run / n)
    return float(ratio), float(2 * ndtr(-abs(ratio)))
