"""A panel's forecast: covariances, and the risk of any portfolio."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.analysis.panel.forecast import Outlook, outlook, stepped
from jaxsv.analysis.panel.summaries import cloud_of
from jaxsv.backend.programs import program
from jaxsv.core.errors import NumericalError, check_choice, check_count, check_size, public_methods
from jaxsv.core.spec import Count
from jaxsv.inputs.panel import portfolio_of
from jaxsv.numerics.keys import key_of
from jaxsv.results.panel.filtering import described, passes
from jaxsv.results.predictions import Filter, Source
from jaxsv.results.risk import RISK, check_beyond, risk_columns, risk_of, tail_of
from jaxsv.results.summary import Report, Summary
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

LONGEST = 2000  # days
PATHS, FEWEST_PATHS = 20_000, 2000  # by default
NUMBERS = 5 * 10**7  # that the default paths hold, or that one of their days works on

Matrices = Float[np.ndarray, "n N N"]


def minimum_variance(covariances: Matrices) -> Float[np.ndarray, "n N"]:
    """The weights that sum to 1 and have the least variance. Some may be negative."""
    weights = np.linalg.solve(covariances, np.ones((*covariances.shape[:2], 1)))[..., 0]
    return weights / weights.sum(1, keepdims=True)


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class PanelForecast(Report):
    """The n days after the `origin`. The first axis of everything is the horizon, from 1.

    Attributes:
        mean: of each series' return.
        paths: simulated returns, of shape (n, paths, N).
        method: how the origin's state was found.
    """

    origin: Any
    mean: pd.DataFrame
    paths: Float[np.ndarray, "n paths N"]
    method: str
    _moments: Outlook
    _facts: dict[str, str]

    def covariance(self, *, cumulative: bool = False) -> Matrices:
        """That of each day's returns, or of their sum so far."""
        check_choice("cumulative", cumulative, (False, True))
        return np.array(self._moments.cumulative if cumulative else self._moments.covariance)

    def correlation(self, *, cumulative: bool = False) -> Matrices:
        """The correlations of `covariance`."""
        deviations = self.volatility(cumulative=cumulative).to_numpy()
        return self.covariance(cumulative=cumulative) / deviations[:, None] / deviations[..., None]

    def volatility(self, *, cumulative: bool = False) -> pd.DataFrame:
        """Each series' standard deviation."""
        variances = np.diagonal(self.covariance(cumulative=cumulative), axis1=1, axis2=2)
        return pd.DataFrame(np.sqrt(variances), self.mean.index, self.mean.columns)

    def minimum_variance(self, *, cumulative: bool = False) -> pd.DataFrame:
        """The weights that sum to 1 and have the least variance. Some may be negative."""
        weights = minimum_variance(self.covariance(cumulative=cumulative))
        return pd.DataFrame(weights, self.mean.index, self.mean.columns)

    def portfolio(
        self, weights: Any = None, *, risk: float | Sequence[float] = RISK
    ) -> pd.DataFrame:
        """The forecast of weights @ returns. Value at risk and shortfall come from the `paths`.

        Args:
            weights: a dict by name, or a number for each series. By default they are equal.
            risk: confidence levels. 0.99 gives `VaR_99` and `ES_99`, as losses.
        """
        w, chances = portfolio_of(weights, self.mean.columns), risk_of(risk)
        check_beyond(self.paths.shape[1], chances)
        draws, mean = (self.paths @ w.astype(self.paths.dtype)).astype(float), self.mean @ w
        variance = self.covariance() @ w @ w
        columns = {
            "origin": [self.origin] * len(mean),
            "horizon": self.mean.index,
            "mean": mean,
            "variance": variance,
            "volatility": np.sqrt(variance),
            "cumulative_mean": mean.cumsum(),
            "cumulative_variance": self.covariance(cumulative=True) @ w @ w,
            **risk_columns(chances, *tail_of(draws, chances)),
            **risk_columns(chances, *tail_of(draws.cumsum(0), chances), "cumulative_"),
        }
        return pd.DataFrame(columns).rename_axis(None)

    @property
    def table(self) -> pd.DataFrame:  # type: ignore[override]
        """`volatility()`."""
        return self.volatility()

    def summary(self) -> Summary:
        """Each series' volatility, and the first day's correlations."""
        names = self.mean.columns
        more = {"Correlations at horizon 1": pd.DataFrame(self.correlation()[0], names, names)}
        facts = self._facts | {"Method": self.method, "Table": "volatility"}
        return Summary(facts, self.volatility(), (), {}, more)


@program
def _last_lags(model: Any, sets: Any, data: Any) -> Any:
    def lags(params: Any) -> Any:
        y = jax.numpy.where(data.observed, data.y, 0)
        return model.mean_equation.history(params, y, ~data.observed)[data.length - 1]

    return jax.lax.map(lags, sets)


@api_settings()
def forecast(
    source: Source, how: Filter, n: int, paths: int | None, last: Any, facts: dict[str, str]
) -> PanelForecast:
    """From the filter, or from draws of the `last` day's state that go with the sets."""
    model: Any = source.model
    sample: Any = source.sample
    check_count("n", n, 1, LONGEST)
    widest = model.series * max(n, model.series if last is None else 1)
    paths = int(np.clip(NUMBERS // widest, FEWEST_PATHS, PATHS)) if paths is None else paths
    check_count("paths", paths, 100, 10**7)
    check_size("paths", paths, widest, "lower paths= or n")
    each, key = Count(value=-(-paths // source.size)), subkey(key_of(how.key), Stream.FUTURE)
    ahead, origin = source._replace(sample=sample.ahead()), len(sample.returns)
    if last is None:
        found = [
            (one.problem[2], cloud_of(*one.problem, one.on(origin), one.key), one.lags[origin])
            for one in passes(ahead, how, "predicted")
        ]
        sets, clouds, lags = jax.tree.map(lambda *parts: np.stack(parts), *found)
        method = described(source, how, "predicted")
    else:
        sets, method = source.sets, f"the sampler's last day, {source.about}"
        clouds = stepped(model, sets, last.astype(float), each, subkey(key, Stream.FILTER))  # type: ignore[arg-type]
        lags = _last_lags(model, sets, ahead.sample.data(model))
    moments, drawn = jax.device_get(
        outlook(model, sets, clouds, lags, Count(value=int(n)), each, key)
    )
    drawn = np.moveaxis(drawn, 0, 1).reshape(n, -1, model.series)
    good = np.isfinite(drawn).all((1, 2)) & np.isfinite(moments.cumulative).all((1, 2))
    if not good.all():
        raise NumericalError(
            f"a simulated return overflowed at horizon {np.argmin(good) + 1}; forecast fewer days"
        )
    mean = pd.DataFrame(moments.mean, pd.RangeIndex(1, n + 1, name="horizon"), sample.names)
    return PanelForecast(sample.returns.index[-1], mean, drawn, method, moments, facts)
