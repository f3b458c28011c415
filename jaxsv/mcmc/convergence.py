"""Rank-normalised split R-hat and effective sample sizes.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). They are
written in NumPy, since blackjax's versions would compile again for each new number of draws.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chains draws"]


class Mixing(NamedTuple):
    """The diagnostics of one quantity. They are NaN if the chains are too short or never moved."""

    mcse: float  # the Monte Carlo standard error of its mean
    ess_bulk: float  # the effective sample size of its rank-normalised draws
    ess_tail: float  # the smaller effective sample size of its 5% and 95% quantiles
    r_hat: float  # the larger R-hat of its rank-normalised and its folded draws


def mixing(draws: Chains) -> Mixing:
    """Compute the diagnostics. Each chain is split in two, so that a trend within it shows too."""
    half = draws.shape[1] // 2
    if half < 2 or draws.min() == draws.max():
        return Mixing(np.nan, np.nan, np.nan, np.nan)
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    scores, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [_effective_size(1.0 * (split <= q)) for q in np.quantile(draws, [0.05, 0.95])]
        return Mixing(
            float(draws.std(ddof=1) / np.sqrt(_effective_size(split))),
            _effective_size(scores),
            float(np.min(tails)),
            float(np.maximum(_scale_reduction(scores), _scale_reduction(folded))),
        )


def _normal_scores(x: Chains) -> Chains:
    """Rank-normalise the draws. Ties, which every rejection creates, get their average rank."""
    from scipy.special import ndtri

    _, which, counts = np.unique(x.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[which].reshape(x.shape)


def _scale_reduction(x: Chains) -> float:
    return np.sqrt(1 - 1 / x.shape[1] + x.mean(1).var(ddof=1) / x.var(1, ddof=1).mean())


def _effective_size(x: Chains) -> float:
    """Estimate the effective sample size by Geyer's initial monotone sequence.

    The autocorrelations are added in pairs. The sum stops at the first pair that is not positive,
    and no pair may exceed an earlier one.
    """
    n = x.shape[1]
    spectrum = np.fft.rfft(x - x.mean(1, keepdims=True), 2 * n)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(0))[:n] / n
    within, total = covariances[0] * n / (n - 1), covariances[0] + x.mean(1).var(ddof=1)
    if not total > 0:
        return np.nan
    rho = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = rho[: 2 * max(1, (n - 1) // 2)].reshape(-1, 2).sum(1)
    end = np.argmin(np.append(pairs[:-1] > 0, False))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(rho[2 * end], 0)
    return float(x.size / max(time, 1 / np.log10(x.size)))
