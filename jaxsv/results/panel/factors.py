"""Rotate a factor model's loadings, and measure how much of each series the factors explain.

Shapes: T days, N series, K factors, and m log-variances: those of the factors, and then those of
any series' own errors that have stochastic volatility.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.core.types import Params
from jaxsv.models.panel import FactorSV
from jaxsv.models.panel.factor_start import varimax
from jaxsv.runtime.settings import api_settings

Loadings = Float[np.ndarray, "N K"]


class LogVariances(NamedTuple):
    """One set of parameters, and the normal distribution of the log-variances less their levels."""

    params: Params
    mean: Float[np.ndarray, "T m"]
    variance: Float[np.ndarray, "T m"] | float  # 0 for a sampled path


@api_settings()
def _averaged(
    model: FactorSV,
    sets: Iterable[LogVariances],
    statistic: Callable[[Loadings, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Average `statistic(loadings, the factors' daily variances, the own errors' variances)`.

    The statistic is computed draw by draw. A factor's scale trades off against its loadings, so a
    product of posterior means would overstate it.
    """
    values = []
    for params, mean, variance in sets:
        variances = np.exp(np.asarray(model.stacked(params, "mu")) + mean + variance / 2)
        own = variances[:, model.factors :] if model.idiosyncratic == "sv" else np.exp(params["mu"])
        own = own + np.asarray(model.own_errors(params).variance)
        values.append(statistic(np.asarray(params["loadings"]), variances[:, : model.factors], own))
    return np.mean(values, axis=0)


def standardised_loadings(model: FactorSV, sets: Iterable[LogVariances]) -> Loadings:
    """The loadings on factors that are scaled to have an average variance of 1."""
    return _averaged(model, sets, lambda B, common, own: B * np.sqrt(common.mean(0)))


def explained(model: FactorSV, sets: Iterable[LogVariances]) -> Loadings:
    """Each factor's share of each series' variance, averaged over the days."""

    def shares(B: Loadings, common: np.ndarray, own: np.ndarray) -> np.ndarray:
        return B**2 * ((1 / (common @ B.T**2 + own)).T @ common) / len(common)

    return _averaged(model, sets, shares)


def rotated(loadings: Loadings) -> Loadings:
    """The varimax rotation, with the largest factor first and each largest loading positive."""
    with api_settings():
        values = np.asarray(varimax(jax.device_put(loadings))[0])
    values = values[:, np.argsort(-(values**2).sum(0), kind="stable")]
    largest = values[np.abs(values).argmax(0), np.arange(values.shape[1])]
    return values * np.where(largest < 0, -1, 1)
