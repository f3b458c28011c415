"""Features of a series that make an SV fit meaningless or hard, found before fitting."""

import numpy as np
import pandas as pd

from jaxsv.front.inputs import label
from jaxsv.numerics.errors import InputError

FEWEST_RETURNS = 20
# A return of exactly zero has a density that grows without bound as the volatility falls. A few
# leave a proper local maximum. Many, or a long run of them, remove it.
ZEROS_WARNED, ZEROS_REFUSED = 0.10, 0.30  # shares of the returns
RUN_WARNED = 10
ADVICE = (
    "mark days without trading as missing (NaN), leave out a pegged period, or use longer returns"
)


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether values are almost never negative and move little from row to row."""
    return bool(np.mean(values >= 0) > 0.9 and np.var(np.diff(values)) < np.var(values))


def screen(returns: pd.Series) -> list[str]:
    """Refuse a series that cannot be fitted, and return the concerns about one that can."""
    observed = returns.dropna()
    values = observed.to_numpy()
    if len(values) < FEWEST_RETURNS:
        raise InputError(f"a fit needs at least {FEWEST_RETURNS} returns, not {len(values)}")
    concerns = []
    if looks_like_prices(values):
        concerns.append(
            "the series looks like prices, not returns: pass 100 * diff(log(prices)) instead"
        )
    zero = values == 0
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    start, end = edges[np.argmax(edges[:, 1] - edges[:, 0])] if zero.any() else (0, 0)
    if zero.mean() > ZEROS_WARNED or end - start >= RUN_WARNED:
        cause = f"{zero.mean():.1%} of the returns are exactly zero"
        if end - start >= RUN_WARNED:
            cause += f", {end - start} of them in a row from {label(observed.index, start)}"
        cause += f", as under a peg or thin trading; zeros make the likelihood unbounded: {ADVICE}"
        if zero.mean() > ZEROS_REFUSED:
            raise InputError(cause)
        concerns.append(cause)
    return concerns
