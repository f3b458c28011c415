"""`compare`: several models of the same returns, side by side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.api.candidates import ESTIMATORS, check_one_kind, common_sample, named
from jaxsv.api.fitting import fit
from jaxsv.api.likelihood_ratios import ratio_tests
from jaxsv.api.sampling import sample
from jaxsv.core.errors import InputError, NumericalError, check_choice, check_count, public
from jaxsv.estimators.registry import choose_method
from jaxsv.numerics.keys import Key, check_key
from jaxsv.results.bayes.posterior import Posterior
from jaxsv.results.fit import Fit
from jaxsv.results.panel.result import PanelResult
from jaxsv.results.result import Result
from jaxsv.results.summary import Report, Summary, count_days, describe_returns
from jaxsv.runtime.progress import is_shown
from jaxsv.runtime.reporting import quietly, warn

FORMATS = dict.fromkeys(("nparams", "df"), ".0f") | {"pvalue": ".4f", "probability": ".3f"}
FORMATS |= dict.fromkeys(("loglik", "log_score", "aic", "bic", "gap", "statistic"), ".2f")
FORMATS |= dict.fromkeys(("log_evidence", "log_bayes_factor"), ".2f")
FORMATS |= dict.fromkeys(("error", "gap_error", "factor_error"), ".3f")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """What `jaxsv.compare` found.

    Attributes:
        table: a row for each model, the best first. One that failed comes last, with its `note`.
        tests: a likelihood-ratio test for each nested pair of fits.
        results: the fit or posterior of each model by name, or None where there is none.
        best: the result in the first row, or None if none could be ranked.
        criterion: "aic", "bic" or "evidence".
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    results: dict[str, Any]
    best: Any
    criterion: str
    notes: tuple[str, ...]
    _data: str

    def summary(self) -> Summary:
        """The ranking and the tests."""
        facts = {"Data": self._data, "Ranked by": self.criterion}
        facts["Best"] = "none" if self.best is None else str(self.table.index[0])
        notes = [f"{name}: {note}" for name, note in self.table["note"].items() if note]
        more = {"Likelihood-ratio tests": self.tests} if len(self.tests) else {}
        return Summary(facts, self.table.drop(columns="note"), (*notes, *self.notes), FORMATS, more)


@public
def compare(
    models: Any,
    y: Any = None,
    *,
    vary: Mapping[str, Any] | None = None,
    criterion: str = "bic",
    bootstrap: int = 0,
    estimator: str = "fit",
    key: Key = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Comparison:
    """Rank models of the same returns, and test those that are nested.

    Args:
        models: a list, or a dict by name, of models, fits or posteriors.
        y: the returns, on which any models are estimated.
        vary: options to try in every combination, such as `{"order": [1, 2, 3]}`.
        criterion: "bic" or "aic", for fits. Posteriors are ranked by their marginal likelihood.
            For several series both are ranked by the criterion of their predictive `log_score`.
        bootstrap: the replications of a parametric bootstrap, for a test whose law is not known.
            With 0 it gets no p-value.
        estimator: "fit", or "sample" for posteriors and Bayes factors.
        progress: whether sampling and the bootstrap show a bar. By default only on a terminal or in
            a notebook.
        **settings: for `fit` or `sample`, such as `x_mean=` or `method=`.

    Raises:
        InputError: the results are of different samples, or of kinds that cannot be ranked.
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    check_choice("estimator", estimator, ESTIMATORS)
    check_count("bootstrap", bootstrap, 0, 100_000)
    check_key(key)
    shown = is_shown(progress)
    settings |= {"key": key} | ({"progress": shown} if estimator == "sample" else {})
    results, failures = _results(named(models, vary), y, estimator, settings)
    present = {name: one for name, one in results.items() if one is not None}
    data = _check_alike(present, y)
    bayesian = any(_kind(one) == "posterior" for one in present.values())
    rows = {name: ROWS.get(_kind(one), _likelihood)(one, key) for name, one in present.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(results))
    table["note"] = [failures.get(name) or rows[name]["note"] for name in results]
    table = _by_evidence(table) if bayesian else _by_criterion(table, criterion)
    ranked = table["log_evidence" if bayesian else criterion].notna()
    fits = {n: x for n, x in present.items() if isinstance(x, Fit) and ranked[n] and not x.quasi}
    tests, notes = ratio_tests(fits, bootstrap, key, shown)
    if failed := [f"{name} is not ranked" for name in table.index[~ranked]]:
        warn("; ".join(failed) + ": see the notes")
    best = results[table.index[0]] if ranked.any() else None
    table = table[[*table.columns.drop("note"), "note"]].rename_axis("model")
    return Comparison(
        table, tests, results, best, "evidence" if bayesian else criterion, (*notes,), data
    )


def _results(
    candidates: dict[str, Any], y: Any, estimator: str, settings: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Each candidate's result, or None and the reason. If all fail, the first error is raised."""
    results = {name: one if isinstance(one, Result) else None for name, one in candidates.items()}
    models = {name: one for name, one in candidates.items() if results[name] is None}
    check_one_kind([models[name] if one is None else one.model for name, one in results.items()])
    if models and y is None:
        raise InputError(f"{next(iter(models))} is a model, so compare needs the returns y")
    if not models and (unused := settings.keys() - {"key", "progress"}):
        raise InputError(f"{min(unused)}= has no use, as every model is estimated already")
    errors: dict[str, Exception] = {}
    for name, model in models.items():
        try:
            results[name], _ = quietly(fit if estimator == "fit" else sample, model, y, **settings)
        except (InputError, NumericalError) as error:
            errors[name] = error
    if len(errors) == len(results):
        raise next(iter(errors.values()))
    return results, {name: f"failed: {error}" for name, error in errors.items()}


def _check_alike(results: dict[str, Any], y: Any) -> str:
    """Refuse what cannot be ranked together, and describe the common returns."""
    series = {name: one._estimation.returns for name, one in results.items()}
    if y is not None:
        series = {"y": common_sample([one.model for one in results.values()], y).returns} | series
    (first, returns), *others = series.items()
    for name, other in others:
        if not np.array_equal(returns, other, equal_nan=True):
            counts = count_days(returns), count_days(other)
            how = (
                "values or units"
                if len(set(counts)) == 1
                else "{:,} and {:,} returns".format(*counts)
            )
            raise InputError(
                f"{first} and {name} are different samples ({how}), which cannot be ranked"
            )
    kinds = {name: _kind(one) for name, one in results.items()}
    for name, kind in kinds.items():
        if kind == "moments":
            raise InputError(f"{name} was fitted by matching moments, so it has no likelihood")
    if len(distinct := {kind: name for name, kind in kinds.items()}) > 1:
        (a, one), (b, two), *_ = distinct.items()
        raise InputError(f"{one} has a {a} and {two} a {b}, which cannot be ranked together")
    return describe_returns(returns)


def _kind(result: Any) -> str:
    if isinstance(result, PanelResult) and not result._sample.realised:
        return "predictive score"
    if isinstance(result, Posterior):
        return "posterior"
    return "moments" if result.j_test else "quasi-likelihood" if result.quasi else "likelihood"


def _likelihood(result: Fit, key: Key) -> dict[str, Any]:
    description = choose_method(result.model, result.method, result.options).describe(result.model)
    notes = [*result.notes, *["a quasi-likelihood is not ranked"] * result.quasi]
    notes += [f"its likelihood is by the {description}"] * ("approximation" in description)
    return {
        "loglik": result.loglik if result.converged else math.nan,
        "error": result.loglik_error if result.converged else math.nan,
        **{name: getattr(result, name) for name in ("nparams", "aic", "bic", "method")},
        "note": "; ".join(notes),
    }


def _evidence(result: Posterior, key: Key) -> dict[str, Any]:
    try:
        (value, error, *_), notes = quietly(result.marginal_likelihood, key=key)
    except NumericalError as failure:
        value, error, notes = math.nan, math.nan, [f"failed: {failure}"]
    return {"log_evidence": value, "error": error, "note": "; ".join([*result.notes, *notes])}


def _score(result: Any, key: Key) -> dict[str, Any]:
    """A posterior whose chains mixed slowly in some corner still has a centre to score."""
    free = [domain for name, domain in result.model.parameters.items() if name not in result.fixed]
    size, value, notes = sum(domain.size for domain in free), math.nan, list(result.notes)
    if result.converged or isinstance(result, Posterior):
        try:
            value, words = result._score(key)
            notes += [f"scored by {words}"] * ("approximation" in words or "simulated" in words)
        except NumericalError as failure:
            notes.append(f"failed: {failure}")
    penalties = {"aic": 2, "bic": math.log(result.nobs)}
    criteria = {name: penalty * size - 2 * value for name, penalty in penalties.items()}
    row = {"log_score": value, "nparams": size, **criteria, "method": result.method}
    return row | {"note": "; ".join(notes)}


ROWS: dict[str, Any] = {"posterior": _evidence, "predictive score": _score}


def _apart(errors: pd.Series) -> np.ndarray:
    """The error of each row's difference from the first."""
    return np.hypot(errors, errors.iloc[0]) * (np.arange(len(errors)) > 0)


def _by_criterion(table: pd.DataFrame, criterion: str) -> pd.DataFrame:
    table = table.sort_values(criterion, kind="stable")
    gap = table[criterion] - table[criterion].iloc[0]
    table = table.assign(gap=gap)
    if "error" in table:
        table = table.assign(gap_error=2 * _apart(table["error"]) + 0 * gap)
    return table[[*table.columns.drop("method"), "method"]].fillna({"method": ""})


def _by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("log_evidence", ascending=False, kind="stable")
    factor = table["log_evidence"] - table["log_evidence"].iloc[0]
    return table.assign(
        log_bayes_factor=factor,
        factor_error=_apart(table["error"]),
        probability=np.exp(factor) / np.exp(factor).sum(),
    )
