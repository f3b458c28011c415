"""One-step predictive laws of a series, and the residuals that they give."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsv.analysis import one_step
from jaxsv.analysis.one_step import Daily
from jaxsv.core.errors import InputError
from jaxsv.engines.base import Engine, Predicted
from jaxsv.engines.registry import choose_predictor
from jaxsv.front.inputs import label
from jaxsv.front.problems import NumericalError, explain_failure, report_losses, warn
from jaxsv.front.runtime import front_door
from jaxsv.front.sample import Sample
from jaxsv.front.streams import Stream, subkey
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key, key_of

PARTICLES, FEWEST_PARTICLES = 5000, 1000  # for all the sets of parameters together, and for each
POINTS = 2**24  # of the state, that one pass of a filter may return
LOST = 2.0  # a particle filter whose log-likelihood has this standard error has lost the state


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


def predictions(
    source: Source, engine: Engine, data: Data, key: PRNGKeyArray, rows: np.ndarray, then: Any
) -> dict[int, Any]:
    """`then(i, params, predicted)` for each set of parameters at which the filter works."""
    found, failed = {}, None
    for i in range(source.size):
        params = source.params(i)
        law = one_step.predict(
            engine, source.model, params, data, subkey(key, Stream.FILTER, i), rows
        )
        if law.states is None:
            failed = float(law.error)
        else:
            found[i] = then(i, params, law)
    if failed is not None and source.size == 1:
        raise NumericalError(explain_failure(engine, source.model, "predictions", failed))
    report_losses("filter", len(found), source.size)
    return found


def summaries(
    source: Source, mixtures: dict[int, Any], y: np.ndarray, wanted: np.ndarray, chances: Any
) -> Daily:
    """Read the average of some sets' mixtures. The other sets stand in with no weight."""
    kept = [i if i in mixtures else min(mixtures) for i in range(source.size)]
    shares = np.isin(np.arange(source.size), kept) / len(mixtures)
    laws = one_step.stacked([mixtures[i] for i in kept], shares)
    sets = {name: values[kept] for name, values in source.sets.items()}
    found = one_step.read(source.model, sets, laws, y, wanted, np.array(chances, float))  # type: ignore[arg-type]
    return jax.tree.map(lambda x: np.asarray(x)[wanted], found)


@front_door()
def daily(
    source: Source, how: Filter, first: int = 0, chances: Any = (), stretch: int = 0
) -> tuple[Daily, str]:
    """Each day's summaries from row `first` on, and how they were computed.

    One pass of the filter serves a `stretch` of rows: by default as many as fit in memory.
    """
    model, engine, key = source.model, how.engine(source), key_of(how.key)
    data, index = source.sample.data(model, source.window), source.sample.returns.index
    points = getattr(engine, "particles", 128 if model.sees_only_h else 4096)
    points = max(points, (128 if model.sees_only_h else points) * source.size)
    stretch = min(stretch or len(data.y), max(POINTS // points, 16))
    y, parts, errors = np.asarray(data.y), [], []
    for start in range(first, len(index), stretch):
        rows = np.arange(start, start + stretch)

        def join(i: int, params: Any, law: Predicted, rows: Any = rows) -> Any:
            errors.append(float(law.error))
            return one_step.mixture(engine, model, params, data, law, rows)

        mixtures = predictions(source, engine, data, key, rows, join)
        parts.append(
            summaries(source, mixtures, y.take(rows, mode="clip"), rows < len(index), chances)
        )
    found = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    check_finite(found, ~np.isnan(y[first : len(index)]), index[first:])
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


def residual_table(found: Daily, returns: pd.Series) -> pd.DataFrame:
    """The columns of `Result.residuals`."""
    from scipy.special import ndtr

    missing = np.where(returns.isna(), np.nan, 1)
    columns = {
        "standardised": (returns.to_numpy() - found.mean) / np.sqrt(found.variance),
        "pit": ndtr(found.normal_score) * missing,
        "normal_score": found.normal_score * missing,
        "log_score": found.log_score * missing,
        "mean": found.mean,
        "variance": found.variance,
    }
    return pd.DataFrame(columns, returns.index)


def residuals(source: Source, how: Filter) -> pd.DataFrame:
    """See `Result.residuals`."""
    found, method = daily(source, how)
    table = residual_table(found, source.sample.returns)
    table.attrs["method"] = method
    return table


def has_premium(source: Source) -> bool:
    """Whether the model has an in-mean term."""
    with front_door():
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
