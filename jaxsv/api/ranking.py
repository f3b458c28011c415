"""The table of `compare`: a row for each result, the best first.

What the models are ranked by depends on the results, which must all be of one kind:

- Fits: AIC or BIC, from the maximised log-likelihood.
- Fits that do not all describe the same realised measure: AIC or BIC, from the log-likelihood of
  the returns alone (`Fit.loglik_returns`).
- Posteriors: the log marginal likelihood, here called the evidence, or on request the DIC.
- Fits or posteriors of several series' returns: AIC or BIC, from the sum of the one-step predictive
  log densities (the log score) at the estimates or the posterior means.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsv.api.candidates import Estimated, common_sample
from jaxsv.core.errors import InputError, NumericalError
from jaxsv.estimators.registry import choose_method
from jaxsv.inputs.sample import DataKind
from jaxsv.inputs.series import ByColumn, returns_of
from jaxsv.numerics.keys import Key
from jaxsv.results.bayes.likelihoods import DIC
from jaxsv.results.bayes.posterior import Posterior
from jaxsv.results.fit import Fit, criteria
from jaxsv.results.panel.result import PanelResult
from jaxsv.results.summary import count_days, describe_returns
from jaxsv.runtime.reporting import quietly

Row = dict[str, float | str]


class Ranking(NamedTuple):
    table: pd.DataFrame
    criterion: str  # as requested, or "evidence"
    by_returns: bool  # whether the realised measures were left out of the likelihoods


def rank(
    results: dict[str, Estimated | None], failures: dict[str, str], criterion: str, key: Key
) -> Ranking:
    """Rank results that `check_comparable` has accepted.

    A model whose estimation failed has None in `results`, and its error message in `failures`.
    """
    present = {name: one for name, one in results.items() if one is not None}
    bayesian = criterion != "dic" and any(_kind(one) == "posterior" for one in present.values())
    by_returns = _measures_differ(present)
    row_of = ROWS.copy()
    if by_returns:
        row_of["likelihood"] = _returns_row
    if criterion == "dic":
        row_of = dict.fromkeys(ROWS, _dic_row)
    rows = {name: row_of[_kind(one)](one, key) for name, one in present.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(results))
    table["note"] = [failures.get(name) or rows[name]["note"] for name in results]
    if bayesian:
        return Ranking(_by_evidence(table), "evidence", by_returns)
    return Ranking(_by_criterion(table, criterion), criterion, by_returns)


def check_comparable(results: dict[str, Estimated], y: ByColumn | None) -> str:
    """Refuse results that cannot be ranked together, and describe the sample that they share."""
    series = {name: one._estimation.returns for name, one in results.items()}
    if y is not None:
        model = next(iter(results.values())).model
        given = common_sample([model], y).returns if model.is_panel else returns_of(y)
        series = {"y": given} | series
    (first, returns), *others = series.items()
    for name, other in others:
        if not np.array_equal(returns, other, equal_nan=True):
            n, m = count_days(returns), count_days(other)
            cause = "values or units" if n == m else f"{n:,} and {m:,} returns"
            raise InputError(
                f"{first} and {name} are different samples ({cause}), which cannot be ranked"
            )
    kinds = {name: _kind(one) for name, one in results.items()}
    for name, kind in kinds.items():
        if kind == "moments":
            raise InputError(f"{name} was fitted by matching moments, so it has no likelihood")
    if len(distinct := {kind: name for name, kind in kinds.items()}) > 1:
        (a, one), (b, two), *_ = distinct.items()
        raise InputError(f"{one} has a {a} and {two} a {b}, which cannot be ranked together")
    return describe_returns(returns)


def _measures_differ(results: dict[str, Estimated]) -> bool:
    """Whether the likelihoods are of different data. Then only fits can be ranked."""
    (first, one), *others = ((name, x._estimation) for name, x in results.items())
    differing = [name for name, sample in others if not one.has_measure_of(sample)]
    if differing and _kind(results[first]) != "likelihood":
        raise different_measures(first, differing[0])
    return bool(differing)


def different_measures(one: str, other: str) -> InputError:
    return InputError(
        f"{one} and {other} do not describe the same realised measure, so their likelihoods are of"
        " different data; compare fits, or use backtest"
    )


def _kind(result: Estimated) -> str:
    """Name what a result offers to be ranked by. Only results of the same kind compare."""
    if DataKind.of(result.model) is DataKind.PANEL:
        return "predictive score"
    if isinstance(result, Posterior):
        return "posterior"
    return "moments" if result.j_test else "quasi-likelihood" if result.quasi else "likelihood"


def _likelihood_row(result: Fit, key: Key) -> Row:
    description = choose_method(result.model, result.method, result.options).describe(result.model)
    notes = [*result.notes, *["a quasi-likelihood is not ranked"] * result.quasi]
    notes += [f"its likelihood is by the {description}"] * ("approximation" in description)
    return {
        "loglik": result.loglik if result.converged else math.nan,
        "error": result.loglik_error if result.converged else math.nan,
        **{name: getattr(result, name) for name in ("nparams", "aic", "bic", "method")},
        "note": "; ".join(notes),
    }


def _returns_row(result: Fit, key: Key) -> Row:
    """The row of a fit that is ranked by the likelihood of the returns alone."""
    row = _likelihood_row(result, key)
    try:
        value = result.loglik_returns if result.converged else math.nan
    except NumericalError as failure:
        value, row["note"] = math.nan, f"failed: {failure}"
    row |= criteria(value, result.nparams, result.nobs)
    return {"loglik_returns": value} | {
        n: x for n, x in row.items() if n not in ("loglik", "error")
    }


def _evidence_row(result: Posterior, key: Key) -> Row:
    try:
        (value, error, *_), notes = quietly(result.marginal_likelihood, key=key)
    except NumericalError as failure:
        value, error, notes = math.nan, math.nan, [f"failed: {failure}"]
    return {"log_evidence": value, "error": error, "note": "; ".join([*result.notes, *notes])}


def _dic_row(result: Posterior, key: Key) -> Row:
    try:
        found, notes = quietly(result.dic, key=key)
    except (InputError, NumericalError) as failure:
        found, notes = DIC(math.nan, math.nan, math.nan, math.nan, ""), [f"failed: {failure}"]
    notes += [f"its likelihood is by the {found.method}"] * ("approximation" in found.method)
    row: Row = {"loglik": found.loglik, "effective_parameters": found.effective_parameters}
    row |= {"dic": found.value, "error": found.error, "method": result.method}
    return row | {"note": "; ".join([*result.notes, *notes])}


def _score_row(result: Estimated, key: Key) -> Row:
    """Score a panel's result. A posterior is scored at its mean even if its chains mixed slowly."""
    free = [domain for name, domain in result.model.parameters.items() if name not in result.fixed]
    size, value, notes = sum(domain.size for domain in free), math.nan, list(result.notes)
    if result.converged or isinstance(result, Posterior):
        try:
            value, description = cast(PanelResult, result)._score(key)
            notes += [f"scored by {description}"] * (
                "approximation" in description or "simulated" in description
            )
        except NumericalError as failure:
            notes.append(f"failed: {failure}")
    row: Row = {"log_score": value, "nparams": size, **criteria(value, size, result.nobs)}
    return row | {"method": result.method, "note": "; ".join(notes)}


# The function that makes a row of the table, for each kind of result.
ROWS: dict[str, Callable[..., Row]] = {
    "likelihood": _likelihood_row,
    "quasi-likelihood": _likelihood_row,
    "posterior": _evidence_row,
    "predictive score": _score_row,
}


def _errors_of_gaps(errors: pd.Series) -> np.ndarray:
    """Return the standard error of each row's difference from the first row."""
    return np.hypot(errors, errors.iloc[0]) * (np.arange(len(errors)) > 0)


def _by_criterion(table: pd.DataFrame, criterion: str) -> pd.DataFrame:
    table = table.sort_values(criterion, kind="stable")
    gap = table[criterion] - table[criterion].iloc[0]
    table = table.assign(gap=gap)
    if "error" in table:
        # The error is that of the DIC, or of a log-likelihood that the criterion doubles. Adding
        # 0 * gap keeps unranked rows NaN.
        factor = 1 if criterion == "dic" else 2
        table = table.assign(gap_error=factor * _errors_of_gaps(table["error"]) + 0 * gap)
    return table[[*table.columns.drop("method"), "method"]].fillna({"method": ""})


def _by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("log_evidence", ascending=False, kind="stable")
    factor = table["log_evidence"] - table["log_evidence"].iloc[0]
    return table.assign(
        log_bayes_factor=factor,
        factor_error=_errors_of_gaps(table["error"]),
        probability=np.exp(factor) / np.exp(factor).sum(),
    )
