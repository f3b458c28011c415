"""The one-step predictive distributions of one series, and the tables that are read from them.

At each set of parameters a filter predicts each day's state as weighted points, which makes the
return's density a finite mixture (`jaxsv.analysis.mixtures`). The mixtures of all the sets are
averaged, and `jaxsv.analysis.one_step` computes their moments, scores and quantiles.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsv.analysis import mixtures
from jaxsv.analysis.mixtures import Blocks, Points
from jaxsv.analysis.one_step import InMeanMoments, OneStep, in_mean_moments, summarise
from jaxsv.analysis.schedule import Terms, terms_of
from jaxsv.core.errors import InputError, NumericalError
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine
from jaxsv.estimators.matching.base import Matching
from jaxsv.inputs.series import label
from jaxsv.models.data import Data
from jaxsv.models.known_state import KnownStateModel
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key
from jaxsv.results.filtering import Filter, Source, filter_each
from jaxsv.results.problems import explain_failure
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings

PARTICLES = 5000  # by default, shared among all the sets of parameters
FEWEST_PARTICLES = 1000  # by default, for each set
POINTS = 2**24  # points of the state that one pass of a filter may return, over all its rows
GRID_POINTS = 4096  # assumed for each day of a grid, if a return depends on more than h
FEW_ROWS = 32  # a particle filter returns this many rows if no more are wanted
LOST = 2.0  # a particle filter has lost the state if its log-likelihood has this standard error

T = TypeVar("T")


@runtime_checkable
class HasParticles(Protocol):
    """A filter that represents the state by this many particles."""

    particles: int


class Prediction(NamedTuple):
    """The predicted distribution of the state on some days, at one set of parameters."""

    number: int  # of the set
    params: Params
    points: Points
    error: float  # the filter's estimate of its error in the log-likelihood


def predictor(source: Source, choice: Filter) -> Engine:
    """The engine that predicts the state: an exact filter, or else the bootstrap filter."""
    engine = choice.engine(source.model)
    if not isinstance(engine, HasParticles):
        return engine
    if choice.options.get("proposal", "bootstrap") != "bootstrap":
        raise InputError("predictions use the bootstrap filter; drop proposal=")
    default = {"particles": max(PARTICLES // source.size, FEWEST_PARTICLES)}
    options = default | choice.options | {"proposal": "bootstrap"}
    return Filter(engine.name, choice.key, options).engine(source.model)


def width_of(model: Model, *methods: Engine | Matching) -> int:
    """A bound on the states that any of these methods holds for each day, to size a batch by."""
    states = max(getattr(one, name, 0) for one in methods for name in ("width", "particles"))
    return max(states, 1) * math.prod(model.day_shape) ** 2


def _rows_to_request(model: Model, engine: Engine, data: Data, wanted: int) -> int:
    """Round up the number of rows to ask a filter for, so that few programs are compiled.

    A particle filter and the recursion of a known state compile once for each number of rows. A
    filter on a grid selects its rows in NumPy, so it is asked for exactly those that are wanted.
    """
    if isinstance(engine, HasParticles):
        most = min(len(data.y), POINTS // engine.particles)
        return FEW_ROWS if wanted <= FEW_ROWS else max(most, wanted)
    if isinstance(model, KnownStateModel):
        return len(data.y)  # each row is a single point, so all of them cost little
    return wanted


def _rows_per_pass(source: Source, engine: Engine) -> int:
    """How many rows fit in memory: one set's particles, and the mixtures of all the sets."""
    particles = engine.particles if isinstance(engine, HasParticles) else 0
    points = mixtures.BINS if source.model.sees_only_h else particles or GRID_POINTS
    return max(POINTS // max(points * source.size, particles), 16)


def predictions(
    source: Source,
    engine: Engine,
    data: Data,
    key: Key,
    span: slice,
    use: Callable[[Prediction], T],
) -> list[T]:
    """Predict the state on the rows in `span`, at each set of parameters where the filter works.

    Return `use(prediction)` for each. Like the filters, those calls are independent work.
    """
    model, count = source.model, span.stop - span.start
    rows = span.start + np.arange(_rows_to_request(model, engine, data, count))

    def predict(number: int, params: Params, key: PRNGKeyArray) -> T:
        states, weights, error = engine.predicted(model, params, data, key, rows)
        points = Points(*jax.tree.map(lambda x: np.array(np.asarray(x)[:count]), (states, weights)))
        if states is None or not np.isfinite(points.weights).all():
            raise NumericalError(explain_failure(engine, model, "predictions", float(error)))
        return use(Prediction(number, params, points, float(error)))

    return list(filter_each(source, key, predict, width_of(model, engine)))


def mixture_of(model: Model, engine: Engine, prediction: Prediction, terms: Terms) -> Blocks:
    """The predictive densities of the returns on a prediction's days, given those days' `terms`."""
    points = prediction.points
    if engine.simulated and model.sees_only_h and points.weights.shape[1] > mixtures.BINS:
        points = mixtures.merged(model, prediction.params, points, terms.days)
    return mixtures.blocks_of(jax.tree.map(np.asarray, prediction.params), points, terms)


def by_spans(
    source: Source,
    choice: Filter,
    rows: range,
    use: Callable[[slice, Prediction, Terms], T],
    beyond: int = 0,
) -> Iterator[tuple[slice, list[T]]]:
    """Predict the state on some rows, and yield `use(span, prediction, terms)` for every set.

    The filter is run again for each span of rows that fits in memory. The terms go on for `beyond`
    rows after the span. Iterate to the end, and under `api_settings`.
    """
    model, engine, errors = source.model, predictor(source, choice), []
    padded = source.sample.data(model, source.window, skips_padding=True)
    data = padded if engine.skips_padding else source.sample.data(model, source.window)

    def with_terms(span: slice, prediction: Prediction) -> T:
        errors.append(prediction.error)
        terms = terms_of(model, prediction.params, padded, slice(span.start, span.stop + beyond))
        return use(span, prediction, terms)

    step = _rows_per_pass(source, engine)
    for start in rows[::step]:
        span = slice(start, min(start + step, rows.stop))
        yield span, predictions(source, engine, data, choice.key, span, partial(with_terms, span))
    if engine.simulated and (error := float(np.median(errors))) > LOST:
        message = f"the particle filter loses the state (its log-likelihood's s.e. is {error:.1f})"
        warn(f"{message}; raise particles=")


@api_settings()
def daily(
    source: Source, choice: Filter, first: int = 0, probabilities: Sequence[float] = ()
) -> tuple[OneStep, str]:
    """Summarise each day's predictive distribution, from row `first` on.

    Returns:
        The summaries, with lower quantiles at the `probabilities`, and a description of the method.
    """
    model, engine, returns = source.model, predictor(source, choice), source.sample.returns
    y, levels = returns.to_numpy(), np.array(probabilities, float)
    spans = by_spans(
        source, choice, range(first, len(y)), lambda _, *day: mixture_of(model, engine, *day)
    )
    parts = [summarise(model, sets, y[span], levels) for span, sets in spans]
    days = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    check_finite(days, ~np.isnan(y[first:]), returns.index[first:])
    return days, f"{engine.filter_description}, {source.description}"


@api_settings()
def daily_in_mean(source: Source, choice: Filter) -> InMeanMoments:
    """Compute the predictive moments of each day's in-mean term, which the model must have."""
    model, engine, rows = source.model, predictor(source, choice), range(len(source.sample.returns))
    spans = by_spans(source, choice, rows, lambda _, *day: mixture_of(model, engine, *day))
    parts = [in_mean_moments(model, sets) for _, sets in spans]
    moments = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    if not np.isfinite(moments).all():
        raise NumericalError("the in-mean term's predicted variance overflows on some day")
    return moments


def check_finite(days: OneStep, observed: np.ndarray, index: pd.Index) -> None:
    """Raise a `NumericalError` if the integration failed on any day."""
    good = np.isfinite(days.variance + days.quantiles.sum(1) + days.shortfalls.sum(1))
    good &= ~observed | np.isfinite(days.log_score + days.normal_score)
    if not good.all():
        raise NumericalError(
            f"the predictive distribution at row {label(index, int(np.argmin(good)))} could not be"
            " integrated: its density has a jump or a narrow mode far out, or almost no variance"
        )


def residual_columns(days: OneStep, returns: pd.Series) -> dict[str, np.ndarray]:
    """The columns of `Result.residuals`."""
    from scipy.special import ndtr

    missing = np.where(returns.isna(), np.nan, 1)
    return {
        "standardised": (returns.to_numpy() - days.mean) / np.sqrt(days.variance),
        "pit": ndtr(days.normal_score) * missing,
        "normal_score": days.normal_score * missing,
        "log_score": days.log_score * missing,
        "mean": days.mean,
        "variance": days.variance,
    }


def residuals(source: Source, choice: Filter) -> pd.DataFrame:
    """See `Result.residuals`."""
    days, method = daily(source, choice)
    returns = source.sample.returns
    table = pd.DataFrame(residual_columns(days, returns), returns.index)
    table.attrs["method"] = method
    return table


def has_premium(source: Source) -> bool:
    """Whether the model has an in-mean term."""
    with api_settings():
        return jax.eval_shape(source.model.in_mean_term, source.params(0), 0.0) is not None


def risk_premium(source: Source, choice: Filter) -> pd.DataFrame:
    """See `Result.risk_premium`."""
    if not has_premium(source):
        raise InputError(
            f"{source.model} has no in-mean term; SV and GARCH have one with in_mean='volatility'"
        )
    (days, method), returns = daily(source, choice), source.sample.returns
    feedback = np.where(returns.isna(), 0, days.feedback)
    table = pd.DataFrame({"premium": days.premium, "feedback": feedback}, returns.index)
    table.attrs["method"] = method
    return table
