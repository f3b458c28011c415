"""A model's stationary moments, beside those of the sample."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsv.analysis import moments
from jaxsv.analysis.moments import BY_LAG, SCALARS, Statistic
from jaxsv.backend.padding import ORDINARY_LENGTH, capacity
from jaxsv.core.errors import check_count, public_methods
from jaxsv.engines.simulation import simulate
from jaxsv.inputs.sample import Sample
from jaxsv.models.data import Data
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.predictions import Filter, Source, daily, has_premium
from jaxsv.results.summary import Report, Summary, describe_returns
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SERIES, BURN = 20, 10_000  # simulated; and the days that each runs before it counts
FILTERED = 5000  # days of each, for the split of an in-mean term
CLOSED, ABSENT, SIMULATED = "closed form", "does not exist", "simulated"
# Without the moment of twice the order an average converges slowly, and its error is understated.
DOUBTFUL, ROUGH = ", may not exist", ", roughly"
SHOWN_LAGS = 1, 10


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class ImpliedMoments(Report):
    """What a model implies for returns in the long run.

    Both tables have the columns `implied`, its Monte Carlo `error`, `sample` and `method`. A moment
    that does not exist is NaN, and its method says so.

    Attributes:
        table: a row for each single figure.
        correlations: a row for each series and lag.
    """

    table: pd.DataFrame
    correlations: pd.DataFrame
    _facts: dict[str, str]
    _nu: float | None  # of t errors

    def summary(self) -> Summary:
        """The single figures, and the correlations at lags 1 and 10."""
        shown = self.correlations[self.correlations.index.isin(SHOWN_LAGS, level="lag")]
        names = [f"{series}, lag {lag}" for series, lag in shown.index]
        return Summary(self._facts, pd.concat([self.table, shown.set_axis(names)]), ())

    def plot(self, series: str = "squares", *, ax: "Axes | None" = None) -> "Figure":
        """Draw the implied correlations of one series over the sample's."""
        from jaxsv.plots.moments import plot_correlations

        return plot_correlations(self.correlations, series, ax)

    def plot_kurtosis(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw kurtosis against the squares' first autocorrelation (Choi, 2011, Figure 2.1)."""
        from jaxsv.plots.moments import plot_kurtosis

        point = self.table.loc["kurtosis"], self.correlations.loc["squares", 1]
        return plot_kurtosis(*point, self._nu, ax)


def _typical(sample: Sample, n: int) -> Sample:
    """n missing days, with every regressor at its mean."""
    tables = (x if x is None else pd.DataFrame(np.tile(x.mean(), (n, 1))) for x in sample[1:])
    return Sample(pd.Series(np.full(n, np.nan)), *tables)


def _frame(source: Source, n: int) -> Data:
    """At least n typical days. None is padding, on which the regressors would be zero."""
    return _typical(source.sample, capacity(n)).data(source.model)


def implied_moments(source: Source, lags: int, days: int, key: Key) -> ImpliedMoments:
    """See `Result.implied_moments`. The source has one set of parameters."""
    check_count("lags", lags, 1, 1000)
    check_count("days", days, 100_000, 10**8)
    model, returns, paths = source.model, source.sample.returns, []
    seen = moments.measured(returns.to_numpy()[None], None, lags)
    seen = {name: value[0] for name, value in seen.items()}
    with api_settings():
        params = source.params(0)
        closed, exists = moments.closed_forms(model, params, _frame(source, ORDINARY_LENGTH), lags)
        needed = [s for s in (SCALARS | BY_LAG).values() if exists[s.subject, s.order] != 0]
        if any(closed.get(name) is None for s in needed for name in s.needs):
            keys = (subkey(key_of(key), Stream.SERIES, i) for i in range(SERIES))
            frame = _frame(source, BURN + days // SERIES)
            paths = [simulate(model, params, frame, one) for one in keys]
    drawn = moments.simulated(paths, BURN, lags, closed.get("mean")) if paths else {}

    def row(statistic: Statistic) -> dict[str, Any]:
        with np.errstate(all="ignore"):  # a constant variance has no correlations
            if (found := exists[statistic.subject, statistic.order]) == 0:
                value, error, method = np.nan, np.nan, ABSENT
            elif (value := statistic.of(closed)) is not None:
                error, method = 0 * np.abs(value), CLOSED
            else:
                value, error = moments.jackknife(statistic, drawn)
                slow = exists[statistic.subject, 2 * statistic.order] == 0
                method = SIMULATED + (DOUBTFUL if np.isnan(found) else ROUGH if slow else "")
            sample = statistic.of(seen)
        sample = np.nan if sample is None else sample
        method = ABSENT if np.isnan(value).all() else method
        return {"implied": value, "error": error, "sample": sample, "method": method}

    rows = {name: row(statistic) for name, statistic in SCALARS.items()}
    if has_premium(source):
        rows |= _split(source, paths if exists["returns", 2.0] != 0 else [], key)
    index = pd.RangeIndex(1, lags + 1, name="lag")
    by_lag = {name: pd.DataFrame(row(statistic), index) for name, statistic in BY_LAG.items()}
    facts = {"Model": repr(model), "Data": describe_returns(returns), "Parameters": source.about}
    if source.sample.regressors:
        facts["Regressors"] = "held at their means"
    table = pd.DataFrame.from_dict(rows, orient="index")
    nu = float(source.sets["nu"][0]) if getattr(model, "errors", None) == "t" else None
    return ImpliedMoments(table, pd.concat(by_lag, names=["series"]), facts, nu)


def _split(source: Source, paths: list[Any], key: Key) -> dict[str, dict[str, Any]]:
    """The in-mean term as a premium, which earlier returns predict, and the feedback left over."""

    def figures(sample: Sample, skip: int) -> list[Any]:
        one = source._replace(sample=sample, window=len(sample.returns))
        found, _ = daily(one, Filter("auto", key, {}))
        premium = found.premium[skip:]
        return [premium.mean(), np.mean(premium**2), found.surprise[skip:].mean()]

    def spread(raw: Any) -> np.ndarray:
        return np.array([raw[0], max(raw[1] - raw[0] ** 2, 0) ** 0.5, raw[2] ** 0.5])

    typical = _typical(source.sample, FILTERED)
    series = (pd.Series(np.asarray(path.returns)[-FILTERED:]) for path in paths)
    each = np.array([figures(typical._replace(returns=y), FILTERED // 25) for y in series])
    value = error = np.full(3, np.nan)
    if paths:
        value, error = moments.jackknife(Statistic(spread, ("mean",), 2.0), {"mean": each})
    sample, method = spread(figures(source.sample, 0)), SIMULATED if paths else ABSENT
    return {
        name: {"implied": value[i], "error": error[i], "sample": sample[i], "method": method}
        for i, name in enumerate(("premium_mean", "premium_sd", "feedback_sd"))
    }
