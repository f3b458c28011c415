"""Value at risk: its levels, its estimate from simulated paths, and its columns."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsv.core.errors import InputError

RISK = 0.95, 0.99
FEWEST_BEYOND = 10  # simulated paths, for a value at risk


def risk_of(risk: Any) -> dict[str, float]:
    """The chance of a breach at each confidence level, by the level's name: {"99": 0.01}."""
    levels = list(risk) if isinstance(risk, list | tuple | np.ndarray) else [risk]
    for level in levels:
        if not (isinstance(level, float | np.floating) and 0.5 <= level <= 0.9999):
            raise InputError(
                "risk must hold confidence levels from 0.5 to 0.9999, such as 0.99 for the worst"
                f" 1% of days, not {level!r}"
            )
    return {f"{100 * level:.10g}": round(1 - float(level), 12) for level in levels}


def check_beyond(paths: int, chances: dict[str, float]) -> None:
    """Refuse too few paths to show the smallest chance."""
    if paths * (least := min(chances.values(), default=1)) < FEWEST_BEYOND:
        raise InputError(
            f"{paths:,} paths are too few for a risk of {1 - least:g}; it needs"
            f" {math.ceil(FEWEST_BEYOND / least):,} or more"
        )


def tail_of(draws: Float[np.ndarray, "n paths"], chances: dict[str, float]) -> tuple[Any, Any]:
    """The quantiles, and the means below them, with a column for each chance."""
    levels = np.array(list(chances.values()))
    quantiles = np.quantile(draws, levels, axis=1).T
    below = [np.maximum(q[:, None] - draws, 0).mean(1) for q in quantiles.T]
    return quantiles, quantiles - np.reshape(below, (-1, len(draws))).T / levels


def risk_columns(names: Any, quantiles: Any, shortfalls: Any, prefix: str = "") -> dict[str, Any]:
    """Value at risk and expected shortfall as losses, from returns with a column for each level."""
    return {
        f"{prefix}{measure}_{name}": -values[:, i]
        for i, name in enumerate(names)
        for measure, values in (("VaR", quantiles), ("ES", shortfalls))
    }
