"""Run the filter of several series at some sets of parameters, and average its output.

Shapes: T days in the sample, R chosen days, N series and p lags.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsv.analysis.batches import in_batches
from jaxsv.analysis.panel import summaries
from jaxsv.analysis.panel.summaries import Choice
from jaxsv.core.errors import NumericalError, check_size
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.engines.panel.base import PanelEngine
from jaxsv.inputs.panel import PanelSample
from jaxsv.inputs.series import label
from jaxsv.models.panel import PanelModel
from jaxsv.results.filtering import Filter, Source, filter_each
from jaxsv.results.risk import check_enough_paths, risk_columns, tail_of
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

BATCH = 32  # days in one compiled call
RETURNS = 8192  # simulated returns for each day's value at risk in a backtest


class PanelSource(Source):
    """A `Source` whose model and data are those of several series."""

    __slots__ = ()

    model: PanelModel
    sample: PanelSample


class Pass(NamedTuple):
    """One run of the filter or the smoother, at one set of parameters."""

    problem: tuple[PanelEngine, PanelModel, Params]
    distributions: PyTree[np.ndarray]  # of each day's state, stacked, in the engine's own form
    logliks: Float[np.ndarray, " T"]  # log p(y[t] | earlier returns)
    means: Float[np.ndarray, "T N"]  # of the returns
    lags: Float[np.ndarray, "T p N"]
    key: PRNGKeyArray

    def on(self, rows: int | slice | np.ndarray) -> PyTree[np.ndarray]:
        """The distributions of the state on some days."""
        return jax.tree.map(lambda x: x[rows], self.distributions)

    def summarise(self, quantity: str, rows: np.ndarray, portfolio: np.ndarray) -> np.ndarray:
        """`summaries.summarise` on some days."""
        arguments = Choice(value=quantity), *self.problem
        return by_batches(
            lambda at: summaries.from_filter(*arguments, self.on(at), portfolio, self.key), rows
        )

    def simulate(self, rows: np.ndarray, portfolios: np.ndarray, count: Count) -> np.ndarray:
        """Draw returns of each day's portfolio. `portfolios` has weights for all T days."""

        def draw(at: np.ndarray) -> Array:
            key = subkey(self.key, Stream.FUTURE, at[0])
            return summaries.portfolio_draws(*self.problem, self.on(at), portfolios[at], count, key)

        return (self.means[rows] * portfolios[rows]).sum(1, keepdims=True) + by_batches(draw, rows)


def by_batches(compute: Callable[[np.ndarray], Array], rows: np.ndarray) -> np.ndarray:
    """Return `compute(rows)`, through calls of `BATCH` rows each, so that it compiles once."""
    return np.asarray(in_batches(lambda at, _: compute(rows[at]), len(rows), BATCH))


def describe(source: PanelSource, choice: Filter, kind: str) -> str:
    """Say how the states of this kind are computed."""
    states = choice.engine(source.model).describe_states(source.model, kind)
    return f"{states}, {source.description}"


def passes(source: PanelSource, choice: Filter, kind: str) -> Iterator[Pass]:
    """Run the filter at each set of parameters where it works. Use this under `api_settings`."""
    model, index = source.model, source.sample.returns.index
    engine, data = choice.engine(model), source.sample.data(model, source.window)
    assert isinstance(engine, PanelEngine)
    check_size("days", len(data.y), max(engine.width, 1) * model.series**2, "use fewer particles")

    def run(number: int, params: Params, key: PRNGKeyArray) -> Pass:
        output = summaries.run_filter(engine, model, params, data, Choice(value=kind), key)
        filtered, means, lags = jax.device_get(output)
        if not (finite := np.isfinite(filtered.logliks[: len(index)])).all():
            raise NumericalError(
                f"method {engine.name!r} could not filter {model} at row"
                f" {label(index, int(np.argmin(finite)))}, as when {engine.usual_failure}"
            )
        return Pass((engine, model, params), filtered.daily, filtered.logliks, means, lags, key)

    return filter_each(source, choice.key, run)


def checked(values: np.ndarray, rows: np.ndarray, index: pd.Index) -> np.ndarray:
    """Return the values of some rows, or raise a `NumericalError` if any is not finite."""
    if not (good := np.isfinite(values).reshape(len(rows), -1).all(1)).all():
        row = label(index, rows[np.argmin(good)])
        raise NumericalError(f"the covariance at row {row} overflowed, or became singular")
    return values


@api_settings()
def averaged(
    source: PanelSource,
    choice: Filter,
    kind: str,
    quantity: str,
    rows: np.ndarray,
    portfolio: np.ndarray,
) -> np.ndarray:
    """Average `summaries.summarise` on some days over all the sets of parameters."""
    each = (one.summarise(quantity, rows, portfolio) for one in passes(source, choice, kind))
    total, count = np.array(next(each)), 1
    for values in each:
        total += values
        count += 1
    return checked(total / count, rows, source.sample.returns.index)


def _log_mean(logliks: list[np.ndarray]) -> np.ndarray:
    """The log of each day's predictive density, averaged over the sets of parameters."""
    return np.logaddexp.reduce(logliks) - np.log(len(logliks))


@api_settings()
def log_scores(source: PanelSource, choice: Filter) -> Float[np.ndarray, " T"]:
    """The log-density of each day's returns, given the earlier ones."""
    days = len(source.sample.returns)
    return _log_mean([one.logliks[:days] for one in passes(source, choice, "predicted")])


class PanelOneStep(NamedTuple):
    """The predictive distribution of each day's returns, given the earlier ones."""

    log_scores: Float[np.ndarray, " R"]
    means: Float[np.ndarray, "R N"]
    covariances: Float[np.ndarray, "R N N"]
    draws: Float[np.ndarray, "R draws"]  # of the portfolios' returns; none without portfolios


@api_settings()
def one_step(
    source: PanelSource,
    choice: Filter,
    first: int = 0,
    portfolios: Float[np.ndarray, "T N"] | None = None,
) -> PanelOneStep:
    """Predict each day from row `first` on, pooling the sets by the law of total covariance."""
    index = source.sample.returns.index
    rows, each = np.arange(first, len(index)), Count(value=-(-RETURNS // source.size))
    logliks, means, draws, second_moments = [], [], [np.empty((len(rows), 0))], np.zeros(())
    for one in passes(source, choice, "predicted"):
        logliks.append(one.logliks[rows])
        means.append(one.means[rows])
        unused_portfolio = one.means[0]
        covariances = one.summarise("covariance", rows, unused_portfolio)
        second_moments = second_moments + covariances + _outer(means[-1])
        if portfolios is not None:
            draws.append(one.simulate(rows, portfolios, each))
    mean = np.mean(means, axis=0)
    covariances = checked(second_moments / len(means) - _outer(mean), rows, index)
    simulated = checked(np.hstack(draws), rows, index)
    return PanelOneStep(_log_mean(logliks), mean, covariances, simulated)


def _outer(x: Float[np.ndarray, "R N"]) -> Float[np.ndarray, "R N N"]:
    return x[:, None] * x[..., None]


def out_of_sample(
    source: PanelSource,
    choice: Filter,
    first: int,
    probabilities: dict[str, float],
    weights: Float[np.ndarray, " N"],
) -> pd.DataFrame:
    """A backtest's table from row `first` on.

    The log score and the QLIKE loss are those of all the observed series. The mean, the variance
    and the risk are those of the portfolio, which leaves out any series that is missing on the day.
    """
    check_enough_paths(RETURNS, probabilities)
    y = source.sample.values
    portfolios = weights * ~np.isnan(y)
    days, qlike = one_step(source, choice, first, portfolios), []
    for u, covariance in zip(y[first:] - days.means, days.covariances, strict=True):
        seen = ~np.isnan(u)
        block = covariance[np.ix_(seen, seen)]
        qlike.append(np.linalg.slogdet(block)[1] + u[seen] @ np.linalg.solve(block, u[seen]))
    w = portfolios[first:]
    columns = {
        "log_score": days.log_scores,
        "mean": (days.means * w).sum(1),
        "variance": np.einsum("ti,tij,tj->t", w, days.covariances, w),
        "qlike": qlike,
        **risk_columns(probabilities, *tail_of(days.draws, probabilities)),
    }
    return pd.DataFrame(columns).where(pd.Series(w.any(1)), axis=0)
