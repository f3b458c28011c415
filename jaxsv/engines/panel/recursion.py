"""The likelihood of a panel whose filter is a recursion in closed form.

    belief[t+1], log p(y[t] | earlier returns) = revise(belief[t], y[t])

belief[t] holds the parameters of the distribution of day t's state given the earlier returns: a
covariance matrix for GARCH, or the parameters of a Wishart distribution, say. The model's
`ClosedFormFilter` defines it and `revise`. Unlike the recursion for one series, this one allows a
latent state.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.engines.panel.base import Cloud, DailyStates, PanelEngine
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, days_of
from jaxsv.models.panel.base import ClosedFormFilter, PanelModel


class PanelRecursion(PanelEngine[PanelModel]):
    """One pass of the model's own filter over the days."""

    name: ClassVar[str] = "recursion"

    def unsupported_reason(self, model: Model) -> str | None:
        closed_form = isinstance(model, PanelModel) and model.closed_form_filter
        return None if closed_form else "its filter has no closed form"

    def describe(self, model: PanelModel) -> str:
        return _filter_of(model).description

    def describe_states(self, model: PanelModel, kind: str) -> str:
        if kind == "smoothed":
            return _filter_of(model).smoother_description
        return "the model's own recursion" if self.is_quasi(model) else self.describe(model)

    def is_quasi(self, model: PanelModel) -> bool:
        return _filter_of(model).quasi

    def daily_states(
        self, model: PanelModel, params: Params, data: Data, key: PRNGKeyArray, kind: str
    ) -> DailyStates:
        days, belief = days_of(model, params, data), _filter_of(model)
        first = belief.first(params, days, data.opening)
        before, after, logliks = belief.run(params, first, days, data.length)
        no_error = jnp.zeros((), logliks.dtype)
        return DailyStates(
            belief.distributions(params, before, after, days, kind), logliks, no_error
        )

    def cloud(
        self, model: PanelModel, params: Params, distribution: Any, key: PRNGKeyArray
    ) -> Cloud:
        return Cloud.even(_filter_of(model).points(params, distribution, key))


def _filter_of(model: PanelModel) -> ClosedFormFilter:
    belief = model.closed_form_filter
    assert belief is not None  # `unsupported_reason` has checked it
    return belief
