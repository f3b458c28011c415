"""The likelihood of a panel whose filter is a recursion in closed form.

    belief[t+1], log p(y[t] | earlier returns) = revise(belief[t], y[t])

belief[t] is what the days before t say of day t's state. The model's `Belief` gives its form.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.engines.panel.base import Cloud, Laws, PanelEngine
from jaxsv.models.data import Data
from jaxsv.models.panel.base import panel_days


class PanelRecursion(PanelEngine):
    """One pass of the model's own `Belief` over the days."""

    name: ClassVar[str] = "recursion"

    def describe(self, model: Any) -> str:
        return model.belief.description

    def describe_states(self, model: Any, kind: str) -> str:
        if kind == "smoothed":
            return model.belief.smoother_description
        return "the model's own recursion" if self.is_quasi(model) else self.describe(model)

    def is_quasi(self, model: Any) -> bool:
        return model.belief.quasi

    def unsupported_reason(self, model: Any) -> str | None:
        return None if model.belief else "its filter has no closed form"

    def laws(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, kind: str) -> Laws:
        days, belief = panel_days(model, params, data), model.belief
        first = belief.first(params, days, data.opening)
        before, after, logliks = belief.run(params, first, days, data.length)
        zero = jnp.zeros((), logliks.dtype)
        return Laws(belief.laws(params, before, after, days, kind), logliks, zero)

    def cloud(self, model: Any, params: Params, law: Any, key: PRNGKeyArray) -> Cloud:
        return Cloud.even(model.belief.points(params, law, key))
