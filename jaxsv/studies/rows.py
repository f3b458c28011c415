"""The row of one estimation in the table of `fit_many` or of a study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.results.bayes.posterior import Posterior
from jaxsv.results.fit import Fit

Row = dict[str, Any]
Numbers = Float[np.ndarray, " p"]

CRITERIA = "loglik", "aic", "bic", "nobs"
STATUS = "converged", "reason", "notes"
Z = 1.959964  # the normal quantile of a two-sided 95% interval


def failed_row(reason: object) -> Row:
    """Return the row of a series whose estimation failed."""
    return {"converged": False, "reason": str(reason), "notes": ""}


def estimates_row(
    names: Iterable[str],
    estimates: Numbers,
    errors: Numbers,
    notes: Iterable[str],
    interval: Float[np.ndarray, "2 p"] | None = None,
) -> Row:
    """Return a row of estimates, standard errors and 95% intervals, which by default are Wald's."""
    lower, upper = (
        (estimates - Z * errors, estimates + Z * errors) if interval is None else interval
    )
    row: Row = {"converged": True, "reason": "", "notes": "; ".join(notes)}
    for name, values in zip(
        names, np.stack([estimates, errors, lower, upper], 1).tolist(), strict=True
    ):
        row |= zip((name, f"{name}_se", f"{name}_lower", f"{name}_upper"), values, strict=True)
    return row


def row_of(result: Fit | Posterior) -> Row:
    """Return the row of a fit, or that of a posterior from its moments and quantiles."""
    if not result.converged:
        return failed_row("; ".join(result.notes))
    if isinstance(result, Fit):
        estimates, errors = result._flat(result.params), result._flat(result.std_errors)
        row = estimates_row(result.cov_params.index, estimates, errors, result.notes)
        return row | {name: getattr(result, name) for name in CRITERIA}
    draws = result.to_frame()
    estimates, errors = draws.mean().to_numpy(), draws.std().to_numpy()
    interval = np.quantile(draws, [0.025, 0.975], axis=0)
    return estimates_row(draws.columns, estimates, errors, result.notes, interval)


def table_of(rows: list[Row]) -> pd.DataFrame:
    """Join rows into a table, with the `STATUS` columns last."""
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop(list(STATUS)), *STATUS]]
