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
VERDICT = "converged", "reason", "notes"
Z = 1.959964  # of a 95% interval


def failed_row(reason: object) -> Row:
    """The row of a series that has no estimates."""
    return {"converged": False, "reason": str(reason), "notes": ""}


def estimates_row(
    names: Iterable[str],
    centres: Numbers,
    errors: Numbers,
    notes: Iterable[str],
    ends: Float[np.ndarray, "2 p"] | None = None,
) -> Row:
    """Each estimate with its standard error and its 95% interval, which by default is Wald's."""
    lower, upper = (centres - Z * errors, centres + Z * errors) if ends is None else ends
    row: Row = {"converged": True, "reason": "", "notes": "; ".join(notes)}
    for name, values in zip(
        names, np.stack([centres, errors, lower, upper], 1).tolist(), strict=True
    ):
        row |= zip((name, f"{name}_se", f"{name}_lower", f"{name}_upper"), values, strict=True)
    return row


def row_of(result: Fit | Posterior) -> Row:
    """A fit's estimates and criteria, or a posterior's means, deviations and quantiles."""
    if not result.converged:
        return failed_row("; ".join(result.notes))
    if isinstance(result, Fit):
        centres, errors = result._flat(result.params), result._flat(result.std_errors)
        row = estimates_row(result.cov_params.index, centres, errors, result.notes)
        return row | {name: getattr(result, name) for name in CRITERIA}
    draws = result.to_frame()
    centres, errors = draws.mean().to_numpy(), draws.std().to_numpy()
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    return estimates_row(draws.columns, centres, errors, result.notes, ends)


def table_of(rows: list[Row]) -> pd.DataFrame:
    """Some rows, with the verdict last."""
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop(list(VERDICT)), *VERDICT]]
