"""`compare`: rank several models of the same returns, and test the nested pairs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsv.api.candidates import ESTIMATORS, Estimated, check_one_kind, estimate, named
from jaxsv.api.likelihood_ratios import ratio_tests
from jaxsv.api.ranking import check_comparable, different_measures, rank
from jaxsv.backend.devices import running_on
from jaxsv.core.errors import InputError, NumericalError, check_choice, check_count, public
from jaxsv.estimators.registry import STEPWISE
from jaxsv.inputs.series import ByColumn
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key, check_key
from jaxsv.results.bayes.posterior import Posterior
from jaxsv.results.fit import Fit
from jaxsv.results.side_by_side import EstimatesSummary, estimates_of
from jaxsv.results.summary import Report, Summary
from jaxsv.runtime.progress import is_shown
from jaxsv.runtime.reporting import warn

FORMATS = dict.fromkeys(("nparams", "df"), ".0f") | {"pvalue": ".4f", "probability": ".3f"}
FORMATS |= dict.fromkeys(
    ("loglik", "loglik_returns", "log_score", "aic", "bic", "gap", "statistic"), ".2f"
)
FORMATS |= dict.fromkeys(("log_evidence", "log_bayes_factor", "dic", "effective_parameters"), ".2f")
FORMATS |= dict.fromkeys(("error", "gap_error", "factor_error"), ".3f")
MOST_ELEMENTS = 30  # the summary leaves out the estimates if they have more rows than this
WIDEST_NAMES = 84  # characters; longer headings of the estimates are replaced by numbers
BY_RETURNS = (
    "the models do not all describe the same realised measure, so they are ranked by"
    " loglik_returns, the density of each return given all earlier data; a model with a measure"
    " does not maximise that part of its likelihood"
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """The ranking and the tests that `jaxsv.compare` returns.

    Attributes:
        table: a row for each model, the best first. A model that failed comes last, and its `note`
            gives the reason. Fits have `loglik` and its numerical `error`, `aic`, `bic`, and the
            `gap` from the best with its `gap_error`. A ranking by the evidence has `log_evidence`,
            the `log_bayes_factor` against the best, their errors, and each model's `probability`
            under equal prior odds.
        tests: a likelihood-ratio test for each nested pair of fits.
        results: the fit or posterior of each model by name, or None if its estimation raised an
            error.
        best: the result in the first row, or None if no model could be ranked.
        criterion: what the models are ranked by: "aic", "bic", "dic" or "evidence".
        notes: remarks on the ranking and the likelihood-ratio tests.
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    results: dict[str, Estimated | None]
    best: Estimated | None
    criterion: str
    notes: tuple[str, ...]
    _data: str

    def summary(self) -> Summary:
        """Summarise the ranking, the tests and the estimates.

        Returns:
            A `Summary`, which prints as text and converts to HTML or LaTeX.
        """
        facts = {"Data": self._data, "Ranked by": self.criterion}
        facts["Best"] = "none" if self.best is None else str(self.table.index[0])
        notes = [f"{name}: {note}" for name, note in self.table["note"].items() if note]
        more = {"Likelihood-ratio tests": self.tests} if len(self.tests) else {}
        results = {str(name): self.results[name] for name in self.table.index}
        estimates = estimates_of({name: one for name, one in results.items() if one is not None})
        if len(estimates) > 2 * MOST_ELEMENTS:
            notes.append("the estimates are too many to show here; jaxsv.table lists them")
        elif len(estimates):
            title = "Estimates, with standard errors or posterior standard deviations"
            if sum(max(len(name), 12) + 1 for name in estimates.columns) > WIDEST_NAMES:
                title += ", by their row in the ranking"
                rows = {name: f"({row})" for row, name in enumerate(results, 1)}
                estimates = estimates.rename(columns=rows)
            more[title] = estimates
        table = self.table.drop(columns="note")
        return EstimatesSummary(facts, table, (*notes, *self.notes), FORMATS, more)


@public
def compare(
    models: Model | Estimated | Sequence[Model | Estimated] | Mapping[str, Model | Estimated],
    y: ByColumn | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    criterion: str = "bic",
    bootstrap: int = 0,
    estimator: str = "fit",
    key: Key = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Comparison:
    """Rank models of the same returns, and test those that are nested.

    Args:
        models: models, fits or posteriors, as a list or as a dict by name.
        y: the returns. They are needed if any model has yet to be estimated.
        vary: options of the models to try in every combination, such as `{"order": [1, 2, 3]}`.
        criterion: "bic" or "aic" for fits, or "dic" for posteriors. Without "dic", posteriors are
            ranked by their marginal likelihood. For several series, "bic" and "aic" apply to the
            `log_score` of fits and posteriors alike.
        bootstrap: the number of parametric bootstrap replications for a test whose statistic has no
            known null distribution. With 0, such a test gets no p-value.
        estimator: "fit", or "sample" for posteriors and Bayes factors.
        key: an integer or a JAX key, for the estimations and the bootstrap.
        progress: whether long computations show their progress. By default they do so only on a
            terminal or in a notebook.
        **settings: further arguments of `fit` or `sample`, such as `x_mean=` or `method=`.
            `realised=` goes only to the models that describe a realised measure. If some do and
            some do not, the fits are ranked by `loglik_returns`, and a note says so.
            `device=` also applies to the ranking and the bootstrap.

    Returns:
        A `Comparison`. A model that fails is listed without a rank, and a `FitWarning` names it.

    Raises:
        InputError: an argument cannot be used, or the results are of different samples or of kinds
            that cannot be ranked together.
        NumericalError: every estimation failed, and the first did so for a numerical reason.

    Example:
        >>> comparison = jaxsv.compare(jaxsv.GARCH(), y, vary={"q": [0, 1]})
        >>> sorted(comparison.table.index)
        ['GARCH()', 'GARCH(q=0)']
    """
    check_choice("criterion", criterion, ("bic", "aic", "dic"))
    check_choice("estimator", estimator, ESTIMATORS)
    check_count("bootstrap", bootstrap, 0, 100_000)
    check_key(key)
    shown = is_shown(progress)
    candidates: dict[str, Model | Estimated] = named(models, vary)
    if criterion == "dic":
        _check_posteriors(candidates, estimator)
    with running_on(settings.pop("device", None)):
        results, failures = _results(candidates, y, estimator, shown, settings | {"key": key})
        return _ranked(results, failures, y, criterion, bootstrap, key, shown)


def _ranked(
    results: dict[str, Estimated | None],
    failures: dict[str, str],
    y: ByColumn | None,
    criterion: str,
    bootstrap: int,
    key: Key,
    shown: bool,
) -> Comparison:
    """Rank the results, and test the nested pairs. The first arguments are those of `rank`."""
    present = {name: one for name, one in results.items() if one is not None}
    data = check_comparable(present, y)
    table, criterion, by_returns = rank(results, failures, criterion, key)
    ranked = table["log_evidence" if criterion == "evidence" else criterion].notna()
    fits = {n: x for n, x in present.items() if isinstance(x, Fit) and ranked[n] and _is_maximum(x)}
    tests, notes = ratio_tests(fits, bootstrap, key, shown)
    notes += [BY_RETURNS] * by_returns
    if failed := [f"{name} is not ranked" for name in table.index[~ranked]]:
        warn("; ".join(failed) + ": see the notes")
    best = results[table.index[0]] if ranked.any() else None
    table = table[[*table.columns.drop("note"), "note"]].rename_axis("model")
    return Comparison(table, tests, results, best, criterion, (*notes,), data)


def _check_posteriors(candidates: dict[str, Model | Estimated], estimator: str) -> None:
    for name, one in candidates.items():
        if isinstance(one, Fit) or not (isinstance(one, Posterior) or estimator == "sample"):
            raise InputError(
                f"criterion 'dic' ranks posteriors, and {name} is not one; pass posteriors, or"
                " models with estimator='sample'"
            )


def _is_maximum(fit: Fit) -> bool:
    """Whether a fit maximised the true likelihood, as a likelihood-ratio test requires."""
    return not fit.quasi and fit.method not in STEPWISE


def _results(
    candidates: dict[str, Model | Estimated],
    y: ByColumn | None,
    estimator: str,
    progress: bool,
    settings: dict[str, Any],
) -> tuple[dict[str, Estimated | None], dict[str, str]]:
    """Estimate the candidates that are still models, and return all results and any failures.

    A failed candidate has the result None. If all of them fail, the first error is raised.
    """
    results = {n: one if isinstance(one, Estimated) else None for n, one in candidates.items()}
    models = {n: one for n, one in candidates.items() if not isinstance(one, Estimated)}
    every = {name: models[name] if one is None else one.model for name, one in results.items()}
    check_one_kind(list(every.values()))
    if not models:
        if unused := settings.keys() - {"key"}:
            raise InputError(f"{min(unused)}= has no use, as every model is estimated already")
        return results, {}
    if y is None:
        raise InputError(f"{next(iter(models))} is a model, so compare needs the returns y")
    with_measure = [name for name, model in every.items() if model.takes_realised]
    # If no model describes a measure, each of them gets `realised=` and refuses it.
    without = [name for name in every if name not in with_measure] if with_measure else []
    if without and estimator == "sample":
        raise different_measures(with_measure[0], without[0])
    errors: dict[str, Exception] = {}
    for name, model in models.items():
        own = settings | {"realised": None} if name in without else settings
        try:
            results[name] = estimate(estimator, model, y, progress, own)
        except (InputError, NumericalError) as error:
            errors[name] = error
    if len(errors) == len(results):
        raise next(iter(errors.values()))
    return results, {name: f"failed: {error}" for name, error in errors.items()}
