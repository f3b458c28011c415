"""`backtest`: one-step forecasts from parameters that never saw the day."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsv.api.candidates import ESTIMATORS, common_sample, named
from jaxsv.api.fitting import fit
from jaxsv.api.sampling import sample
from jaxsv.backend.padding import room_for
from jaxsv.core.errors import InputError, NumericalError, check_choice, check_count, public
from jaxsv.inputs.holidays import holiday_concerns
from jaxsv.inputs.panel import PanelSample, portfolio_of
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.screening import FEWEST_RETURNS
from jaxsv.inputs.series import label
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key
from jaxsv.results.backtest import Backtest, scored
from jaxsv.results.diagnostics import significance_of
from jaxsv.results.predictions import Filter, daily, residual_columns
from jaxsv.results.risk import RISK, risk_columns, risk_of
from jaxsv.results.summary import describe_returns
from jaxsv.runtime.progress import is_shown, progress_bar
from jaxsv.runtime.reporting import quietly, warn

DRAWS = 20  # of a posterior, for each block


class _Plan(NamedTuple):
    series: Sample
    window: int
    refit: int
    expanding: bool
    chances: dict[str, float]
    estimator: str
    settings: dict[str, Any]
    weights: Any

    @property
    def lenient(self) -> bool:
        """Among a panel's hundreds of parameters, some nearly always mix slowly."""
        return self.weights is not None and self.estimator == "sample"


@public
def backtest(
    models: Any,
    y: Any,
    *,
    window: int | None = None,
    refit: int = 20,
    expanding: bool = False,
    risk: float | Sequence[float] = RISK,
    significance: float = 0.05,
    weights: Any = None,
    x_mean: Any = None,
    x_vol: Any = None,
    estimator: str = "fit",
    key: Key = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Backtest:
    """Forecast each day after the first `window` from the days before it, and score the forecasts.

    Args:
        models: a model, a list of them, or a dict by name.
        window: the rows of the first estimation window; by default half of them.
        refit: the days from one estimation to the next. A fit starts where the last one ended.
        expanding: keep the window's first day, in place of its length.
        risk: the confidence levels of value at risk.
        weights: for several series, the portfolio whose risk is tested; by default equal.
        estimator: "fit", or "sample" to forecast from posteriors.
        **settings: for `fit` or `sample`, such as `method=` or `fixed=`.

    Returns:
        A `Backtest`. Where an estimation fails, the last one that worked forecasts on, and a
        `FitWarning` says so.
    """
    candidates = named(models)
    series = common_sample(list(candidates.values()), y, x_mean, x_vol)
    if isinstance(series, PanelSample):
        if series.realised:
            raise InputError(
                "a backtest scores returns, which realised covariances do not have; use compare"
            )
        weights = portfolio_of(weights, series.names)
    elif weights is not None:
        raise InputError("weights= is for models of several series")
    rows = len(series.returns)
    if rows <= FEWEST_RETURNS:
        raise InputError(f"a backtest needs more than {FEWEST_RETURNS} returns, not {rows}")
    window = max(rows // 2, FEWEST_RETURNS) if window is None else window
    check_count("window", window, FEWEST_RETURNS, rows - 1)
    check_count("refit", refit, 1, 10**9)
    check_choice("expanding", expanding, (False, True))
    check_choice("estimator", estimator, ESTIMATORS)
    shown = is_shown(progress)
    significance, refit = significance_of(significance), min(refit, rows - window)
    settings |= {"key": key} | ({"progress": False} if estimator == "sample" else {})
    plan = _Plan(series, window, refit, expanding, risk_of(risk), estimator, settings, weights)
    days, fits, errors = {}, {}, {}
    for name, model in candidates.items():
        with progress_bar(name, shown) as report:
            days[name], fits[name], errors[name] = _run(model, plan, report)
    if all(table["log_score"].isna().all() for table in days.values()):
        raise next(iter(errors.values())) or InputError("every return after the window is missing")
    facts = {
        "Days": describe_returns(series.returns.iloc[window:]),
        "Window": f"{'expanding from' if expanding else 'rolling,'} {window:,} days",
        "Estimated": f"every {refit:,} days" if refit > 1 else "every day",
    }
    result = scored(days, fits, plan.chances, significance, facts, plan.lenient)
    if isinstance(series, PanelSample):
        concerns = holiday_concerns(cast(pd.DataFrame, series.returns))
        result = dataclasses.replace(result, notes=(*concerns, *result.notes))
    if result.notes:
        warn("; ".join(result.notes))
    return result


def _run(model: Model, plan: _Plan, report: Any) -> tuple[Any, pd.DataFrame, Exception | None]:
    """One model's days, its estimations, and the first error."""
    index, last, first_error = plan.series.returns.index, None, None
    ends, blocks, fits = range(plan.window, len(index), plan.refit), [], []
    for done, end in enumerate(ends):
        start, row = 0 if plan.expanding else end - plan.window, {"converged": False}
        notes: list[str] = []
        try:
            with room_for(len(index) if plan.expanding else plan.window + plan.refit):
                found = _estimate(model, plan, plan.series.rows(end, start), last)
        except (InputError, NumericalError) as error:
            notes, first_error = [f"failed: {error}"], first_error or error
        else:
            notes, row = list(found.notes), {"converged": found.converged, **found._flat_params}
            last = found if found.converged or plan.lenient else last
        if last is not None:
            try:
                table, more = quietly(_forecasts, last, plan, start, end)
                blocks.append(table.set_axis(range(end, end + len(table))))
                notes += more
            except NumericalError as error:
                notes, first_error = [*notes, f"no forecasts: {error}"], first_error or error
        elif first_error is None:
            first_error = NumericalError(f"{model} up to {label(index, end - 1)}: {notes[0]}")
        fits.append(row | {"note": "; ".join(notes)})
        report((done + 1) / len(ends))
    days = pd.concat(blocks) if blocks else pd.DataFrame({"log_score": []}, dtype=float)
    days = days.reindex(range(plan.window, len(index))).set_axis(index[plan.window :])
    days.insert(0, "return", _outcomes(plan)[plan.window :])
    return days, pd.DataFrame(fits, index[np.array(ends) - 1].rename("origin")), first_error


def _outcomes(plan: _Plan) -> np.ndarray:
    """The returns of the series, or of the portfolio."""
    y = plan.series.values
    if plan.weights is None:
        return y
    held = np.isfinite(y) & (plan.weights != 0)
    return np.where(held.any(1), np.nan_to_num(y) @ plan.weights, np.nan)


def _estimate(model: Model, plan: _Plan, part: Sample, last: Any) -> Any:
    settings = plan.settings | {"x_mean": part.x_mean, "x_vol": part.x_vol}
    if plan.estimator == "sample":
        return quietly(sample, model, part.returns, **settings)[0]
    # An estimate at a bound needs a very fine grid, and the next window's is seldom there too.
    if last is not None and not (last.at_bound and last.method == "quadrature"):
        settings["start"] = {n: value for n, value in last.params.items() if n not in last.fixed}
    return quietly(fit, model, part.returns, **settings)[0]


def _forecasts(result: Any, plan: _Plan, start: int, end: int) -> pd.DataFrame:
    """The block of days from `end`, by a filter that starts with the window."""
    part = plan.series.rows(end + plan.refit, start)
    key, chances = plan.settings["key"], list(plan.chances.values())
    with room_for(len(plan.series.returns) if plan.expanding else plan.window + plan.refit):
        if plan.weights is not None:
            return result._out_of_sample(part, end - start, plan.chances, plan.weights, key)
        source = result._source(None, DRAWS, key)._replace(sample=part, window=end - start)
        found, _ = daily(source, Filter("auto", key, {}), end - start, chances)
    returns = part.returns.iloc[end - start :]
    columns = residual_columns(found, returns)
    columns["qlike"] = np.log(columns["variance"]) + columns["standardised"] ** 2
    columns |= risk_columns(plan.chances, found.quantiles, found.shortfalls)
    return pd.DataFrame(columns, returns.index)
