"""The verbs that work at given parameters: `loglik`, `volatility` and `simulate`."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import choose_engine, methods_for
from jaxsv.front.inputs import level_of, params_of, returns_of
from jaxsv.front.problems import FitWarning, NumericalError
from jaxsv.front.runtime import front_door, padded
from jaxsv.functional import Key, Values
from jaxsv.models.markov import Model
from jaxsv.numerics.errors import check_choice

NOISY = 0.25  # a Monte Carlo standard error above this rests on a dozen draws or fewer


@front_door()
def loglik(
    model: Model, params: Values, y: Any, *, method: str = "auto", key: Key = 0, **options: Any
) -> float:
    """The log-density of the returns `y` at `params`, with all constants.

    `method`, `key` and `options` are as in `fit`. A missing return (NaN) adds nothing.

    Raises:
        InputError: the returns, a parameter or an option cannot be used.
        NumericalError: the engine could not reach its accuracy.
    """
    values, data = params_of(model, params), padded(returns_of(y).to_numpy())
    result = jax.device_get(
        functional.likelihood(model, values, data, method=method, key=key, **options)
    )
    engine = choose_engine(model, method, options)
    if not np.isfinite(result.value):
        raise NumericalError(explain_failure(engine, model, "likelihood", float(result.error)))
    for message in noise_warnings(engine, float(result.error)):
        warnings.warn(message, FitWarning, stacklevel=3)
    return float(result.value)


@front_door()
def volatility(
    model: Model,
    params: Values,
    y: Any,
    kind: str = "smoothed",
    *,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> pd.DataFrame:
    """The volatility exp(h / 2) on each day, in the units of `y`.

    Args:
        kind: "predicted" uses the returns before each day, "filtered" that day's too, and
            "smoothed" all of them.
        level: the probability between the columns `lower` and `upper`, with equal tails.

    Returns:
        The columns `mean`, `lower` and `upper`, on the index of `y`. `attrs["method"]` says how
        they were computed, and whether that is an approximation.
    """
    check_choice("kind", kind, ("smoothed", "filtered", "predicted"))
    values, returns = params_of(model, params), returns_of(y)
    engine = choose_engine(model, method, options)
    run: Any = functional.smooth if kind == "smoothed" else functional.filter
    data = padded(returns.to_numpy())
    result = run(model, values, data, level=level_of(level), method=method, key=key, **options)
    band = jax.device_get(getattr(result, kind))._asdict()
    table = pd.DataFrame({name: rows[: len(returns)] for name, rows in band.items()}, returns.index)
    if not np.isfinite(table.to_numpy()).all():
        raise NumericalError(explain_failure(engine, model, "volatility", float(result.error)))
    how = engine.smoother_description if kind == "smoothed" else engine.filter_description
    table.attrs.update(kind=kind, level=level, method=how)
    return table


@dataclass(frozen=True)
class Simulation:
    """Simulated returns, and the volatility exp(h / 2) behind each."""

    returns: pd.Series
    volatility: pd.Series


@front_door()
def simulate(model: Model, params: Values, n: int, *, key: Key = 0) -> Simulation:
    """Draw `n` days from the model. The same key gives the same days."""
    path = jax.device_get(functional.simulate(model, params_of(model, params), n, key=key))
    if (bad := np.flatnonzero(~np.isfinite(path.returns))).size:
        raise NumericalError(
            f"the simulated return at row {bad[0]} overflowed; check the parameters"
        )
    return Simulation(
        pd.Series(path.returns, name="returns"), pd.Series(path.volatility, name="volatility")
    )


def noise_warnings(engine: Engine, error: float) -> list[str]:
    """What to tell the user about a simulated likelihood with this standard error."""
    if not (engine.simulated and error > NOISY):
        return []
    return [
        f"a few draws dominate the simulated likelihood: its standard error of {error:.2f} may be"
        " far too small, and its value too low; raise draws=, or use an exact method"
    ]


def explain_failure(engine: Engine, model: Model, what: str, error: float) -> str:
    """Why an engine gave no result, and what to try."""
    others = " or ".join(f"method={name!r}" for name in methods_for(model) if name != engine.name)
    if error > engine.allowed_error:
        cause = f"its estimated error is {error:.2g} at its finest, above {engine.allowed_error:g}"
    else:
        cause = "it is not finite, as when the parameters are far from anything the returns allow"
    advice = f"; try {others}" if others else ""
    return f"method {engine.name!r} could not compute the {what}: {cause}{advice}"
