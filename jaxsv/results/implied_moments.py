"""A model's stationary moments, beside those of the sample."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsv.analysis import moments
from jaxsv.analysis.moments import BY_LAG, SCALARS, Existence, RawMoments, Statistic, Value
from jaxsv.backend.padding import ORDINARY_LENGTH, padded_length
from jaxsv.core.errors import check_count, public_methods
from jaxsv.engines.simulation import Path, RealisedPath, simulate
from jaxsv.inputs.sample import Sample
from jaxsv.models.data import Data
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.filtering import Filter, Source
from jaxsv.results.predictions import daily_in_mean, has_premium
from jaxsv.results.summary import Report, Summary, describe_returns
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SERIES = 20  # independent series, among which the simulated days are divided
BURN = 10_000  # days that are discarded at the start of each series
FILTERED = 5000  # days of each series that are filtered, to split an in-mean term
# If a return depends on the state through more than h, each day's predictive mixture can have
# thousands of components. Filtering is then slow, so it covers fewer days.
FILTERED_IF_SLOW = 1000
FILTER_BURN = 200  # filtered days that are discarded, so that the filter's start has no effect
CLOSED, ABSENT, SIMULATED = "closed form", "does not exist", "simulated"
DOUBTFUL = ", may not exist"  # if the model cannot say whether it does
# Without the moment of twice the order, an average converges slowly and its error is understated.
ROUGH = ", roughly"
SHOWN_LAGS = 1, 10


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class ImpliedMoments(Report):
    """The stationary moments of returns that a model implies, beside those of the sample.

    Both tables have the columns `implied`, its Monte Carlo `error`, `sample` and `method`. A moment
    that does not exist is NaN, and its method says so. The method "simulated, roughly" means that
    the moment of twice the order does not exist, so that the error is understated. "simulated, may
    not exist" means that no condition for the moment's existence is known, as in your own model.

    With `ar`, the closed forms allow for the correlation of the squared errors, which equations
    3.15 to 3.18 of Choi (2011) leave out.

    Attributes:
        table: the `mean`, `variance`, `skewness` and `kurtosis` (3 for a normal) of the returns;
            `variance_cv`, the coefficient of variation of exp(h); and the `half_life`, in which
            the autocorrelation of h, or a shock to GARCH's recursion, falls to a half. An in-mean
            term adds `premium_mean`, `premium_sd` and `feedback_sd`.
        correlations: by lag, the autocorrelations of `returns`, `absolute`, `squares` and
            `log_squares`, all about the mean; `cross`, the correlation of a return with later
            squares; and `variance`, the autocorrelation of exp(h).
    """

    table: pd.DataFrame
    correlations: pd.DataFrame
    _facts: dict[str, str]
    _nu: float | None  # the degrees of freedom, if the errors are t

    def summary(self) -> Summary:
        """Summarise the moments, for a terminal or a notebook.

        Returns:
            The scalar statistics, and the correlations at lags 1 and 10.
        """
        shown = self.correlations[self.correlations.index.isin(SHOWN_LAGS, level="lag")]
        names = [f"{series}, lag {lag}" for series, lag in shown.index]
        return Summary(self._facts, pd.concat([self.table, shown.set_axis(names)]), ())

    def plot(self, series: str = "squares", *, ax: "Axes | None" = None) -> "Figure":
        """Draw the implied correlations over those of the sample, by lag.

        Args:
            series: "returns", "absolute", "squares", "log_squares" or "variance" for their
                autocorrelations, or "cross" for the correlation of a return with later squares.
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure.

        Raises:
            InputError: `series` is unknown, or `ax` is not one Axes.
        """
        from jaxsv.plots.moments import plot_correlations

        return plot_correlations(self.correlations, series, ax)

    def plot_kurtosis(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the kurtosis against the first autocorrelation of squares (Choi, 2011, Figure 2.1).

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure. Its curves show the pairs that the basic SV model can reach.

        Raises:
            InputError: `ax` is not one Axes.
        """
        from jaxsv.plots.moments import plot_kurtosis

        kurtosis = self.table.T["kurtosis"]
        return plot_kurtosis(kurtosis, self.correlations.T["squares", 1], self._nu, ax)


def _typical_sample(sample: Sample, n: int) -> Sample:
    """A sample of n missing returns, with every regressor at its mean."""
    x_mean, x_vol = jax.tree.map(lambda x: pd.DataFrame(np.tile(x.mean(), (n, 1))), sample[1:3])
    return Sample(pd.Series(np.full(n, np.nan)), x_mean, x_vol)


def _typical_data(source: Source, n: int) -> Data:
    """A `_typical_sample` of n days or more. It needs no padding, whose regressors would be 0."""
    return _typical_sample(source.sample, padded_length(n)).data(source.model)


class Routes(NamedTuple):
    """The raw moments in closed form, in the sample and by simulation, and which of them exist.

    Those that are `observed` or `simulated` have a leading axis that counts the series.
    """

    closed: RawMoments
    exists: Existence
    observed: RawMoments
    simulated: RawMoments

    def needs_simulation(self, statistics: dict[str, Statistic]) -> bool:
        """Whether one of these statistics may exist, but has no closed form."""
        needed = [s for s in statistics.values() if self.exists[s.subject, s.order] != 0]
        return any(self.closed.get(name) is None for s in needed for name in s.needs)

    def row(self, statistic: Statistic) -> dict[str, Value | str]:
        """The columns of a statistic in the tables."""
        value: Value | None
        error: Value
        with np.errstate(all="ignore"):  # a constant variance has no correlations
            if (existence := self.exists[statistic.subject, statistic.order]) == 0:
                value, error, method = np.nan, np.nan, ABSENT
            elif (value := statistic.of(self.closed)) is not None:
                error, method = 0 * np.abs(value), CLOSED
            else:
                value, error = moments.jackknife(statistic, self.simulated)
                slow = self.exists[statistic.subject, 2 * statistic.order] == 0
                method = SIMULATED + (DOUBTFUL if np.isnan(existence) else ROUGH if slow else "")
            sample = statistic.of({name: stack[0] for name, stack in self.observed.items()})
        sample = np.nan if sample is None else sample
        method = ABSENT if np.isnan(value).all() else method
        return {"implied": value, "error": error, "sample": sample, "method": method}


def check_sizes(lags: int, days: int) -> None:
    """Raise `InputError` unless these arguments of `implied_moments` are in range."""
    check_count("lags", lags, 1, 1000)
    check_count("days", days, 100_000, 10**8)


def series_keys(key: Key) -> list[PRNGKeyArray]:
    """A key for each of the simulated series."""
    return [subkey(key_of(key), Stream.SERIES, i) for i in range(SERIES)]


def describe(source: Source) -> tuple[dict[str, str], float | None]:
    """The facts that head the summary, and the degrees of freedom if the errors are t."""
    facts = {
        "Model": repr(source.model),
        "Data": describe_returns(source.sample.returns),
        "Parameters": source.description,
    }
    if source.sample.regressors:
        facts["Regressors"] = "held at their means"
    has_nu = getattr(source.model, "errors", None) == "t"
    return facts, float(source.sets["nu"][0]) if has_nu else None


def implied_moments(source: Source, lags: int, days: int, key: Key) -> ImpliedMoments:
    """See `Result.implied_moments`. The source has one set of parameters."""
    check_sizes(lags, days)
    model, paths = source.model, []
    observed = moments.sample_moments(source.sample.returns.to_numpy()[None], None, lags)
    with api_settings():
        params, frame = source.params(0), _typical_data(source, ORDINARY_LENGTH)
        routes = Routes(*moments.closed_forms(model, params, frame, lags), observed, {})
        if routes.needs_simulation(SCALARS | BY_LAG):
            frame = _typical_data(source, BURN + days // SERIES)
            paths = [simulate(model, params, frame, one) for one in series_keys(key)]
            simulated = moments.simulated_moments(paths, BURN, lags, routes.closed.get("mean"))
            routes = routes._replace(simulated=simulated)

    rows = {name: routes.row(statistic) for name, statistic in SCALARS.items()}
    if has_premium(source):
        rows |= _premium_rows(source, paths if routes.exists["returns", 2.0] != 0 else [], key)
    index = pd.RangeIndex(1, lags + 1, name="lag")
    by_lag = {name: pd.DataFrame(routes.row(one), index) for name, one in BY_LAG.items()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    return ImpliedMoments(table, pd.concat(by_lag, names=["series"]), *describe(source))


def _premium_rows(source: Source, paths: list[Path], key: Key) -> dict[str, dict[str, Value | str]]:
    """The risk premium's mean and standard deviation, and the feedback's standard deviation.

    The premium is the part of the in-mean term that earlier returns, and any earlier realised
    measures, predict. It has no closed form, so the end of each simulated path is filtered.
    """

    def raw_moments(sample: Sample, skip: int) -> np.ndarray:
        one = source._replace(sample=sample, window=len(sample.returns))
        premium, variance = (x[skip:] for x in daily_in_mean(one, Filter("auto", key, {})))
        return np.array([premium.mean(), np.mean(premium**2), variance.mean()])

    def mean_and_sds(raw: np.ndarray) -> np.ndarray:
        return np.array([raw[0], max(raw[1] - raw[0] ** 2, 0) ** 0.5, raw[2] ** 0.5])

    days = FILTERED if source.model.sees_only_h else FILTERED_IF_SLOW
    typical = _typical_sample(source.sample, days)

    def end_of(path: Path | RealisedPath) -> Sample:
        observations = path.returns, path.realised if isinstance(path, RealisedPath) else None
        y, measure = jax.tree.map(lambda x: pd.Series(np.asarray(x)[-days:]), observations)
        return typical._replace(returns=y, realised=measure)

    each = np.array([raw_moments(end_of(path), FILTER_BURN) for path in paths])
    value = error = np.full(3, np.nan)
    if paths:
        statistic = Statistic(mean_and_sds, ("mean",), 2.0)
        value, error = np.array(moments.jackknife(statistic, {"mean": each}))
    sample, method = mean_and_sds(raw_moments(source.sample, 0)), SIMULATED if paths else ABSENT
    return {
        name: {"implied": value[i], "error": error[i], "sample": sample[i], "method": method}
        for i, name in enumerate(("premium_mean", "premium_sd", "feedback_sd"))
    }
