"""The result of a backtest: scores, and tests of value at risk and between models."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """What `jaxsv.backtest` found. Every table's first level is the model's name.

    Attributes:
        table: the mean `log_score` (higher is better) and `qlike` (lower is better), over the days
            that every model with any forecasts has.
        breaches: for each level, the p-values of Kupiec's test, and of Christoffersen's tests of
            `independence` and conditional `coverage`.
        tests: Diebold and Mariano's, for each pair and score. Above zero favours the first.
        days: each day's forecast, and what came of it.
        fits: each estimation, by its last day.
    """

    table: pd.DataFrame
    breaches: pd.DataFrame
    tests: pd.DataFrame
    days: pd.DataFrame
    fits: pd.DataFrame
    notes: tuple[str, ...]
    _facts: dict[str, str]

    def summary(self) -> Summary:
        """The scores and the tests."""
        more = {"Value at risk, with p-values": self.breaches, "Diebold-Mariano tests": self.tests}
        more = {title: table for title, table in more.items() if len(table)}
        return Summary(self._facts, self.table, self.notes, FORMATS, more)

    def plot(self, model: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a model's value at risk under the returns. By default it is the first model's."""
        from jaxsv.plots.forecasts import plot_backtest

        model = self.table.index[0] if model is None else model
        check_choice("model", model, self.table.index)
        if model not in self.breaches.index:
            raise InputError(f"{model} has no value at risk to draw")
        return plot_backtest(model, self.days.xs(model), ax)  # type: ignore[arg-type]


def scored(
    days: dict[str, pd.DataFrame],
    fits: dict[str, pd.DataFrame],
    chances: dict[str, float],
    significance: float,
    facts: dict[str, str],
    lenient: bool,
) -> Backtest:
    """Score each model's days. A `lenient` backtest forecast from chains that did not converge."""
    has = {name: table["log_score"].notna().to_numpy() for name, table in days.items()}
    common = np.all([rows for rows in has.values() if rows.any()], axis=0)
    kept = {name: table[common] for name, table in days.items() if has[name].any() and common.any()}
    scores, notes = {}, []
    for name, estimations in fits.items():
        failed = estimations[~estimations["converged"]]
        means = kept[name][["log_score", "qlike"]].mean() if name in kept else (np.nan, np.nan)
        scores[name] = common.sum() * (name in kept), *means, len(estimations), len(failed)
        if len(failed):
            served = "the last good one served instead"
            if lenient:
                served = "those that only mixed slowly were used all the same"
            notes.append(
                f"{len(failed)} of {len(estimations)} estimations of {name} failed, and {served}"
                f" (the first says: {failed['note'].iloc[0]})"
            )
        if lost := int((~has[name] & days[name]["return"].notna()).sum()):
            notes.append(
                f"{name} has no forecast on {counted(lost, 'day')}: see the notes in `fits`"
            )
    breaches = {
        (name, level): _breaches(table["return"] < -table[f"VaR_{level}"], chance, significance)
        for name, table in kept.items()
        for level, chance in chances.items()
    }
    pairs = {
        (a, b, score): _pair(sign * (kept[a][score].to_numpy() - kept[b][score]), significance)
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


def _table(rows: dict[Any, Any], levels: list[str], columns: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=levels)
    return pd.DataFrame(list(rows.values()), index, columns)


def _breaches(breached: pd.Series, chance: float, significance: float) -> tuple[Any, ...]:
    hits = breached.to_numpy()
    rate, apart = tests.kupiec(hits, chance).pvalue, tests.independence(hits).pvalue
    words = verdict(rate, significance, "", f"too {'many' if hits.mean() > chance else 'few'}")
    words = ", ".join(filter(None, [words, "clustered" * (apart < significance)]))
    both = tests.conditional_coverage(hits, chance).pvalue
    words = words or verdict(both, significance, "as expected", "fails the joint test")
    return int(hits.sum()), chance * len(hits), rate, apart, both, words


def _pair(gains: pd.Series, significance: float) -> tuple[float, float, str]:
    ratio, pvalue = tests.diebold_mariano(gains.to_numpy())
    better = f"the {'first' if ratio > 0 else 'second'} is better"
    return ratio, pvalue, verdict(pvalue, significance, "no clear difference", better)
