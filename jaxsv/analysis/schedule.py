"""What a set of parameters says of each day, whatever the state: the mean equation and shifts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import Model, days_of, schedule_of


class Terms(NamedTuple):
    """The terms of R days' returns that do not depend on the state. See `models.mean`."""

    days: Day
    known: Float[np.ndarray, " R"]  # the known part of the mean
    expected: Float[np.ndarray, " R"]  # the typical value of u, which stands in on a missing day
    lag_weights: Float[np.ndarray, "R p"]
    added: Float[np.ndarray, "R 2"] | None  # the mean and variance of a `Split`'s added term


def terms_of(model: Model, params: Params, data: Data, rows: slice) -> Terms:
    """The terms on some rows. Pad `data` as for an engine that skips padding."""
    return jax.tree.map(lambda x: np.array(np.asarray(x)[rows]), _terms(model, params, data))


@program
def _terms(model: Model, params: Params, data: Data) -> tuple[object, ...]:
    schedule, added = schedule_of(model, params, data)[0], None
    if model.return_split(params) is not None:
        added = jnp.broadcast_to(added_cumulants(model, params)[:2], (len(data.y), 2))
    known = schedule.known(data.y, data.observed)
    return Terms(days_of(model, params, data), known, schedule.expected, schedule.weights, added)  # type: ignore[arg-type]


def added_cumulants(model: Model, params: Params) -> Float[Array, " 4"]:
    """Those of the term that a model with a `Split` adds to its scaled error."""
    split = model.return_split(params)
    return jnp.zeros(4) if split is None or split.added is None else split.added
