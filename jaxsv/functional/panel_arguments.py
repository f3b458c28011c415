"""The pure layer's arguments for a model of several series, whose number the arguments settle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.backend.control import is_traced
from jaxsv.core.errors import MOST_RETURNS, InputError, check_count, check_size
from jaxsv.functional.arguments import Regressors, Returns, Values, data_of
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.panel import PanelModel


def check_no_regressors(model: PanelModel, x_mean: Any, x_vol: Any) -> None:
    """Refuse either."""
    if x_mean is not None or x_vol is not None:
        name = "x_vol" if x_mean is None else "x_mean"
        raise InputError(f"{model} takes no {name}: regressors are for models of one series")


def model_and_data(
    model: Model, y: Returns, x_mean: Regressors, x_vol: Regressors
) -> tuple[Any, Data]:
    """Any model, sized for its data if it is a panel's, and the data in the returns' precision."""
    if not isinstance(model, PanelModel):
        return model, data_of(model, y, x_mean, x_vol)
    check_no_regressors(model, x_mean, x_vol)
    if isinstance(y, Data):
        return model.sized(y.y.shape[1]), y
    given = jnp.asarray(y) if is_traced(y) else np.asarray(y)
    if given.ndim < 2 or not given.size or given.shape[1:] != model.sized(given.shape[1]).day_shape:
        want = ", ".join(["days", *"N" * len(model.day_shape)])
        raise InputError(f"{model} needs y of shape ({want}), not {given.shape}")
    check_count("the number of days", len(given), 1, MOST_RETURNS)
    check_size("days", len(given), given[0].size, "use fewer")
    values = given.astype(jnp.result_type(float, given))
    return model.sized(given.shape[1]), Data(*jax.device_put((values, np.int32(len(given)))))


def sized_by(model: PanelModel, params: Values) -> PanelModel:
    """The model of as many series as these parameters describe."""
    name = model.per_series
    if name not in params:
        raise InputError(f"no value for {name!r}; {model} needs {list(model.sized(32).parameters)}")
    if not hasattr(params[name], "__len__") or not getattr(params[name], "ndim", 1):
        raise InputError(f"parameter {name!r} must be a matrix with a row for each series")
    return model.sized(len(params[name]))
