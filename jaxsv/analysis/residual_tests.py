"""Tests of whether a series is independent and identically distributed. It must have no NaN."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsv.analysis.moments import covariances

Series = Float[np.ndarray, " n"]


class ChiSquare(NamedTuple):
    """A statistic that is chi-squared in large samples, if the null hypothesis holds."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic, or NaN if the statistic is NaN."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, max(self.statistic, 0)))


def autocorrelations(x: Series, lags: int) -> Float[np.ndarray, " lags"]:
    """The sample autocorrelations from lag 1. They are NaN for a constant series."""
    row = x[None]
    autocovariances = covariances(row, row, lags)[0]
    return autocovariances[1:] / (autocovariances[0] if np.nanmax(x) > np.nanmin(x) else np.nan)


def ljung_box(x: Series, lags: int, fitted: int = 0) -> ChiSquare:
    """Test for autocorrelation up to `lags`, in the residuals of `fitted` autoregressive terms."""
    n = len(x)
    terms = autocorrelations(x, lags) ** 2 / (n - np.arange(1, lags + 1))
    return ChiSquare(float(n * (n + 2) * terms.sum()), lags - fitted)


def jarque_bera(x: Series) -> ChiSquare:
    """Test whether the skewness and the kurtosis are those of a normal distribution."""
    z = (x - x.mean()) / x.std()
    return ChiSquare(float(len(x) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)), 2)


def arch_lm(x: Series, lags: int) -> ChiSquare:
    """Test whether the last `lags` squares predict the next square (Engle, 1982)."""
    windows = np.lib.stride_tricks.sliding_window_view(x**2, lags + 1)
    return _lagrange(windows[:, -1], windows[:, :-1])


def sign_bias(x: Series) -> ChiSquare:
    """Test whether the last value's sign and size predict the next square.

    This is the joint test of sign bias, negative size bias and positive size bias (Engle and Ng,
    1993).
    """
    last = x[:-1]
    news = np.column_stack([last < 0, np.minimum(last, 0), np.maximum(last, 0)])
    return _lagrange(x[1:] ** 2, news)


def _lagrange(y: Series, x: Float[np.ndarray, "n k"]) -> ChiSquare:
    """The Lagrange multiplier statistic n R^2 of a regression of y on x and a constant."""
    if not np.ptp(y):
        return ChiSquare(np.nan, x.shape[1])
    y, x = y - y.mean(), x - x.mean(0)
    sizes = np.linalg.norm(x, axis=0)
    x = x / np.where(sizes > 0, sizes, 1)
    fitted = x @ np.linalg.lstsq(x, y)[0]
    return ChiSquare(float(len(y) * (fitted @ fitted) / (y @ y)), x.shape[1])
