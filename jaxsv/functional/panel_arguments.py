"""The number of series of a model, which the pure layer reads from its arguments."""

from jaxsv.core.errors import InputError
from jaxsv.functional.arguments import Regressors, Returns, Values, data_of
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel


def model_and_data(
    model: Model, y: Returns, x_mean: Regressors, x_vol: Regressors
) -> tuple[Model, Data]:
    """Return the model for as many series as the data have, and the data."""
    check_model(model)
    check_no_regressors(model, x_mean, x_vol)
    data = data_of(model, y, x_mean, x_vol)
    shape = data.y.shape
    model = model.sized(shape[1]) if len(shape) > 1 else model
    if shape[1:] != model.day_shape:
        wanted = f"of shape (days{', N' * len(model.day_shape)})" if model.is_panel else "a vector"
        raise InputError(f"y must be {wanted} for {model}, not of shape {shape}")
    return model, data


def check_no_regressors(model: Model, x_mean: object, x_vol: object) -> None:
    """Refuse regressors for a panel model."""
    if model.is_panel and (x_mean is not None or x_vol is not None):
        name = "x_vol" if x_mean is None else "x_mean"
        raise InputError(f"{model} takes no {name}: regressors are for models of one series")


def sized_by(model: PanelModel, params: Values) -> PanelModel:
    """Return the model for as many series as these parameters describe."""
    name = model.per_series
    if name not in params:
        raise InputError(f"no value for {name!r}; {model} needs {list(model.sized(32).parameters)}")
    if not hasattr(params[name], "__len__") or not getattr(params[name], "ndim", 1):
        raise InputError(f"parameter {name!r} must be a matrix with a row for each series")
    return model.sized(len(params[name]))
