"""One-step predictive laws of a series, and the residuals that they give."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsv.analysis import mixtures
from jaxsv.analysis.mixtures import Blocks, Points
from jaxsv.analysis.one_step import Daily, read
from jaxsv.analysis.schedule import Terms, terms_of
from jaxsv.core.errors import InputError, NumericalError
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import choose_predictor
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import label
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.problems import explain_failure, report_losses
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

PARTICLES, FEWEST_PARTICLES = 5000, 1000  # for all the sets of parameters together, and for each
POINTS = 2**24  # of the state, that one pass of a filter may return
FEW_ROWS = 32  # that a particle filter returns when no more are wanted
LOST = 2.0  # a particle filter whose log-likelihood has this standard error has lost the state

T = TypeVar("T")


class Source(NamedTuple):
    """A model, a series, and the sets of parameters whose predictions are averaged."""

    model: Model
    sample: Sample
    window: int  # the leading rows that the parameters were estimated on
    sets: dict[str, np.ndarray]  # stacked
    about: str  # what those are, in words

    @property
    def size(self) -> int:
        """The number of sets."""
        return len(next(iter(self.sets.values())))

    def params(self, i: int) -> dict[str, Any]:
        """One set. Call this inside the front door."""
        return jax.device_put({name: np.asarray(values[i]) for name, values in self.sets.items()})


class Filter(NamedTuple):
    """How the state is predicted."""

    method: str
    key: Key
    options: dict[str, Any]

    def engine(self, source: Source) -> Engine:
        """An exact filter where there is one, and otherwise the bootstrap filter."""
        engine = choose_predictor(source.model, self.method, self.options)
        if not engine.simulated:
            return engine
        if self.options.get("proposal", "bootstrap") != "bootstrap":
            raise InputError("predictions use the bootstrap filter; drop proposal=")
        own = {"particles": max(PARTICLES // source.size, FEWEST_PARTICLES)}
        options = own | self.options | {"proposal": "bootstrap"}
        return choose_predictor(source.model, engine.name, options)


class Prediction(NamedTuple):
    """What the filter says of some days, at one set of parameters."""

    number: int  # of the set
    params: Params
    points: Points
    error: float


def _rows_of_a_pass(engine: Engine, data: Data, wanted: int) -> int:
    """How many rows to ask a filter for. All but quadrature compile for each number of rows."""
    if engine.name == "quadrature":
        return wanted
    if not engine.simulated:
        return len(data.y)  # of one point each
    most = min(len(data.y), POINTS // getattr(engine, "particles", 1))
    return FEW_ROWS if wanted <= FEW_ROWS else max(most, wanted)


def predictions(
    source: Source,
    engine: Engine,
    data: Data,
    key: Key,
    span: slice,
    then: Callable[[Prediction], T],
) -> dict[int, T]:
    """`then` of the rows in `span`, at each set of parameters where the filter works."""
    found, failed, key, count = {}, None, key_of(key), span.stop - span.start
    rows = span.start + np.arange(_rows_of_a_pass(engine, data, count))
    for i in range(source.size):
        params, own = source.params(i), subkey(key, Stream.FILTER, i)
        states, weights, error = engine.predicted(source.model, params, data, own, rows)
        points = jax.tree.map(lambda x: np.array(np.asarray(x)[:count]), Points(states, weights))  # type: ignore[arg-type]
        if states is None or not np.isfinite(points.weights).all():
            failed = float(error)
        else:
            found[i] = then(Prediction(i, params, points, float(error)))
    if failed is not None and source.size == 1:
        raise NumericalError(explain_failure(engine, source.model, "predictions", failed))
    report_losses("filter", len(found), source.size)
    return found


def mixture_of(model: Model, engine: Engine, found: Prediction, terms: Terms) -> Blocks:
    """The predictive densities of the days of a prediction, whose `terms` these are."""
    points = found.points
    if engine.simulated and model.sees_only_h and points.weights.shape[1] > mixtures.BINS:
        points = mixtures.merged(model, found.params, points, terms.days)
    return mixtures.blocks_of(jax.tree.map(np.asarray, found.params), points, terms)


@api_settings()
def daily(
    source: Source, how: Filter, first: int = 0, chances: Sequence[float] = ()
) -> tuple[Daily, str]:
    """Each day's summaries from row `first` on, and how they were computed.

    One pass of the filter serves as many rows as fit in memory for all the sets of parameters.
    """
    model, engine, returns = source.model, how.engine(source), source.sample.returns
    frame = source.sample.data(model, source.window, skips_padding=True)
    data = frame if engine.skips_padding else source.sample.data(model, source.window)
    points = 128 if model.sees_only_h else getattr(engine, "particles", 4096)
    step = max(POINTS // max(points * source.size, getattr(engine, "particles", 1)), 16)
    y, parts, errors = returns.to_numpy(), [], []
    for start in range(first, len(y), step):
        span = slice(start, min(start + step, len(y)))

        def join(found: Prediction, span: slice = span) -> Blocks:
            errors.append(found.error)
            return mixture_of(model, engine, found, terms_of(model, found.params, frame, span))

        sets = predictions(source, engine, data, how.key, span, join)
        parts.append(read(model, list(sets.values()), y[span], np.array(chances, float)))
    found = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    check_finite(found, ~np.isnan(y[first:]), returns.index[first:])
    if engine.simulated and (error := float(np.median(errors))) > LOST:
        message = f"the particle filter loses the state (its log-likelihood's s.e. is {error:.1f})"
        warn(f"{message}; raise particles=")
    return found, f"{engine.filter_description}, {source.about}"


def check_finite(found: Daily, observed: np.ndarray, index: pd.Index) -> None:
    """Refuse a law that could not be integrated."""
    good = np.isfinite(found.variance + found.quantiles.sum(1) + found.shortfalls.sum(1))
    good &= ~observed | np.isfinite(found.log_score + found.normal_score)
    if not good.all():
        raise NumericalError(
            f"the predictive law at row {label(index, int(np.argmin(good)))} could not be"
            " integrated: its density has an edge or a narrow peak far out, or next to no variance"
        )


def residual_columns(found: Daily, returns: pd.Series) -> dict[str, np.ndarray]:
    """The columns of `Result.residuals`."""
    from scipy.special import ndtr

    missing = np.where(returns.isna(), np.nan, 1)
    return {
        "standardised": (returns.to_numpy() - found.mean) / np.sqrt(found.variance),
        "pit": ndtr(found.normal_score) * missing,
        "normal_score": found.normal_score * missing,
        "log_score": found.log_score * missing,
        "mean": found.mean,
        "variance": found.variance,
    }


def residuals(source: Source, how: Filter) -> pd.DataFrame:
    """See `Result.residuals`."""
    found, method = daily(source, how)
    returns = source.sample.returns
    table = pd.DataFrame(residual_columns(found, returns), returns.index)
    table.attrs["method"] = method
    return table


def has_premium(source: Source) -> bool:
    """Whether the model has an in-mean term."""
    with api_settings():
        return jax.eval_shape(source.model.in_mean_term, source.params(0), 0.0) is not None


def risk_premium(source: Source, how: Filter) -> pd.DataFrame:
    """See `Result.risk_premium`."""
    if not has_premium(source):
        raise InputError(
            f"{source.model} has no in-mean term; SV and GARCH have one with in_mean='volatility'"
        )
    (found, method), returns = daily(source, how), source.sample.returns
    feedback = np.where(returns.isna(), 0, found.feedback)
    table = pd.DataFrame({"premium": found.premium, "feedback": feedback}, returns.index)
    table.attrs["method"] = method
    return table
