"""What follows the estimation of a panel, alike on a fit and on a posterior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxsv.analysis.residual_tests import ljung_box
from jaxsv.core.errors import InputError, check_choice, check_count, check_size, public_methods
from jaxsv.engines.panel.base import KINDS, band_of
from jaxsv.functional.panel_arguments import check_no_regressors
from jaxsv.inputs.panel import PanelSample, portfolio_of, rows_of
from jaxsv.inputs.panel_extending import with_rows
from jaxsv.inputs.series import level_of
from jaxsv.models.panel import MultivariateGARCH
from jaxsv.numerics.keys import Key
from jaxsv.results.diagnostics import significance_of, verdict
from jaxsv.results.panel import factors, filtering, forecasting
from jaxsv.results.panel.forecasting import PanelForecast, minimum_variance
from jaxsv.results.predictions import Filter, Source
from jaxsv.results.result import Result
from jaxsv.results.risk import check_beyond, risk_columns, tail_of
from jaxsv.results.summary import Summary
from jaxsv.runtime.settings import api_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILTERED_DRAWS = 8  # sets of parameters at which a posterior runs the filter
CORRELATIONS = {"dcc": "dynamic conditional (DCC)", "ccc": "constant conditional (CCC)"}


@public_methods
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelResult(Result):
    """An estimated model of several series. `returns` is a DataFrame.

    `kind` is "smoothed", "filtered" or "predicted". `days` chooses some: a whole number is a
    position, so -1 is the last day, and anything else a label; or a list or a slice of those.
    `weights` is a dict by name, or a number for each series, and by default they are equal.
    `**how` is the filter's `method`, `key` and options, and `draws`, as on any result.
    """

    model: Any
    returns: Any

    @property
    def names(self) -> pd.Index:
        """Those of the series, in the order of every array's axes."""
        return self._sample.names

    @property
    def _sample(self) -> Any:
        return PanelSample(self.returns, None, None)

    @property
    def _facts(self) -> dict[str, str]:
        facts = super()._facts
        if not isinstance(self.model, MultivariateGARCH):
            return facts
        # The model's repr omits the default kind, DCC. It cannot change, because it identifies
        # stored results, so the kind gets a line of its own.
        return {"Model": facts["Model"], "Correlations": CORRELATIONS[self.model.kind]} | facts

    def _filtering(
        self, draws: int | None = None, method: str = "auto", key: Key = 0, **options: Any
    ) -> tuple[Source, Filter]:
        if "risk" in options:
            raise InputError("risk= belongs to a portfolio: use forecast(n).portfolio(risk=...)")
        return self._source(draws, FILTERED_DRAWS, key), Filter(method, key, options)

    def _answers(
        self, question: str, kind: str, rows: np.ndarray, weights: Any, how: dict[str, Any]
    ) -> tuple[np.ndarray, str]:
        """`summaries.answer` on some days, and how it was computed."""
        problem = self._filtering(**how)
        found = filtering.averaged(*problem, kind, question, rows, weights)
        return found, filtering.described(*problem, kind)

    def _ask(self, question: str, kind: str, days: Any, weights: Any, how: Any) -> Any:
        check_choice("kind", kind, KINDS)
        rows, n = rows_of(days, self.returns.index), len(self.names)
        check_size(
            "days", len(rows), n * n if "co" in question else 3 * n, "choose some with days="
        )
        found, method = self._answers(question, kind, rows, portfolio_of(weights, self.names), how)
        return found, self.returns.index[rows], method

    def covariance(self, kind: str = "smoothed", *, days: Any = None, **how: Any) -> np.ndarray:
        """The mean of each day's covariance matrix, of shape (days, N, N)."""
        return self._ask("covariance", kind, days, None, how)[0]

    def correlation(self, kind: str = "smoothed", *, days: Any = None, **how: Any) -> np.ndarray:
        """The mean of each day's correlation matrix, of shape (days, N, N)."""
        return self._ask("correlation", kind, days, None, how)[0]

    def _bands(self, question: str, kind: str, level: float, *more: Any) -> pd.DataFrame:
        level = level_of(level)
        moments, index, method = self._ask(question, kind, *more)
        with api_settings():
            band = band_of(moments, level)
        names = self.names if question == "volatility" else [question]
        parts = {
            part: pd.DataFrame(np.asarray(x), index, names) for part, x in band._asdict().items()
        }
        table = pd.concat(parts, axis=1)
        table.attrs.update(kind=kind, level=level, method=method)
        return table

    def volatility(
        self, kind: str = "smoothed", *, level: float = 0.95, days: Any = None, **how: Any
    ) -> pd.DataFrame:
        """Each series' standard deviation: ["mean"], ["lower"] and ["upper"] are tables.

        The band takes the logarithm as normal, which is an approximation.
        """
        return self._bands("volatility", kind, level, days, None, how)

    def portfolio(
        self,
        weights: Any = None,
        kind: str = "smoothed",
        *,
        level: float = 0.95,
        days: Any = None,
        **how: Any,
    ) -> pd.DataFrame:
        """The `volatility` of weights @ returns. Its value at risk is on a `forecast`."""
        return self._bands("portfolio", kind, level, days, weights, how).droplevel(1, axis=1)

    def minimum_variance(
        self, kind: str = "predicted", *, days: Any = None, **how: Any
    ) -> pd.DataFrame:
        """Each day's weights that sum to 1 and have the least variance. Some may be negative."""
        covariances, index, _ = self._ask("covariance", kind, days, None, how)
        return pd.DataFrame(minimum_variance(covariances), index, self.names)

    def forecast(  # type: ignore[override]
        self, n: int = 1, *, paths: int | None = None, **how: Any
    ) -> PanelForecast:
        """The covariances of the n days after the last, and the risk of any portfolio.

        They are simulated along `paths` paths: by default 20,000, or fewer for a large panel.
        """
        return forecasting.forecast(*self._filtering(**how), n, paths, None, self._facts)

    def update(self, y: Any, *, x_mean: Any = None, x_vol: Any = None) -> Self:
        """A result with the same parameters, whose filter has seen the new rows `y` too."""
        check_no_regressors(self.model, x_mean, x_vol)
        return self._replaced(returns=with_rows(self._sample, y))

    def _of_returns(self, verb: str) -> None:
        if self._sample.realised:
            raise InputError(
                f"{self.model} describes no returns, so it has no {verb}; use covariance(),"
                " forecast() or jaxsv.compare"
            )

    def log_scores(self, **how: Any) -> pd.Series:
        """The log-density of each day's returns, given the earlier ones. NaN if all are missing."""
        self._of_returns("log scores")
        problem = self._filtering(**how)
        scores = pd.Series(
            filtering.one_step(*problem, moments=False).log_scores, self.returns.index
        )
        scores = scores.where(self.returns.notna().any(axis=1)).rename("log_score")
        scores.attrs["method"] = filtering.described(*problem, "predicted")
        return scores

    def _score(self, key: Key) -> tuple[float, str]:
        """The sum of the estimation's log scores at the centre, and the filter that gave it."""
        source = Source(
            self.model, self._estimation, self.estimated_rows, *self._sets(None, 0, key)
        )
        how = Filter("auto", key, {})
        scores = filtering.one_step(source, how, moments=False).log_scores
        return float(scores.sum()), filtering.described(source, how, "predicted")

    def residuals(self, **how: Any) -> pd.DataFrame:
        """Each return less its predicted mean, over its predicted standard deviation."""
        self._of_returns("residuals")
        problem = self._filtering(**how)
        found = filtering.one_step(*problem)
        table = (self.returns - found.means) / np.sqrt(np.diagonal(found.covariances, 0, 1, 2))
        table.attrs["method"] = filtering.described(*problem, "predicted")
        return table

    def diagnostics(self, *, lags: int = 10, significance: float = 0.05, **how: Any) -> Summary:
        """The variance of each series' `residuals`, and Ljung-Box tests of levels and squares."""
        check_count("lags", lags, 1, max((int(self.returns.count().min()) - 5) // 2, 1))
        table, significance, rows = self.residuals(**how), significance_of(significance), []
        for _, column in table.items():
            x = column.dropna().to_numpy()
            levels, squares = (ljung_box(x**k, lags).pvalue for k in (1, 2))
            words = (
                verdict(levels, significance, "", "autocorrelated"),
                verdict(squares, significance, "", "volatility clusters"),
            )
            rows.append(
                (
                    np.mean(x**2),
                    levels,
                    squares,
                    ", ".join(filter(None, words)) or "no sign of either",
                )
            )
        facts = {"Residuals": table.attrs["method"], "Verdicts": f"at {100 * significance:g}%"}
        found = pd.DataFrame(rows, self.names, ["variance", "levels", "squares", "verdict"])
        return Summary(self._facts | facts, found, (), dict.fromkeys(found.columns, ".4f"))

    def _out_of_sample(
        self, sample: PanelSample, window: int, chances: dict[str, float], weights: Any, key: Key
    ) -> pd.DataFrame:
        """A backtest's rows from `window` on. Each day's portfolio leaves out what is missing."""
        self._of_returns("backtest")
        check_beyond(filtering.RETURNS, chances)
        (source, how), y = self._filtering(key=key), sample.values
        portfolios = portfolio_of(weights, self.names) * ~np.isnan(y)
        source = source._replace(sample=sample, window=window)
        found, qlike = filtering.one_step(source, how, window, True, portfolios), []
        for u, covariance in zip(y[window:] - found.means, found.covariances, strict=True):
            seen = ~np.isnan(u)
            own = covariance[np.ix_(seen, seen)]
            qlike.append(np.linalg.slogdet(own)[1] + u[seen] @ np.linalg.solve(own, u[seen]))
        w = portfolios[window:]
        columns = {
            "log_score": found.log_scores,
            "mean": (found.means * w).sum(1),
            "variance": np.einsum("ti,tij,tj->t", w, found.covariances, w),
            "qlike": qlike,
            **risk_columns(chances, *tail_of(found.draws, chances)),
        }
        return pd.DataFrame(columns).where(pd.Series(w.any(1)), axis=0)

    def loadings(self, rotation: str | None = None) -> pd.DataFrame:
        """The estimates or posterior means. `rotation="varimax"` rotates factors of variance 1."""
        return factors.loadings(self, rotation)

    def explained(self) -> pd.DataFrame:
        """The share of each series' variance that each factor explains, on the average day."""
        return factors.explained(self)

    def plot(
        self,
        kind: str = "smoothed",
        *,
        series: Any = None,
        level: float = 0.95,
        annualise: float | bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw the `volatility` of some `series`, by default the first six, one to a panel."""
        from jaxsv.plots.panel import plot_volatilities

        return plot_volatilities(self, kind, series, level, annualise, ax)

    def plot_correlations(
        self, kind: str = "smoothed", *, day: Any = -1, pairs: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw one `day`'s correlation matrix, or those of some `pairs` of names over time."""
        from jaxsv.plots.panel import plot_matrix, plot_pairs

        return (
            plot_matrix(self, kind, day, ax) if pairs is None else plot_pairs(self, kind, pairs, ax)
        )

    def plot_loadings(self, rotation: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw the `loadings`, with axes for each factor."""
        from jaxsv.plots.panel import plot_loadings

        return plot_loadings(self.loadings(rotation), ax)

    def plot_forecast(
        self, n: int = 20, *, weights: Any = None, ax: Any = None, **how: Any
    ) -> "Figure":
        """Draw a fan of a portfolio's cumulative return, from `forecast(n, **how)`."""
        from jaxsv.plots.panel import plot_fan

        return plot_fan(self.forecast(n, **how), portfolio_of(weights, self.names), ax)

    def _refuse(self, verb: str, advice: str) -> NoReturn:
        raise InputError(f"{verb} is for a model of one series, not for {self.model}; {advice}")

    def forecast_paths(self, *args: Any, **how: Any) -> NoReturn:
        """Not for a panel."""
        self._refuse("forecast_paths", "use forecast(n).paths")

    def implied_moments(self, **how: Any) -> NoReturn:
        """Not for a panel."""
        self._refuse("implied_moments", "use diagnostics, or jaxsv.simulate")

    def risk_premium(self, **how: Any) -> NoReturn:
        """Not for a panel."""
        self._refuse("risk_premium", "use jaxsv.SV(in_mean='volatility')")

    def plot_residuals(self, *args: Any, **how: Any) -> NoReturn:
        """Not for a panel."""
        self._refuse("plot_residuals", "use residuals() or diagnostics()")
