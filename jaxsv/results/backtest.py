"""The result of a backtest: scores, and tests of value at risk and between models."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from jaxsv.analysis import forecast_tests as tests
from jaxsv.core.errors import InputError, check_choice, public_methods
from jaxsv.inputs.series import counted
from jaxsv.results.diagnostics import verdict
from jaxsv.results.summary import Report, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = dict.fromkeys(("days", "fits", "failed", "breaches"), ".0f")
FORMATS |= dict.fromkeys(("kupiec", "independence", "coverage", "pvalue"), ".4f")
FORMATS |= {"expected": ".1f", "statistic": ".2f"}
BREACHES = ["breaches", "expected", "kupiec", "independence", "coverage", "verdict"]

Label = TypeVar("Label", bound=tuple[str, ...])
Row = tuple[float | str, ...]


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """The result of `jaxsv.backtest`. The first level of every table's index is the model's name.

    Attributes:
        table: each model's mean `log_score` (higher is better) and `qlike` loss (lower is better).
            The means are over the days that all the models forecast, apart from any model with no
            forecasts at all.
        breaches: for each level of value at risk, the p-values of Kupiec's test, and of
            Christoffersen's tests of `independence` and conditional `coverage`.
        tests: Diebold and Mariano's test, for each pair of models and each score. A statistic above
            zero favours the first model.
        days: each day's forecast, its return and its scores.
        fits: each estimation, indexed by the last day of its window.
        notes: everything that the backtest warned about.
    """

    table: pd.DataFrame
    breaches: pd.DataFrame
    tests: pd.DataFrame
    days: pd.DataFrame
    fits: pd.DataFrame
    notes: tuple[str, ...]
    _facts: dict[str, str]

    def summary(self) -> Summary:
        """Summarise the backtest, for a terminal or a notebook.

        Returns:
            The scores, followed by the tests of value at risk and between the models.
        """
        more = {"Value at risk, with p-values": self.breaches, "Diebold-Mariano tests": self.tests}
        more = {title: table for title, table in more.items() if len(table)}
        return Summary(self._facts, self.table, self.notes, FORMATS, more)

    def plot(self, model: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the returns, a model's value at risk, and its breaches.

        Args:
            model: the model's name; by default the first.
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure.

        Raises:
            InputError: the name is unknown, or that model has no value at risk.
        """
        from jaxsv.plots.forecasts import plot_backtest

        model = self.table.index[0] if model is None else model
        check_choice("model", model, self.table.index)
        if model not in self.breaches.index:
            raise InputError(f"{model} has no value at risk to draw")
        return plot_backtest(model, self.days.xs(model), ax)  # type: ignore[arg-type]


def score_backtest(
    days: dict[str, pd.DataFrame],
    fits: dict[str, pd.DataFrame],
    probabilities: dict[str, float],
    significance: float,
    facts: dict[str, str],
    lenient: bool,
) -> Backtest:
    """Score each model's daily forecasts, and test them.

    `days` and `fits` have a table for each model. `lenient` says that posteriors were used even if
    their chains had not converged, which changes the wording of the notes.
    """
    has_forecast = {name: table["log_score"].notna().to_numpy() for name, table in days.items()}
    common = np.all([rows for rows in has_forecast.values() if rows.any()], axis=0)
    forecasters = [name for name in days if has_forecast[name].any() and common.any()]
    kept = {name: days[name][common] for name in forecasters}
    scores, notes = {}, []
    for name, estimations in fits.items():
        failed = estimations[~estimations["converged"]]
        means = kept[name][["log_score", "qlike"]].mean() if name in kept else (np.nan, np.nan)
        scores[name] = common.sum() * (name in kept), *means, len(estimations), len(failed)
        if len(failed):
            consequence = "the last good one served instead"
            if lenient:
                consequence = "those that only mixed slowly were used all the same"
            notes.append(
                f"{len(failed)} of {len(estimations)} estimations of {name} failed, and"
                f" {consequence} (the first says: {failed['note'].iloc[0]})"
            )
        if lost := int((~has_forecast[name] & days[name]["return"].notna()).sum()):
            notes.append(
                f"{name} has no forecast on {counted(lost, 'day')}: see the notes in `fits`"
            )
    breaches = {
        (name, level): _breach_row(
            table["return"] < -table[f"VaR_{level}"], probability, significance
        )
        for name, table in kept.items()
        for level, probability in probabilities.items()
    }
    pairs = {
        (a, b, score): _pair_row(sign * (kept[a][score].to_numpy() - kept[b][score]), significance)
        for a, b in itertools.combinations(kept, 2)
        for score, sign in (("log_score", 1), ("qlike", -1))
    }
    columns = ["days", "log_score", "qlike", "fits", "failed"]
    estimations = pd.concat(fits, names=["model"])
    return Backtest(
        pd.DataFrame(list(scores.values()), pd.Index(list(scores), name="model"), columns),
        _table(breaches, ["model", "level"], BREACHES),
        _table(pairs, ["first", "second", "score"], ["statistic", "pvalue", "verdict"]),
        pd.concat(days, names=["model"]),
        estimations[[*estimations.columns.drop("note"), "note"]],
        tuple(notes),
        facts | {"Verdicts": f"at {100 * significance:g}%"},
    )


def _table(rows: Mapping[Label, Row], levels: list[str], columns: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=levels)
    return pd.DataFrame(list(rows.values()), index, columns)


def _breach_row(breached: pd.Series, probability: float, significance: float) -> Row:
    """One model's row of `Backtest.breaches`, at one level."""
    hits = breached.to_numpy()
    kupiec = tests.kupiec(hits, probability).pvalue
    independence = tests.independence(hits).pvalue
    direction = "too many" if hits.mean() > probability else "too few"
    finding = verdict(kupiec, significance, "", direction)
    finding = ", ".join(filter(None, [finding, "clustered" * (independence < significance)]))
    coverage = tests.conditional_coverage(hits, probability).pvalue
    finding = finding or verdict(coverage, significance, "as expected", "fails the joint test")
    return int(hits.sum()), probability * len(hits), kupiec, independence, coverage, finding


def _pair_row(gains: pd.Series, significance: float) -> Row:
    """A row of `Backtest.tests`, from the first model's daily gains over the second."""
    ratio, pvalue = tests.diebold_mariano(gains.to_numpy())
    better = f"the {'first' if ratio > 0 else 'second'} is better"
    return ratio, pvalue, verdict(pvalue, significance, "no clear difference", better)
