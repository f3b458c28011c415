"""Detect features of a series that make estimation meaningless or hard, before it starts."""

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.series import label
from jaxsv.inputs.unit_errors import unit_error_warnings

FEWEST_RETURNS = 20
# A return of exactly zero has a density that grows without bound as the volatility falls. A few
# leave a proper local maximum. Many, or a long run of them, remove it.
ZEROS_WARNED, ZEROS_REFUSED = 0.10, 0.30  # shares of the returns
ZEROS_IN_A_ROW_WARNED = 10
CHANCE_REPEATS = 5  # a value may occur this many times by chance
ADVICE = (
    "mark days without trading as missing (NaN), leave out a pegged period, or use longer returns"
)


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether values are almost never negative and move little from row to row."""
    return bool(np.mean(values >= 0) > 0.9 and np.var(np.diff(values)) < np.var(values))


def first_dependent_column(x: np.ndarray, tolerance: float) -> int | None:
    """Return the first column that is a linear combination of those before it, if there is one.

    A column is dependent if the norm of its residual is at most `tolerance` times its own norm.
    """
    residuals = np.abs(np.diag(np.linalg.qr(x, mode="r")))
    residuals = np.pad(residuals, (0, x.shape[1] - len(residuals)))
    dependent = np.flatnonzero(residuals <= tolerance * np.linalg.norm(x, axis=0))
    return int(dependent[0]) if dependent.size else None


def check_rank(returns: pd.Series, regressors: dict[str, pd.DataFrame], free: list[str]) -> None:
    """Refuse a regressor that is collinear with the ones before it, or with a free intercept."""
    for name, table in regressors.items():
        if name not in free:
            continue
        levels = ("const",) if name == "beta_mean" else ("mu", "h0", "omega")
        intercept = [level for level in levels if level in free]
        x = table.to_numpy()[returns.notna().to_numpy()]
        x = np.column_stack([np.ones((len(x), len(intercept))), x])
        if (column := first_dependent_column(x, 1e-10)) is not None:
            others = "the columns before it" + "".join(f" and of {n}'s constant" for n in intercept)
            raise InputError(
                f"x{name[4:]} column {table.columns[column - len(intercept)]!r} is a combination"
                f" of {others}, so its coefficient is not identified; drop it"
            )


def _repeated_value(values: np.ndarray) -> float:
    """Return the commonest value if it is commoner than both chance and 0, and otherwise 0."""
    ordered = np.sort(values)
    if not (ordered[CHANCE_REPEATS:] == ordered[:-CHANCE_REPEATS]).any():
        return 0
    distinct, counts = np.unique(ordered, return_counts=True)
    return distinct[counts.argmax()] if counts.max() > np.sum(values == 0) else 0


def screen(returns: pd.Series, free_mean: bool) -> list[str]:
    """Refuse a series that cannot be fitted, and return any warnings about one that can.

    `free_mean` says whether the constant of the mean equation will be estimated.
    """
    values = returns.to_numpy()
    values = values[rows := np.flatnonzero(~np.isnan(values))]
    if len(values) < FEWEST_RETURNS:
        raise InputError(f"a fit needs at least {FEWEST_RETURNS} returns, not {len(values)}")
    concerns = unit_error_warnings(returns)
    if looks_like_prices(values):
        concerns.append(
            "the series looks like prices, not returns: pass 100 * diff(log(prices)) instead"
        )
    # An estimated mean can move to any repeated value, which then has the same effect as a zero.
    repeated = _repeated_value(values) if free_mean else 0
    zero = values == repeated
    if np.count_nonzero(zero) < min(ZEROS_IN_A_ROW_WARNED, ZEROS_WARNED * len(values)):
        return concerns
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    start, end = edges[np.argmax(edges[:, 1] - edges[:, 0])]
    if zero.mean() > ZEROS_WARNED or end - start >= ZEROS_IN_A_ROW_WARNED:
        value = f"{repeated:g}" if repeated else "zero"
        cause = f"{zero.mean():.1%} of the returns are exactly {value}"
        if end - start >= ZEROS_IN_A_ROW_WARNED:
            cause += f", {end - start} of them in a row from {label(returns.index, rows[start])}"
        cause += f", as under a peg or thin trading; zeros make the likelihood unbounded: {ADVICE}"
        if zero.mean() > ZEROS_REFUSED:
            raise InputError(cause)
        concerns.append(cause)
    return concerns
