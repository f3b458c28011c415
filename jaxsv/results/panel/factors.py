"""Tables of a factor model's loadings, and of what they explain."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError, check_choice
from jaxsv.models.panel import FactorSV
from jaxsv.models.panel.factor_start import varimax
from jaxsv.runtime.settings import api_settings


def _table(result: Any, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, result.names).rename_axis(columns="factor")


@api_settings()
def _averaged(result: Any, figure: Callable[..., np.ndarray]) -> np.ndarray:
    """A figure of the loadings and each day's variances of the factors and of the own errors.

    It is averaged draw by draw: a factor's size trades against its loadings, so a product of
    posterior means would overstate both.
    """
    model, found = result.model, []
    for params, variances in result._with_variances():
        own = variances[:, model.factors :] if model.idiosyncratic == "sv" else np.exp(params["mu"])
        own = own + np.asarray(model.own_errors(params).variance)
        found.append(figure(params["loadings"], variances[:, : model.factors], own))
    return np.mean(found, axis=0)


def loadings(result: Any, rotation: str | None) -> pd.DataFrame:
    """See `PanelResult.loadings`."""
    check_choice("rotation", rotation, (None, "varimax"))
    if "loadings" not in result.model.parameters:
        raise InputError(f"{result.model} has no loadings; jaxsv.FactorSV has")
    values = result._source(None, 0, 0).sets["loadings"][0]
    if rotation is None:
        return _table(result, values)
    scale = np.ones((len(values), 1))
    if isinstance(result.model, FactorSV):  # of standardised series, on factors of variance 1
        values = _averaged(result, lambda B, common, own: B * np.sqrt(common.mean(0)))
        scale = result.returns.std().to_numpy()[:, None]
    with api_settings():
        rotated = np.asarray(varimax(values / scale)[0])
    rotated = rotated[:, np.argsort(-(rotated**2).sum(0), kind="stable")]
    largest = rotated[np.abs(rotated).argmax(0), np.arange(rotated.shape[1])]
    return _table(result, rotated * np.where(largest < 0, -1, 1) * scale)


def explained(result: Any) -> pd.DataFrame:
    """See `PanelResult.explained`."""
    if not isinstance(result.model, FactorSV):
        raise InputError(
            f"the returns of {result.model} have no factors; those of jaxsv.FactorSV have"
        )

    def shares(B: np.ndarray, common: np.ndarray, own: np.ndarray) -> np.ndarray:
        return B**2 * ((1 / (common @ B.T**2 + own)).T @ common) / len(common)

    return _table(result, _averaged(result, shares))
