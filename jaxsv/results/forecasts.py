"""Forecasts: exact for the first day, and in closed form or by simulation for the later ones."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsv.analysis.forecast import (
    Draws,
    Moments,
    Outlook,
    outlook,
    returns_from,
    simulate,
    variances_from,
)
from jaxsv.analysis.mixtures import Blocks
from jaxsv.analysis.one_step import Daily, read
from jaxsv.analysis.schedule import Terms, terms_of
from jaxsv.core.errors import NumericalError, check_count
from jaxsv.engines.simulation import Path
from jaxsv.inputs.extending import with_future
from jaxsv.inputs.series import level_of
from jaxsv.numerics.keys import key_of
from jaxsv.results.bayes.predictive import Predictive
from jaxsv.results.predictions import (
    Filter,
    Prediction,
    Source,
    check_finite,
    mixture_of,
    predictions,
)
from jaxsv.results.risk import check_beyond, risk_columns, risk_of, tail_of
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

LONGEST = 20_000  # days
PATHS, MOST_DAYS = 20_000, 10**8  # by default; and of all the paths together

T = TypeVar("T")


class _Set(NamedTuple):
    """What one set of parameters says of the days ahead."""

    start: Prediction
    terms: Terms
    draws: Draws


def _look(source: Source, how: Filter, n: int, future: Any, paths: int) -> dict[int, _Set]:
    """Filter the series and simulate the next n days. Call this inside the front door."""
    check_count("paths", paths, 1, MOST_DAYS // n)
    model, engine, key = source.model, how.engine(source), key_of(how.key)
    ahead, origin = with_future(source.sample, n, *future), len(source.sample.returns)
    data = ahead.rows(origin + 1).data(model, source.window, engine.skips_padding)
    frame = ahead.data(model, source.window, skips_padding=True)
    each = -(-paths // source.size)
    seed = np.asarray(jax.random.key_data(subkey(key, Stream.FUTURE))).tolist()

    def look(start: Prediction) -> _Set:
        terms = terms_of(model, start.params, frame, slice(origin, origin + n))
        shifts, own = np.asarray(terms.days.shift), [*seed, start.number]
        return _Set(start, terms, simulate(model, start.params, start.points, shifts, each, own))

    return predictions(source, engine, data, key, slice(origin, origin + 1), look)


def _stacked(parts: list[T]) -> T:
    return jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else x[0][None], *parts)


def _joined(found: dict[int, _Set]) -> Any:
    """All the sets' paths, side by side."""
    terms, draws = _stacked([(one.terms, one.draws) for one in found.values()])
    with np.errstate(all="ignore"):
        paths = Path(returns_from(draws.u, terms), draws.volatility, draws.regime)  # type: ignore[arg-type]
    paths = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1), paths)
    if not (good := np.isfinite(paths.returns).all(1)).all():
        raise NumericalError(
            f"a simulated return overflowed at horizon {np.argmin(good) + 1}: the volatility"
            " explodes at these parameters; forecast fewer days"
        )
    return paths


def forecast_paths(source: Source, how: Filter, n: int, future: Any, paths: int) -> Predictive:
    """See `Result.forecast_paths`."""
    check_count("n", n, 1, LONGEST)
    with api_settings():
        found = _look(source, how, n, future, paths)
    joined = _joined(found)
    total = joined.returns.shape[1]
    order = np.arange(total).reshape(len(found), -1).T.ravel()[:paths]  # the sets take turns
    owners = np.array(list(found))[order // (total // len(found))]
    horizons = pd.RangeIndex(1, n + 1, name="horizon")
    tables = {
        name: pd.DataFrame(rows[:, order], horizons).rename_axis(columns="draw")
        for name, rows in joined._asdict().items()
        if rows is not None
    }
    names = *source.model.parameters, *source.sample.regressors
    return Predictive({name: source.sets[name][owners] for name in names}, **tables)


def forecast(
    source: Source, how: Filter, n: int, future: Any, paths: int | None, level: float, risk: Any
) -> pd.DataFrame:
    """See `Result.forecast`."""
    check_count("n", n, 1, LONGEST)
    level, chances = level_of(level), risk_of(risk)
    paths = min(PATHS, 1000 * PATHS // n) if paths is None else paths
    check_count("paths", paths, 100, MOST_DAYS // n)
    if n > 1:
        check_beyond(paths, chances)
    model, engine = source.model, how.engine(source)

    def first_day(one: _Set) -> Blocks:
        return mixture_of(model, engine, one.start, jax.tree.map(lambda x: x[:1], one.terms))

    with api_settings():
        found = _look(source, how, n, future, paths)
        mixtures = [first_day(one) for one in found.values()]
        first = read(model, mixtures, np.full(1, np.nan), np.array(list(chances.values())))
        check_finite(first, np.zeros(1, bool), pd.Index(["horizon 1"]))
        joined = _joined(found)
        outlooks = [
            outlook(model, start.params, start.points, terms, draws)
            for start, terms, draws in found.values()
        ]
    sums, terms = joined.returns.cumsum(0), _stacked([one.terms for one in found.values()])
    moments = _moments(outlooks, terms, joined.returns, sums, first)
    columns = {
        "origin": source.sample.returns.index[[-1] * n],
        "horizon": np.arange(1, n + 1),
        "mean": moments.mean,
        "variance": moments.variance,
        **_volatility(outlooks, joined.volatility, level),
        "cumulative_mean": moments.mean.cumsum(),
        "cumulative_variance": moments.cumulative,
        **risk_columns(chances, *_risks(joined.returns, chances, first)),
        **risk_columns(chances, *_risks(sums, chances, first), "cumulative_"),
    }
    table = pd.DataFrame(columns).set_axis(pd.RangeIndex(1, n + 1))
    table.attrs.update(
        method=f"{engine.filter_description}, {source.about}",
        variance="closed form" if outlooks[0].closed else "simulated from horizon 2",
        paths=joined.returns.shape[1],
        level=level,
    )
    if n > 1 and not all(one.finite for one in outlooks):
        message = (
            "with tails this heavy the variance of later days is infinite, through rare paths; from"
            " horizon 2 the means, variances and shortfalls describe the simulated paths alone"
        )
        warn(message)
    return table


def _moments(
    outlooks: list[Outlook], terms: Terms, returns: np.ndarray, sums: np.ndarray, first: Daily
) -> Moments:
    """Over all the sets, whose `terms` are stacked, by the law of total variance."""
    of_u, variances = _stacked([(one.mean, one.variance) for one in outlooks])
    means = returns.mean(1)[None] if of_u is None else returns_from(of_u[..., None], terms)[..., 0]
    mean = means.mean(0)
    if variances is None:
        variance, cumulative = returns.var(1, ddof=1), sums.var(1, ddof=1)
        mean[0], variance[0], cumulative[0] = first.mean[0], first.variance[0], first.variance[0]
        return Moments(mean, variance, cumulative)
    daily, summed = variances_from(variances, terms.lag_weights)
    return Moments(mean, daily.mean(0) + means.var(0), summed.mean(0) + means.cumsum(1).var(0))


def _volatility(found: list[Outlook], paths: np.ndarray, level: float) -> dict[str, np.ndarray]:
    ends = (1 - level) / 2, (1 + level) / 2
    mean, band = paths.mean(1), np.quantile(paths, ends, axis=1)
    weights = np.concatenate([one.weights for one in found]) / len(found)
    h = np.concatenate([one.h for one in found])[weights > 0]
    weights = weights[weights > 0]
    mean[0], band[:, 0] = weights @ np.exp(h / 2), np.exp(_quantiles(h, weights, ends) / 2)
    return {"volatility": mean, "lower": band[0], "upper": band[1]}


def _quantiles(values: np.ndarray, weights: np.ndarray, chances: Any) -> np.ndarray:
    """Of points that each stand for a cell: the normal score is linear between the cells' edges."""
    from scipy.special import ndtri

    values, which = np.unique(values, return_inverse=True)
    masses, gaps = np.bincount(which, weights) / weights.sum(), np.diff(values)
    if not len(gaps):
        return np.full(len(chances), values[0])
    below = np.cumsum(masses)[:-1]
    if np.allclose(gaps, gaps[0]):  # the nodes of a grid get the midpoint rule's end correction
        below = np.maximum.accumulate(below + np.diff(masses) / 24)
    scores = ndtri(np.clip(below, 1e-15, 1 - 1e-15))
    return np.interp(ndtri(chances), scores, (values[1:] + values[:-1]) / 2)


def _risks(paths: np.ndarray, chances: dict[str, float], first: Daily) -> tuple[Any, Any]:
    """`tail_of` the paths, with the first day's exact values."""
    quantiles, shortfalls = tail_of(paths, chances)
    quantiles[0], shortfalls[0] = first.quantiles[0], first.shortfalls[0]
    return quantiles, shortfalls
