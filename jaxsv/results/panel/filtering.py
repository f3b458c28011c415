"""A panel's filter at some sets of parameters, and averages of what it says."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.analysis.panel import summaries
from jaxsv.analysis.panel.summaries import Word
from jaxsv.core.errors import NumericalError, check_size
from jaxsv.core.spec import Count
from jaxsv.engines.panel.base import Laws
from jaxsv.engines.registry import choose_predictor
from jaxsv.inputs.series import label
from jaxsv.numerics.keys import key_of
from jaxsv.results.predictions import Filter, Source
from jaxsv.results.problems import report_losses
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

CHUNK = 32  # days that one call reads
RETURNS = 8192  # simulated for a day's value at risk


class Pass(NamedTuple):
    """One run of the filter, in NumPy."""

    problem: tuple[Any, Any, Any]  # the engine, the model and the parameters
    laws: Laws
    means: Float[np.ndarray, "T N"]
    lags: Float[np.ndarray, "T p N"]
    key: Any

    def on(self, rows: Any) -> Any:
        """The laws of some days."""
        return jax.tree.map(lambda x: x[rows], self.laws.daily)

    def answers(self, question: str, rows: np.ndarray, portfolio: Any) -> np.ndarray:
        """`summaries.answer` on those days."""
        asked = Word(value=question), *self.problem
        return in_chunks(
            lambda at: summaries.from_laws(*asked, self.on(at), portfolio, self.key), rows
        )


def in_chunks(read: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """`read(rows)`, by calls that all have one shape."""
    found = None
    for start in range(0, len(rows), CHUNK):
        some = rows[start : start + CHUNK]
        part = np.asarray(read(np.resize(some, CHUNK)))
        found = np.empty((len(rows), *part.shape[1:])) if found is None else found
        found[start : start + CHUNK] = part[: len(some)]
    assert found is not None
    return found


def engine_of(source: Source, how: Filter) -> Any:
    """The first filter that can run the model, unless the user chose."""
    return choose_predictor(source.model, how.method, how.options)


def described(source: Source, how: Filter, kind: str) -> str:
    """How the states of this kind are computed."""
    return f"{engine_of(source, how).describe_states(source.model, kind)}, {source.about}"


def passes(source: Source, how: Filter, kind: str) -> Iterator[Pass]:
    """One for each set of parameters at which the filter works. Use it inside the front door."""
    model: Any = source.model
    engine, data = engine_of(source, how), source.sample.data(model, source.window)
    check_size("days", len(data.y), max(engine.width, 1) * model.series**2, "use fewer particles")
    index, good, lost = source.sample.returns.index, 0, 0
    for i in range(source.size):
        params, key = source.params(i), subkey(key_of(how.key), Stream.FILTER, i)
        laws, means, lags = jax.device_get(
            summaries.laws_of(engine, model, params, data, Word(value=kind), key)
        )
        sound = np.isfinite(laws.logliks[: len(index)])
        if sound.all():
            good += 1
            yield Pass((engine, model, params), laws, means, lags, key)
        else:
            lost = int(np.argmin(sound))
    if not good:
        raise NumericalError(
            f"method {engine.name!r} could not filter {model} at row {label(index, lost)}, as when"
            f" {engine.usual_failure}"
        )
    report_losses("filter", good, source.size)


def checked(values: np.ndarray, rows: np.ndarray, index: pd.Index) -> np.ndarray:
    """Refuse any that are not finite."""
    if not (good := np.isfinite(values).reshape(len(rows), -1).all(1)).all():
        row = label(index, rows[np.argmin(good)])
        raise NumericalError(f"the covariance at row {row} overflowed, or became singular")
    return values


@api_settings()
def averaged(
    source: Source, how: Filter, kind: str, question: str, rows: np.ndarray, portfolio: np.ndarray
) -> np.ndarray:
    """The answer on some days, over all the sets."""
    total: Any = 0
    for count, one in enumerate(passes(source, how, kind), 1):  # noqa: B007
        total += one.answers(question, rows, portfolio)
    return checked(total / count, rows, source.sample.returns.index)


class OneStep(NamedTuple):
    """The law of each day's returns given the earlier ones."""

    log_scores: Float[np.ndarray, " R"]
    means: Float[np.ndarray, "R N"]
    covariances: Any  # (R, N, N), if they were asked for
    draws: Any  # (R, RETURNS or more) of the portfolios, if there were any


@api_settings()
def one_step(
    source: Source, how: Filter, first: int = 0, moments: bool = True, portfolios: Any = None
) -> OneStep:
    """From row `first` on. `portfolios` has a row of weights for every day."""
    index = source.sample.returns.index
    rows, each = np.arange(first, len(index)), Count(value=-(-RETURNS // source.size))
    logs, means, draws, total = [], [], [], np.zeros(())
    for one in passes(source, how, "predicted"):
        logs.append(one.laws.logliks[rows])
        means.append(one.means[rows])
        if moments:
            outers = means[-1][:, None] * means[-1][..., None]
            total = total + one.answers("covariance", rows, one.means[0]) + outers

        def simulated(at: Any, one: Pass = one) -> Any:
            key = subkey(one.key, Stream.FUTURE, at[0])
            return summaries.portfolio_draws(*one.problem, one.on(at), portfolios[at], each, key)

        if portfolios is not None:
            centres = (means[-1] * portfolios[rows]).sum(1, keepdims=True)
            draws.append(centres + in_chunks(simulated, rows))
    mean = np.mean(means, axis=0)
    covariances = (
        checked(total / len(logs) - mean[:, None] * mean[..., None], rows, index)
        if moments
        else None
    )
    scores = np.logaddexp.reduce(logs) - np.log(len(logs))
    return OneStep(
        scores, mean, covariances, checked(np.hstack(draws), rows, index) if draws else None
    )
