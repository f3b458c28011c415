"""A batch of simulations, fits or smoothers as one compiled program."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv import functional
from jaxsv.backend.devices import across
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count, Spec
from jaxsv.core.types import Params
from jaxsv.engines.simulation import Path
from jaxsv.estimators.estimate import Estimate
from jaxsv.estimators.likelihood import every_search_accurate
from jaxsv.models.data import Data
from jaxsv.models.markov import Model


class Request(Spec):
    """What a batch is compiled for."""

    model: Model
    method: str
    covariance: str | None
    options: tuple[tuple[str, Any], ...]
    provisional: bool = False  # whether failed fits will be repeated with larger grids


@program
@heavy
def fit_batch(
    request: Request, rows: Data, keys: PRNGKeyArray, fixed: Params, start: list[Params]
) -> Estimate:
    """`functional.fit` of each of some stacked series."""
    how: Any = {"method": request.method, "covariance": request.covariance, **dict(request.options)}

    def one(row: tuple[Data, PRNGKeyArray]) -> Estimate:
        return functional.fit(request.model, row[0], key=row[1], fixed=fixed, start=start, **how)

    with every_search_accurate(request.provisional):
        return across(one, (rows, keys))


@program
@heavy
def smooth_batch(
    request: Request, rows: Data, keys: PRNGKeyArray, params: Params
) -> Float[Array, "batch T"]:
    """The mean of the smoothed volatility of each series, at its own parameters."""
    how: Any = {"method": request.method, **dict(request.options)}

    def one(row: tuple[Data, PRNGKeyArray, Params]) -> Float[Array, " T"]:
        return functional.smooth(request.model, row[2], row[0], key=row[1], **how).smoothed.mean

    return across(one, (rows, keys, params))


@program
def simulate_batch(
    model: Model, params: dict[str, np.ndarray], days: Count, keys: PRNGKeyArray
) -> Path:
    """`functional.simulate` with each key."""
    return across(lambda key: functional.simulate(model, params, days.value, key=key), keys)
