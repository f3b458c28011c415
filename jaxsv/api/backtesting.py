"""`backtest`: out-of-sample one-step forecasts from rolling or expanding windows.

The days after the first window are divided into blocks of `refit` days. For each block, the model
is estimated on the window that ends just before it. A filter at those parameters then runs from the
start of the window through the block, so each day's forecast uses only earlier returns.
`results.backtest` scores the forecasts.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsv.api.candidates import ESTIMATORS, Estimated, common_sample, estimate, named
from jaxsv.backend.padding import padding_as_if
from jaxsv.core.errors import InputError, NumericalError, check_choice, check_count, public
from jaxsv.engines.base import Engine
from jaxsv.estimators.registry import choose_method
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.screening import FEWEST_RETURNS
from jaxsv.inputs.series import ByColumn, label
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key
from jaxsv.results.backtest import Backtest, score_backtest
from jaxsv.results.diagnostics import significance_of
from jaxsv.results.fit import Fit
from jaxsv.results.risk import RISK, risk_of
from jaxsv.results.summary import describe_returns
from jaxsv.runtime.progress import is_shown, progress_bar
from jaxsv.runtime.reporting import quietly, warn


class _Plan(NamedTuple):
    """The checked arguments of `backtest`."""

    series: Sample
    window: int
    refit: int
    expanding: bool
    tail_probabilities: dict[str, float]  # by the label of each level of value at risk
    estimator: str
    settings: dict[str, Any]
    weights: Float[np.ndarray, " N"] | None  # None for one series

    @property
    def lenient(self) -> bool:
        """Whether to forecast from chains that failed the convergence checks.

        A panel has hundreds of parameters, and a few of them nearly always mix slowly.
        """
        return self.weights is not None and self.estimator == "sample"

    @property
    def longest(self) -> int:
        """The most rows that one window and its block hold.

        Everything is padded to this length, so that all the blocks share their compiled programs.
        """
        return len(self.series.returns) if self.expanding else self.window + self.refit


@public
def backtest(
    models: Model | Sequence[Model] | Mapping[str, Model],
    y: ByColumn,
    *,
    window: int | None = None,
    refit: int = 20,
    expanding: bool = False,
    risk: float | Sequence[float] = RISK,
    significance: float = 0.05,
    weights: ByColumn | None = None,
    x_mean: ArrayLike | None = None,
    x_vol: ArrayLike | None = None,
    estimator: str = "fit",
    key: Key = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Backtest:
    """Forecast each day after the first `window` from the days before it, and score the forecasts.

    Args:
        models: a model, a list of models, or a dict of them by name.
        y, x_mean, x_vol: the returns and the regressors, as in `fit`.
        window: the number of rows in the first estimation window; by default half of all the rows.
        refit: the number of days from one estimation to the next. Each fit starts from the previous
            estimates.
        expanding: whether the window keeps its first day and grows. Otherwise it rolls forward.
        risk: the confidence level of value at risk, or several levels.
        significance: the level at which the tests give their verdicts.
        weights: for several series, the portfolio whose risk is tested; by default equal weights.
        estimator: "fit", or "sample" to forecast from posteriors.
        key: an integer or a JAX key, for the estimations and the filters.
        progress: whether to show a bar. By default it shows only on a terminal or in a notebook.
        **settings: further arguments of `fit` or `sample`, such as `method=` or `fixed=`.

    Returns:
        A `Backtest`. If an estimation fails, the last successful one goes on forecasting, and a
        `FitWarning` says so.

    Raises:
        InputError: the returns or an argument cannot be used.
        NumericalError: no model could forecast any day.

    Example:
        >>> result = jaxsv.backtest(jaxsv.GARCH(), y, window=300, refit=50)
        >>> len(result.fits), len(result.days)
        (2, 100)
    """
    candidates: dict[str, Model] = named(models)
    series = common_sample(list(candidates.values()), y, x_mean, x_vol)
    if series.realised:
        raise InputError(
            "a backtest scores returns, which realised covariances do not have; use compare"
        )
    weights = series.portfolio(weights)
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
    settings["key"] = key
    plan = _Plan(series, window, refit, expanding, risk_of(risk), estimator, settings, weights)
    days, fits, errors = {}, {}, {}
    for name, model in candidates.items():
        with progress_bar(name, shown) as report:
            days[name], fits[name], errors[name] = _backtest_model(model, plan, report)
    if all(table["log_score"].isna().all() for table in days.values()):
        raise next(iter(errors.values())) or InputError("every return after the window is missing")
    facts = {
        "Days": describe_returns(series.returns.iloc[window:]),
        "Window": f"{'expanding from' if expanding else 'rolling,'} {window:,} days",
        "Estimated": f"every {refit:,} days" if refit > 1 else "every day",
    }
    result = score_backtest(days, fits, plan.tail_probabilities, significance, facts, plan.lenient)
    result = dataclasses.replace(result, notes=(*series.calendar_concerns(), *result.notes))
    if result.notes:
        warn("; ".join(result.notes))
    return result


def _backtest_model(
    model: Model, plan: _Plan, report: Callable[[float], None]
) -> tuple[pd.DataFrame, pd.DataFrame, Exception | None]:
    """Backtest one model, and return its days, its estimations and its first error, if any."""
    index, last, first_error = plan.series.returns.index, None, None
    ends, blocks, fits = range(plan.window, len(index), plan.refit), [], []
    for done, end in enumerate(ends):
        start = 0 if plan.expanding else end - plan.window
        row: dict[str, float | str] = {"converged": False}
        notes: list[str] = []
        try:
            with padding_as_if(plan.longest):
                result = _estimate(model, plan, plan.series.rows(end, start), last)
        except (InputError, NumericalError) as error:
            notes, first_error = [f"failed: {error}"], first_error or error
        else:
            notes, row = list(result.notes), {"converged": result.converged, **result._flat_params}
            last = result if result.converged or plan.lenient else last
        if last is not None:
            try:
                table, filter_notes = quietly(_forecasts, last, plan, start, end)
                blocks.append(table.set_axis(range(end, end + len(table))))
                notes += filter_notes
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
    """Return what was forecast: the returns of the series, or those of the portfolio."""
    y = plan.series.values
    if plan.weights is None:
        return y
    held = np.isfinite(y) & (plan.weights != 0)
    return np.where(held.any(1), np.nan_to_num(y) @ plan.weights, np.nan)


def _estimate(model: Model, plan: _Plan, window: Sample, previous: Estimated | None) -> Estimated:
    """Estimate the model on one window, starting from the `previous` fit where that helps."""
    settings = plan.settings | {"x_mean": window.x_mean, "x_vol": window.x_vol}
    if isinstance(previous, Fit) and _is_good_start(previous):
        settings["start"] = {n: x for n, x in previous.params.items() if n not in previous.fixed}
    return estimate(plan.estimator, model, window.returns, False, settings)


def _is_good_start(previous: Fit) -> bool:
    """Return False for an estimate on a bound, if its engine refines a grid to meet a tolerance.

    Such an estimate needs a very fine grid, and the next window's is seldom on the bound too.
    """
    if not previous.at_bound:
        return True
    engine = choose_method(previous.model, previous.method, previous.options)
    return not (isinstance(engine, Engine) and math.isfinite(engine.allowed_error))


def _forecasts(result: Estimated, plan: _Plan, start: int, end: int) -> pd.DataFrame:
    """Forecast the block of days from row `end`, with a filter that begins at row `start`."""
    part = plan.series.rows(end + plan.refit, start)
    with padding_as_if(plan.longest):
        return result._out_of_sample(
            part, end - start, plan.tail_probabilities, plan.weights, plan.settings["key"]
        )
