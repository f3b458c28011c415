"""Compiled programs that simulate, fit or smooth a batch of series, one series to a row."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv import functional
from jaxsv.backend.devices import map_on_devices
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count, Spec
from jaxsv.core.types import Params
from jaxsv.engines.simulation import Path
from jaxsv.estimators.estimate import Estimate
from jaxsv.estimators.likelihood import every_search_accurate
from jaxsv.models.data import Data
from jaxsv.models.markov import Model


class Request(Spec):
    """The static arguments of a batch. Equal requests share a compiled program."""

    model: Model
    method: str
    covariance: str | None
    options: tuple[tuple[str, Any], ...]
    provisional: bool = False  # whether failed fits will be repeated with larger grids

    @property
    def settings(self) -> dict[str, Any]:
        """The method and its options, as keyword arguments."""
        return {"method": self.method, **dict(self.options)}


@program
@heavy
def fit_batch(
    request: Request, rows: Data, keys: PRNGKeyArray, fixed: Params, start: list[Params]
) -> Estimate:
    """Apply `functional.fit` to each row, with its own key and common fixed values and starts."""
    settings = request.settings
    settings |= {"covariance": request.covariance, "fixed": fixed, "start": start}

    def one(row: tuple[Data, PRNGKeyArray]) -> Estimate:
        return functional.fit(request.model, row[0], key=row[1], **settings)

    with every_search_accurate(request.provisional):
        return map_on_devices(one, (rows, keys))


@program
@heavy
def smooth_batch(
    request: Request, rows: Data, keys: PRNGKeyArray, params: Params
) -> Float[Array, "batch T"]:
    """Compute the mean of the smoothed volatility of each row, at that row's parameters."""

    def one(row: tuple[Data, PRNGKeyArray, Params]) -> Float[Array, " T"]:
        data, key, own = row
        return functional.smooth(
            request.model, own, data, key=key, **request.settings
        ).smoothed.mean

    return map_on_devices(one, (rows, keys, params))


@program
def simulate_batch(
    model: Model, params: dict[str, np.ndarray], days: Count, keys: PRNGKeyArray
) -> Path:
    """Apply `functional.simulate` with each key."""
    return map_on_devices(lambda key: functional.simulate(model, params, days.value, key=key), keys)
