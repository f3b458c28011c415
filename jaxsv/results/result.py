"""What fits and posteriors share: their data, and everything that follows estimation."""

import dataclasses
import os
import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxsv.core.errors import check_count, public_methods
from jaxsv.inputs.extending import with_returns
from jaxsv.inputs.sample import Sample
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key
from jaxsv.results import forecasts, predictions
from jaxsv.results.bayes.predictive import Predictive
from jaxsv.results.diagnostics import run_tests
from jaxsv.results.implied_moments import ImpliedMoments, implied_moments
from jaxsv.results.predictions import Filter, Source
from jaxsv.results.risk import RISK
from jaxsv.results.summary import Summary, count_days, describe_returns
from jaxsv.runtime.reporting import is_quiet, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORECAST_DRAWS, DAILY_DRAWS, MOST_DRAWS = 100, 20, 10_000  # sets of parameters

_cautioned: "weakref.WeakSet[Result]" = weakref.WeakSet()  # those that have warned already


@public_methods
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An estimated model and its series.

    Forecasts and residuals come from the model's true predictive law, whatever estimated it. Their
    `method` is "auto", or "quadrature", "recursion" or "particle", with that filter's `**options`.
    Their `draws` is how many sets of parameters they average over. By default a fit uses its
    estimates alone; with `draws` it takes them from their large-sample law.

    Attributes:
        estimated_rows: how many of the `returns` the estimation saw. `update` adds the rest.
        fixed: the names of the parameters that were held.
        notes: everything that the estimation warned about.
    """

    model: Model
    returns: pd.Series
    x_mean: pd.DataFrame | None
    x_vol: pd.DataFrame | None
    estimated_rows: int
    converged: bool
    method: str
    options: dict[str, Any]
    key: Key
    fixed: tuple[str, ...]
    notes: tuple[str, ...]
    # The price at each series' last return, if a command read the returns from prices.
    _last_prices: dict[Hashable, float] | None = None

    @property
    def nobs(self) -> int:
        """The number of days that the estimation saw, without the missing ones."""
        return count_days(self._estimation.returns)

    def volatility(self, kind: str = "smoothed", *, level: float = 0.95) -> pd.DataFrame:
        """The volatility exp(h / 2) on each day."""
        raise NotImplementedError

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """The probability of each regime on each day."""
        raise NotImplementedError

    def _sets(self, draws: int | None, usual: int, key: Key) -> tuple[dict[str, Any], str]:
        """Stacked sets of parameters, and what they are. A `usual` of 0 asks for a centre."""
        raise NotImplementedError

    @property
    def _sample(self) -> Sample:
        return Sample(self.returns, self.x_mean, self.x_vol)

    @property
    def _estimation(self) -> Sample:
        return self._sample.rows(self.estimated_rows)

    @property
    def _window(self) -> int | None:
        """`estimated_rows`, if there are more."""
        return self.estimated_rows if self.estimated_rows < len(self.returns) else None

    @property
    def _facts(self) -> dict[str, str]:
        facts = {"Model": repr(self.model), "Data": describe_returns(self._estimation.returns)}
        if self._window:
            facts["Updated with"] = describe_returns(self.returns.iloc[self._window :], False)
        return facts

    def _flat(self, values: dict[str, Any], axes: int = 0) -> np.ndarray:
        """Values by name, side by side behind their leading `axes`, without copies or constants."""
        domains, parts = self.model.parameters, []
        for name, value in values.items():
            flat = np.reshape(value, (*np.shape(value)[:axes], -1))
            parts.append(flat[..., domains[name].distinct.ravel()] if name in domains else flat)
        return np.concatenate(parts, axis=-1)

    @property
    def _shortfall(self) -> str:
        """The part of the non-convergence warning that says how serious the failure is."""
        return "the parameters are only where the search stopped, so the results are not reliable"

    def _caution(self) -> None:
        """Warn at the first use of a result that did not converge."""
        if not self.converged and self not in _cautioned:
            warn(f"the estimation did not converge: {self._shortfall}")
            if not is_quiet():
                _cautioned.add(self)

    def _replaced(self, **changes: Any) -> Self:
        """Copy the result with `changes`. The copy has no last prices, and does not warn again."""
        new = dataclasses.replace(self, _last_prices=None, **changes)
        if self in _cautioned:
            _cautioned.add(new)
        return new

    def _source(self, draws: int | None, usual: int, key: Key) -> Source:
        if draws is not None:
            check_count("draws", draws, 2, MOST_DRAWS)
        self._caution()
        return Source(self.model, self._sample, self.estimated_rows, *self._sets(draws, usual, key))

    def forecast(
        self,
        n: int = 1,
        *,
        x_mean: Any = None,
        x_vol: Any = None,
        level: float = 0.95,
        risk: float | Sequence[float] = RISK,
        paths: int | None = None,
        draws: int | None = None,
        method: str = "auto",
        key: Key = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """A row for each of the n days after the last, which is the `origin`.

        Args:
            x_mean, x_vol: the regressors on those days, if the model has any.
            level: the probability between the volatility's `lower` and `upper`.
            risk: confidence levels. 0.99 gives `VaR_99` and `ES_99`, as losses.
            paths: how many to simulate for what has no closed form; by default 20,000.

        Returns:
            The `mean`, `variance` and `volatility` of each day, and its risk. The columns that
            begin with `cumulative_` are of the sum of the returns up to that `horizon`.
        """
        source, how = self._source(draws, FORECAST_DRAWS, key), Filter(method, key, options)
        return forecasts.forecast(source, how, n, (x_mean, x_vol), paths, level, risk)

    def forecast_paths(
        self,
        n: int,
        paths: int = 1000,
        *,
        x_mean: Any = None,
        x_vol: Any = None,
        draws: int | None = None,
        method: str = "auto",
        key: Key = 0,
        **options: Any,
    ) -> Predictive:
        """Simulated returns and volatility of the next n days, with a column for each path."""
        source, how = self._source(draws, FORECAST_DRAWS, key), Filter(method, key, options)
        return forecasts.forecast_paths(source, how, n, (x_mean, x_vol), paths)

    def update(self, y: Any, *, x_mean: Any = None, x_vol: Any = None) -> Self:
        """A result with the same parameters, whose filter has seen the new returns `y` too.

        Dated rows that it has already may be passed again, and keep their old values. They are
        refused if they differ by more than 5% of the returns' standard deviation.
        """
        return self._replaced(**with_returns(self._sample, y, x_mean, x_vol)._asdict())

    def residuals(
        self, *, draws: int | None = None, method: str = "auto", key: Key = 0, **options: Any
    ) -> pd.DataFrame:
        """Each return against its law given the returns before it.

        Returns:
            That law's `mean` and `variance`; the return `standardised` by them; the chance `pit` of
            a lower return, and its `normal_score`; and the log-density, `log_score`. Under the true
            model the normal scores are independent standard normals.
        """
        return predictions.residuals(
            self._source(draws, DAILY_DRAWS, key), Filter(method, key, options)
        )

    def diagnostics(self, *, lags: int = 10, significance: float = 0.05, **how: Any) -> Summary:
        """Tests of the standardised `residuals(**how)`, and of their scores' normality."""
        table = self.residuals(**how)
        facts = self._facts | {"Residuals": table.attrs["method"]}
        x, scores = table[["standardised", "normal_score"]].dropna().to_numpy().T
        fitted = 0 if "ar" in self.fixed else self.model.mean_equation.lags
        return run_tests(facts, x, scores, lags, fitted, significance)

    def risk_premium(
        self, *, draws: int | None = None, method: str = "auto", key: Key = 0, **options: Any
    ) -> pd.DataFrame:
        """Each day's in-mean term, split as in Demos (2023).

        `premium` is its mean given the earlier returns, and `feedback` what the day's own adds.
        """
        source = self._source(draws, DAILY_DRAWS, key)
        return predictions.risk_premium(source, Filter(method, key, options))

    def implied_moments(
        self, *, lags: int = 50, days: int = 2_000_000, key: Key = 0
    ) -> ImpliedMoments:
        """The model's stationary moments beside the sample's, at the estimates or posterior means.

        Those without a closed form come from `days` simulated days.
        """
        return implied_moments(self._source(None, 0, key), lags, days, key)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, for `jaxsv.load`. A failure leaves an old file whole."""
        from jaxsv.results.storage import save

        save(self, path)

    # matplotlib takes half a second to import, so each plot imports its own.

    def plot(
        self,
        kind: str = "smoothed",
        *,
        level: float = 0.95,
        annualise: float | bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `volatility` over the absolute returns, and return the figure.

        `annualise` is the number of returns in a year, or True to take it from the dates.
        """
        from jaxsv.plots.volatility import plot_volatility

        return plot_volatility(self.returns, self.volatility(kind, level=level), annualise, ax)

    def plot_regimes(self, kind: str = "smoothed", *, ax: "Axes | None" = None) -> "Figure":
        """Draw `regime_probabilities`."""
        from jaxsv.plots.volatility import plot_regimes

        shares = self.regime_probabilities(kind)
        return plot_regimes(self.returns.name, shares, ax)

    def plot_forecast(
        self,
        n: int = 20,
        *,
        of: str = "volatility",
        history: int = 100,
        annualise: float | bool = False,
        ax: "Axes | None" = None,
        **how: Any,
    ) -> "Figure":
        """Draw the last `history` days, and a fan of `forecast_paths(n, **how)`.

        `of` is "volatility", "returns" or "cumulative".
        """
        from jaxsv.plots.forecasts import plot_fan

        return plot_fan(self, n, of, history, annualise, ax, how)

    def plot_residuals(
        self, panel: str = "all", *, lags: int = 30, ax: Any = None, **how: Any
    ) -> "Figure":
        """Draw `residuals(**how)`: one panel, or all four on four axes.

        The panels are "series", "qq", and the autocorrelations "levels" and "squares".
        """
        from jaxsv.plots.residuals import plot_residuals

        return plot_residuals(self.residuals(**how), panel, lags, ax)
