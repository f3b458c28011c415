"""Forecasts: exact for the first day, and in closed form or by simulation for the later ones."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.analysis import one_step
from jaxsv.analysis.forecast import Moments, Outlook, outlook
from jaxsv.analysis.one_step import Daily
from jaxsv.core.errors import check_count
from jaxsv.core.spec import Count
from jaxsv.engines.base import Predicted
from jaxsv.front.analysis.extending import with_future
from jaxsv.front.analysis.predicting import Filter, Source, check_finite, predictions, summaries
from jaxsv.front.analysis.risk import check_beyond, risk_columns, risk_of, tail_of
from jaxsv.front.bayes.predictive import Predictive
from jaxsv.front.inputs import level_of
from jaxsv.front.problems import NumericalError, warn
from jaxsv.front.runtime import front_door
from jaxsv.front.streams import Stream, subkey
from jaxsv.numerics.keys import key_of

LONGEST = 20_000  # days
PATHS, MOST_DAYS = 20_000, 10**8  # by default; and of all the paths together


class _Set(NamedTuple):
    outlook: Outlook
    weights: Float[np.ndarray, " N"]  # of `outlook.first`
    mixture: Any


def _look(source: Source, how: Filter, n: int, future: Any, paths: int) -> dict[int, _Set]:
    """What each set of parameters says of the next n days. Call this inside the front door."""
    check_count("paths", paths, 1, MOST_DAYS // n)
    model, engine, key = source.model, how.engine(source), key_of(how.key)
    ahead, origin = with_future(source.sample, n, *future), len(source.sample.returns)
    near, far = (ahead.rows(origin + k).data(model, source.window) for k in (1, n))
    padded = max(16, 1 << (n - 1).bit_length()) if n < 256 else -(-n // 256) * 256
    rows, each = origin + np.arange(padded), Count(value=-(-paths // source.size))

    def look(i: int, params: Any, law: Predicted) -> _Set:
        found = outlook(model, params, far, law, rows, each, subkey(key, Stream.FUTURE, i))  # type: ignore[arg-type]
        found = jax.device_get(found)
        daily = {name: getattr(found, name) for name in ("paths", "moments", "mean")}
        found = found._replace(**jax.tree.map(lambda x: x[:n], daily))
        mixture = one_step.mixture(engine, model, params, near, law, rows[:1])  # type: ignore[arg-type]
        return _Set(found, np.asarray(law.weights)[0], mixture)

    return predictions(source, engine, near, key, rows[:1], look)


def _joined(found: dict[int, _Set]) -> Any:
    """All the sets' paths, side by side."""
    paths = jax.tree.map(lambda *x: np.hstack(x), *(one.outlook.paths for one in found.values()))
    if not (good := np.isfinite(paths.returns).all(1)).all():
        raise NumericalError(
            f"a simulated return overflowed at horizon {np.argmin(good) + 1}: the volatility"
            " explodes at these parameters; forecast fewer days"
        )
    return paths


def forecast_paths(source: Source, how: Filter, n: int, future: Any, paths: int) -> Predictive:
    """See `Result.forecast_paths`."""
    check_count("n", n, 1, LONGEST)
    with front_door():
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
    with front_door():
        found = _look(source, how, n, future, paths)
        mixtures, unknown = {i: one.mixture for i, one in found.items()}, np.full(1, np.nan)
        first = summaries(source, mixtures, unknown, np.ones(1, bool), list(chances.values()))
    check_finite(first, np.zeros(1, bool), pd.Index(["horizon 1"]))
    outlooks, joined = [one.outlook for one in found.values()], _joined(found)
    sums = joined.returns.cumsum(0)
    moments = _moments(outlooks, joined.returns, sums, first)
    columns = {
        "origin": source.sample.returns.index[[-1] * n],
        "horizon": np.arange(1, n + 1),
        "mean": moments.mean,
        "variance": moments.variance,
        **_volatility(list(found.values()), joined.volatility, level),
        "cumulative_mean": moments.mean.cumsum(),
        "cumulative_variance": moments.cumulative,
        **risk_columns(chances, *_risks(joined.returns, chances, first)),
        **risk_columns(chances, *_risks(sums, chances, first), "cumulative_"),
    }
    table = pd.DataFrame(columns).set_axis(pd.RangeIndex(1, n + 1))
    table.attrs.update(
        method=f"{how.engine(source).filter_description}, {source.about}",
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


def _moments(outlooks: list[Outlook], returns: np.ndarray, sums: np.ndarray, first: Daily) -> Any:
    """Over all the sets, by the law of total variance."""
    if outlooks[0].moments is None:
        mean, variance, cumulative = returns.mean(1), returns.var(1, ddof=1), sums.var(1, ddof=1)
        if outlooks[0].mean is not None:
            mean = np.mean([np.asarray(one.mean) for one in outlooks], axis=0)
        mean[0], variance[0], cumulative[0] = first.mean[0], first.variance[0], first.variance[0]
    else:
        each = jax.tree.map(lambda *x: np.stack(x), *(one.moments for one in outlooks))
        mean, variance = each.mean.mean(0), each.variance.mean(0) + each.mean.var(0)
        cumulative = each.cumulative.mean(0) + each.mean.cumsum(1).var(0)
    return Moments(mean, variance, cumulative)


def _volatility(found: list[_Set], paths: np.ndarray, level: float) -> dict[str, np.ndarray]:
    ends = (1 - level) / 2, (1 + level) / 2
    mean, band = paths.mean(1), np.quantile(paths, ends, axis=1)
    weights = np.concatenate([one.weights for one in found]) / len(found)
    h = np.concatenate([one.outlook.first for one in found])[weights > 0]
    weights = weights[weights > 0]
    mean[0], band[:, 0] = weights @ np.exp(h / 2), np.exp(_quantiles(h, weights, ends) / 2)
    return {"volatility": mean, "lower": band[0], "upper": band[1]}


def _quantiles(values: np.ndarray, weights: np.ndarray, chances: Any) -> np.ndarray:
    """Of points that each stand for a cell: the normal score is linear between the cells' edges."""
    from scipy.special import ndtri

    values, which = np.unique(values, return_inverse=True)
    below = np.cumsum(np.bincount(which, weights))[:-1] / weights.sum()
    if not len(below):
        return np.full(len(chances), values[0])
    scores = ndtri(np.clip(below, 1e-15, 1 - 1e-15))
    return np.interp(ndtri(chances), scores, (values[1:] + values[:-1]) / 2)


def _risks(paths: np.ndarray, chances: dict[str, float], first: Daily) -> tuple[Any, Any]:
    """`tail_of` the paths, with the first day's exact values."""
    quantiles, shortfalls = tail_of(paths, chances)
    quantiles[0], shortfalls[0] = first.quantiles[0], first.shortfalls[0]
    return quantiles, shortfalls
