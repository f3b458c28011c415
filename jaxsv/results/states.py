"""Tables of the volatility and the regimes, at one set of parameters."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.core.errors import InputError, NumericalError, check_choice
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import choose_engine
from jaxsv.engines.results import Filtered, Smoothed
from jaxsv.estimators.registry import check_verb
from jaxsv.functional.arguments import Values
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import level_of, params_of
from jaxsv.models.markov import Model, check_model
from jaxsv.numerics.keys import Key
from jaxsv.results.problems import collapse_warnings, explain_failure
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings

KINDS = "smoothed", "filtered", "predicted"

R = TypeVar("R")


def run_engine(
    task: Callable[..., R],
    model: Model,
    params: Values,
    sample: Sample,
    method: str,
    options: dict[str, Any],
    window: int | None = None,
    **arguments: Any,
) -> tuple[Engine, R]:
    """Check the arguments, and call `task`, a function of the pure layer, on the sample.

    `options` are the method's, and `arguments` go to `task` as they are. Returns the engine that
    was used, and the task's result in NumPy.
    """
    check_verb("loglik", method)
    engine = choose_engine(model, method, options)
    with api_settings():
        data = sample.data(model, window, engine.skips_padding)
        values = params_of(engine.domains(model, data), params)
        result = task(model, values, data, method=method, **arguments, **options)
        return engine, jax.device_get(result)


def check_regimes(model: Model) -> None:
    """Raise an `InputError` if the model has no regimes."""
    check_model(model)
    if model.regime_count == 1:
        raise InputError(f"{model} has no regimes; jaxsv.SwitchingSV has")


def states(
    what: str,
    kind: str,
    model: Model,
    params: Values,
    sample: Sample,
    method: str,
    options: dict[str, Any],
    window: int | None = None,
    *,
    key: Key,
    level: float = 0.95,
) -> pd.DataFrame:
    """The table of the "volatility" or of the "regimes", as `what` says.

    `window` is the number of leading rows that the parameters were estimated on, if not all.
    """
    if what == "regimes":
        check_regimes(model)
    check_choice("kind", kind, KINDS)
    task: Callable[..., Smoothed | Filtered] = functional.filter
    if kind == "smoothed":
        task = functional.smooth
    engine, result = run_engine(
        task, model, params, sample, method, options, window, key=key, level=level_of(level)
    )
    rows = (
        getattr(result, f"{kind}_regimes") if what == "regimes" else getattr(result, kind)._asdict()
    )
    table = sample.by_day(rows)
    if not np.isfinite(table.to_numpy()).all():
        raise NumericalError(explain_failure(engine, model, what, float(result.error)))
    if not model.is_panel:
        band = getattr(result, kind)
        for message in collapse_warnings(engine, float(result.error), band, table.index):
            warn(message)
    table.attrs.update(kind=kind, method=engine.describe_states(model, kind))
    if what == "regimes":
        return table.rename_axis(columns="regime")
    table.attrs["level"] = level
    return table
