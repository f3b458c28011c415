"""The likelihood of a model whose variance is known from earlier returns."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params
from jaxsv.engines.base import HasLocalForms, LocalLikelihood, Search
from jaxsv.engines.prepared import PreparedPaths
from jaxsv.engines.results import (
    PATHS,
    Band,
    Drawn,
    Filtered,
    Likelihood,
    Predicted,
    Smoothed,
    States,
)
from jaxsv.models.data import Data
from jaxsv.models.known_state import KnownStateModel
from jaxsv.models.markov import days_of

BATCH = 16


def daily(model: KnownStateModel, params: Params, data: Data) -> tuple[Float[Array, " T"], Array]:
    """h[t], and log p(y[t] | earlier returns)."""
    days = days_of(model, params, data)
    h = jax.vmap(partial(model.log_variance, params))(
        model.states(params, days, data.opening, data.length), days
    )
    return h, jax.vmap(partial(model.log_day, params))(days, jnp.where(days.observed, h, 0))


class Recursion(PreparedPaths, HasLocalForms):
    """One pass over the days. The volatility is known, so its three kinds agree, with no band."""

    name: ClassVar[str] = "recursion"
    description: ClassVar[str] = "the variance recursion (exact, unless days are missing)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = description
    search: ClassVar[Search] = Search.NEWTON
    skips_padding: ClassVar[bool] = True
    predicts: ClassVar[bool] = True

    @property
    def usual_failure(self) -> str:
        return "the variance overflows, or has no unconditional mean to start from"

    def unsupported_reason(self, model: Any) -> str | None:
        return None if isinstance(model, KnownStateModel) else "its variance is latent"

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        value = daily(model, params, data)[1].sum()
        # The parameters are in range, so NaN can only follow a variance that left float's range.
        return Likelihood(jnp.where(jnp.isnan(value), -jnp.inf, value), jnp.zeros((), value.dtype))

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        h, logliks = daily(model, params, data)
        band = Band(*[jnp.exp(h / 2)] * 3)
        return Filtered(band, band, logliks, jnp.zeros((), h.dtype))

    def predict(self, model: Any, params: Params, data: Data, setup: Any, rows: Array) -> Predicted:
        states = model.states(params, days_of(model, params, data), data.opening, data.length)
        one = jnp.ones((len(rows), 1), data.y.dtype)
        return Predicted(jax.tree.map(lambda x: x[rows, None], states), one, 0 * one.sum())

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        result = self.filter(model, params, data, setup, level)
        return Smoothed(result.filtered, result.error)

    def draw(self, model: Any, params: Params, data: Data, setup: Any, key: Array) -> Drawn:
        h = daily(model, params, data)[0]
        return Drawn(States(jnp.tile(h, (PATHS, 1))), jnp.zeros((), h.dtype))

    def local_forms(
        self, model: Any, params: Params, data: Data
    ) -> list[tuple[LocalLikelihood, Any]]:
        return [(Batched(batch=BATCH), None)]


class Batched(LocalLikelihood):
    """The same recursion, which is cheaper for many parameter values at once."""

    def evaluate(self, model: Any, params: Params, data: Data, centre: None) -> Likelihood:
        return Recursion().evaluate(model, params, data, centre)
