"""The result of a study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import check_choice, public_methods
from jaxsv.inputs.panel import PanelSample
from jaxsv.inputs.sample import Sample
from jaxsv.models.panel import PanelModel
from jaxsv.results.summary import Report, Summary
from jaxsv.studies import statistics
from jaxsv.studies.design import Design, Truth, spelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELL = ["truth", "n", "estimator"]
FORMATS = dict.fromkeys(("replications", "failed", "intervals", "paths"), ".0f")
FORMATS |= {
    name + end: ".3f" for name in ("coverage", "failure", "aic", "bic") for end in ("", "_error")
}


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Study(Report):
    """What `jaxsv.study` found. A column that ends in `_error` is a Monte Carlo standard error.

    Attributes:
        table: for each truth, length, estimator and parameter, over the converged replications:
            the `true` value, the `mean` estimate, `bias`, `rmse`, and the `coverage` of the 95%
            `intervals`, of which there are fewer where an estimate has no standard error.
        overall: how many `failed`; the norms of the bias and of the RMSE over the parameters; and
            the RMSE of the smoothed volatility, over as many `paths`.
        selection: the share of all the replications in which AIC and BIC choose each fitted model.
        replications: a row for each, as in `fit_many`, with the intervals' `_lower` and `_upper`.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    selection: pd.DataFrame
    replications: pd.DataFrame
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The three tables."""
        selection = self.selection.replace({"true_model": {True: "yes", False: "no"}})
        more = {"Overall": self.overall} | ({"Chosen": selection} if len(selection) else {})
        facts = {"Replications": f"{self.overall['replications'].max():,} in each cell"}
        return Summary(facts, self.table, self.notes, FORMATS, more)

    def plot(
        self, kind: str = "estimates", *, truth: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw a truth's "estimates" as boxes, or their "rmse", with axes for each parameter."""
        from jaxsv.plots.studies import plot_study

        names = self.overall.index.unique("truth").tolist()
        check_choice("kind", kind, ("estimates", "rmse"))
        check_choice("truth", truth := names[0] if truth is None else truth, names)
        return plot_study(self, kind, truth, ax)


def _true_values(truth: Truth) -> dict[str, float]:
    """By the names that estimates have."""
    model: Any = truth.model
    domains, sample = model.parameters, Sample(pd.Series(), None, None)
    if isinstance(model, PanelModel):
        sample = PanelSample(pd.DataFrame(columns=range(model.series)), None, None)  # type: ignore[arg-type]
    values = np.concatenate(
        [truth.params[name][domain.distinct] for name, domain in domains.items()]
    )
    return dict(zip(sample.element_names(domains, model), values, strict=True))


def _figures(**figures: tuple[float, float]) -> dict[str, float]:
    return {
        name + end: x
        for name, both in figures.items()
        for end, x in zip(("", "_error"), both, strict=True)
    }


def _parameter(good: pd.DataFrame, name: str, true: float) -> dict[str, Any]:
    errors, (lower, upper) = (
        good[name] - true,
        (good[f"{name}_{end}"] for end in ("lower", "upper")),
    )
    covered = ((lower <= true) & (true <= upper))[lower.notna()]
    known = not np.isnan(true)
    figures = _figures(
        bias=statistics.mean(errors.to_numpy()),
        rmse=statistics.root_mean(errors.to_numpy() ** 2),
        coverage=statistics.mean(covered.to_numpy() if known else np.empty(0)),
    )
    return {"true": true, "mean": good[name].mean(), **figures, "intervals": len(covered)}


def tabulated(design: Design, rows: pd.DataFrame) -> Study:
    """From a row for every replication."""
    rows = _tidy(design, rows)
    table: dict[Any, Any] = {}
    overall, notes = {}, []
    for cell, own in rows.groupby(CELL, sort=False):
        truth, n, name = cell
        true, good = _true_values(design.truths[str(truth)]), own[own["converged"]]
        held = design.estimators[str(name)].get("fixed") or {}
        names = [x for x in _estimates(good) if x.partition("[")[0] not in held]
        table |= {(*cell, x): _parameter(good, x, true.get(x, np.nan)) for x in names}
        shared = [x for x in names if x in true]
        errors = good[shared].to_numpy(float) - [true[x] for x in shared]
        paths = good["path_mse"].dropna().to_numpy() if "path_mse" in good else np.empty(0)
        overall[cell] = (
            {"replications": len(own), "failed": len(own) - len(good)}
            | _figures(
                failure=statistics.mean(~own["converged"].to_numpy()),
                bias_norm=statistics.norm_of_mean(errors),
                rmse_norm=statistics.root_mean((errors**2).sum(1) if shared else np.empty(0)),
                path_rmse=statistics.root_mean(paths),
            )
            | {"paths": len(paths)}
        )
        if len(failed := own[~own["converged"]]):
            notes.append(
                f"{len(failed):,} of {len(own):,} replications of {name} failed at {truth}, n={n},"
                f" and its figures leave them out (the first says: {failed['reason'].iloc[0]})"
            )
    tables = _frame(table, [*CELL, "parameter"]), _frame(overall, CELL), _selection(design, rows)
    return Study(*tables, rows, tuple(notes))


def _tidy(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """With columns that do not depend on the order in which the batches ended."""
    cells = ((truth, name) for truth in design.truths for name in design.estimators)
    models = [design.estimator(*cell).model for cell in cells]
    known = list(dict.fromkeys(name for model in models for name in model.parameters))

    def place(name: str) -> tuple[int, str]:
        stem = name.partition("[")[0]
        return known.index(stem) if stem in known else len(known), stem

    names = sorted(_estimates(rows), key=place)
    rest = [
        x
        for x in ("loglik", "aic", "bic", "nobs", "path_mse")
        if x in rows and rows[x].notna().any()
    ]
    each = [name + end for name in names for end in ("", "_se", "_lower", "_upper")]
    return rows[[*each, *rest, "converged", "reason", "notes"]]


def _estimates(good: pd.DataFrame) -> list[str]:
    """The names of the parameters that some rows have."""
    return [x for x in good.columns if f"{x}_se" in good and good[x].notna().any()]


def _frame(rows: dict[Any, dict[str, Any]], levels: list[str]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=levels))


def _selection(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Each fitted model stands once, by its first estimator with a likelihood."""
    found = {}
    for (truth, n), own in rows.groupby(CELL[:2], sort=False) if "aic" in rows else ():
        rivals: dict[str, str] = {}
        for name in design.estimators:
            estimator = design.estimator(str(truth), name)
            if own["aic"].xs(name, level="estimator").notna().any():
                rivals.setdefault(
                    str(spelled([estimator.model, estimator.settings.get("fixed")])), name
                )
        for name in rivals.values() if len(rivals) > 1 else ():
            shares = {}
            for criterion in ("aic", "bic"):
                values = own[criterion].unstack("estimator")[list(rivals.values())]
                shares[criterion] = statistics.mean((values[name] == values.min(axis=1)).to_numpy())
            true = repr(design.estimator(str(truth), name).model) == repr(
                design.truths[str(truth)].model
            )
            found[truth, n, name] = {"true_model": true} | _figures(**shares)
    return _frame(found, CELL)
