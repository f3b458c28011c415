"""Features of a series that make an SV fit meaningless or hard, found before fitting."""

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import label
from jaxsv.inputs.unit_errors import unit_error_warnings

FEWEST_RETURNS = 20
# A return of exactly zero has a density that grows without bound as the volatility falls. A few
# leave a proper local maximum. Many, or a long run of them, remove it.
ZEROS_WARNED, ZEROS_REFUSED = 0.10, 0.30  # shares of the returns
RUN_WARNED = 10
FEW = 5  # repeats of a value that may be chance
ADVICE = (
    "mark days without trading as missing (NaN), leave out a pegged period, or use longer returns"
)


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether values are almost never negative and move little from row to row."""
    return bool(np.mean(values >= 0) > 0.9 and np.var(np.diff(values)) < np.var(values))


def check_rank(sample: Sample, free: list[str]) -> None:
    """Refuse a regressor that adds nothing to the ones before it, or to a free intercept."""
    for name, table in sample.regressors.items():
        if name not in free:
            continue
        levels = ("const",) if name == "beta_mean" else ("mu", "h0", "omega")
        intercept = [level for level in levels if level in free]
        x = table.to_numpy()[sample.returns.notna().to_numpy()]
        x = np.column_stack([np.ones((len(x), len(intercept))), x])
        pivots = np.abs(np.diag(np.linalg.qr(x, mode="r")))
        pivots = np.pad(pivots, (0, x.shape[1] - len(pivots)))
        if (idle := np.flatnonzero(pivots <= 1e-10 * np.linalg.norm(x, axis=0))).size:
            others = "the columns before it" + "".join(f" and of {n}'s constant" for n in intercept)
            raise InputError(
                f"x{name[4:]} column {table.columns[idle[0] - len(intercept)]!r} is a combination"
                f" of {others}, so its coefficient is not identified; drop it"
            )


def _repeated_value(values: np.ndarray) -> float:
    """The commonest value if it occurs more than `FEW` times and more often than 0, and else 0."""
    ordered = np.sort(values)
    if not (ordered[FEW:] == ordered[:-FEW]).any():
        return 0
    distinct, counts = np.unique(ordered, return_counts=True)
    return distinct[counts.argmax()] if counts.max() > np.sum(values == 0) else 0


def screen(returns: pd.Series, free_mean: bool) -> list[str]:
    """Refuse a series that cannot be fitted, and return the concerns about one that can."""
    values = returns.to_numpy()
    values = values[rows := np.flatnonzero(~np.isnan(values))]
    if len(values) < FEWEST_RETURNS:
        raise InputError(f"a fit needs at least {FEWEST_RETURNS} returns, not {len(values)}")
    concerns = unit_error_warnings(returns)
    if looks_like_prices(values):
        concerns.append(
            "the series looks like prices, not returns: pass 100 * diff(log(prices)) instead"
        )
    # A mean that is free to move makes any repeated value a zero, as after demeaning.
    stuck = _repeated_value(values) if free_mean else 0
    zero = values == stuck
    if np.count_nonzero(zero) < min(RUN_WARNED, ZEROS_WARNED * len(values)):
        return concerns
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    start, end = edges[np.argmax(edges[:, 1] - edges[:, 0])]
    if zero.mean() > ZEROS_WARNED or end - start >= RUN_WARNED:
        cause = f"{zero.mean():.1%} of the returns are exactly {f'{stuck:g}' if stuck else 'zero'}"
        if end - start >= RUN_WARNED:
            cause += f", {end - start} of them in a row from {label(returns.index, rows[start])}"
        cause += f", as under a peg or thin trading; zeros make the likelihood unbounded: {ADVICE}"
        if zero.mean() > ZEROS_REFUSED:
            raise InputError(cause)
        concerns.append(cause)
    return concerns
