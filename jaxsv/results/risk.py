"""Value at risk and expected shortfall, and the table of a forecast that reports them."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.analysis.forecast import Moments
from jaxsv.core.errors import InputError

RISK = 0.95, 0.99
FEWEST_BEYOND = 10  # simulated returns that must be expected beyond a value at risk

ByLevel = Float[np.ndarray, "n levels"]


class LowerTail(NamedTuple):
    """Quantiles of n days' returns, and the mean return below each quantile."""

    quantiles: ByLevel
    shortfalls: ByLevel


def risk_of(risk: float | Sequence[float]) -> dict[str, float]:
    """Check the confidence levels, and give each one's probability of a breach: {"99": 0.01}."""
    probabilities = {}
    for level in risk if isinstance(risk, list | tuple | np.ndarray) else [risk]:
        if not (isinstance(level, float | np.floating) and 0.5 <= level <= 0.9999):
            raise InputError(
                "risk must hold confidence levels from 0.5 to 0.9999, such as 0.99 for the worst"
                f" 1% of days, not {level!r}"
            )
        probabilities[f"{100 * level:.10g}"] = round(1 - float(level), 12)
    return probabilities


def check_enough_paths(paths: int, probabilities: dict[str, float]) -> None:
    """Raise an `InputError` if the paths are too few to estimate the most extreme quantile."""
    if paths * (least := min(probabilities.values(), default=1)) < FEWEST_BEYOND:
        raise InputError(
            f"{paths:,} paths are too few for a risk of {1 - least:g}; it needs"
            f" {math.ceil(FEWEST_BEYOND / least):,} or more"
        )


def tail_of(draws: Float[np.ndarray, "n paths"], probabilities: dict[str, float]) -> LowerTail:
    """Estimate each day's lower tail from simulated returns."""
    levels = np.array(list(probabilities.values()))
    quantiles = np.quantile(draws, levels, axis=1).T
    below = [np.maximum(q[:, None] - draws, 0).mean(1) for q in quantiles.T]
    return LowerTail(quantiles, quantiles - np.reshape(below, (-1, len(draws))).T / levels)


def risk_columns(
    names: Iterable[str], quantiles: ByLevel, shortfalls: ByLevel, prefix: str = ""
) -> dict[str, np.ndarray]:
    """The columns `VaR_99`, `ES_99` and so on. They are losses, so the returns change sign."""
    return {
        f"{prefix}{measure}_{name}": -values[:, i]
        for i, name in enumerate(names)
        for measure, values in (("VaR", quantiles), ("ES", shortfalls))
    }


def forecast_table(
    origins: pd.Index | list[Hashable],
    moments: Moments,
    volatility: dict[str, np.ndarray],
    paths: Float[np.ndarray, "n paths"],
    probabilities: dict[str, float],
    first_day: LowerTail | None = None,
) -> pd.DataFrame:
    """The forecast of one series or of a portfolio, with a row for each horizon.

    The risk is estimated from the simulated returns in `paths`. If the first day's tail is known
    exactly, `first_day` replaces its estimate.
    """
    columns = {
        "origin": origins,
        "horizon": np.arange(1, len(paths) + 1),
        "mean": moments.mean,
        "variance": moments.variance,
        **volatility,
        "cumulative_mean": moments.mean.cumsum(),
        "cumulative_variance": moments.cumulative,
    }
    for prefix, returns in (("", paths), ("cumulative_", paths.cumsum(0))):
        quantiles, shortfalls = tail_of(returns, probabilities)
        if first_day is not None:
            quantiles[:1], shortfalls[:1] = first_day
        columns |= risk_columns(probabilities, quantiles, shortfalls, prefix)
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(paths) + 1))
