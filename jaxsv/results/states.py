"""Tables of the volatility and the regimes, at one set of parameters."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.core.errors import InputError, NumericalError, check_choice
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import choose_engine
from jaxsv.estimators.registry import check_verb
from jaxsv.functional.arguments import Values
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import level_of, params_of
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key
from jaxsv.results.problems import collapse_warnings, explain_failure
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings

KINDS = "smoothed", "filtered", "predicted"


def run_engine(
    task: Any,
    model: Model,
    params: Values,
    sample: Sample,
    method: str,
    options: Any,
    window: int | None = None,
    **more: Any,
) -> tuple[Engine, Any]:
    check_verb("loglik", method)
    engine = choose_engine(model, method, options)
    with api_settings():
        data = sample.data(model, window, engine.skips_padding)
        values = params_of(engine.domains(model, data), params)
        return engine, jax.device_get(task(model, values, data, method=method, **more, **options))


def check_regimes(model: Model) -> None:
    """Refuse a model without regimes."""
    check_model(model)
    if model.regime_count == 1:
        raise InputError(f"{model} has no regimes; jaxsv.SwitchingSV has")


def states(
    what: str,
    kind: str,
    model: Model,
    params: Values,
    sample: Sample,
    *how: Any,
    key: Key,
    level: float = 0.95,
) -> pd.DataFrame:
    """The "volatility" or the "regimes". `how` is the method, its options and any window."""
    if what == "regimes":
        check_regimes(model)
    check_choice("kind", kind, KINDS)
    task = functional.smooth if kind == "smoothed" else functional.filter
    engine, result = run_engine(task, model, params, sample, *how, key=key, level=level_of(level))
    rows = (
        getattr(result, f"{kind}_regimes") if what == "regimes" else getattr(result, kind)._asdict()
    )
    table = sample.by_day(rows)
    if not np.isfinite(table.to_numpy()).all():
        raise NumericalError(explain_failure(engine, model, what, float(result.error)))
    if not isinstance(model, PanelModel):
        for message in collapse_warnings(engine, result.error, getattr(result, kind), table.index):
            warn(message)
    table.attrs.update(kind=kind, method=engine.describe_states(model, kind))
    if what == "regimes":
        return table.rename_axis(columns="regime")
    table.attrs["level"] = level
    return table
