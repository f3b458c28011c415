"""An estimator of `fit_many` or of a study: a model, a verb and its arguments."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from jaxsv.api.candidates import ESTIMATORS
from jaxsv.api.fitting import checked_values, fit
from jaxsv.backend.batching import batch_size
from jaxsv.core.errors import InputError, check_choice
from jaxsv.estimators.registry import choose_method
from jaxsv.estimators.uncertainty import covariance_kind
from jaxsv.functional.arguments import check_ties
from jaxsv.inputs.sample import padded
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel
from jaxsv.runtime.settings import api_settings
from jaxsv.studies.batch import Request


class Estimator(NamedTuple):
    """A model, "fit" or "sample", and that verb's other arguments."""

    model: Model
    verb: str
    settings: dict[str, Any]

    @property
    def batched(self) -> bool:
        """Whether its fits compile as a batch."""
        return self.verb == "fit" and not isinstance(self.model, PanelModel)

    @property
    def request(self) -> Request:
        """What that batch is compiled for."""
        own = inspect.signature(fit).parameters
        options = {
            n: tuple(x) if isinstance(x, list) else x
            for n, x in self.settings.items()
            if n not in own
        }
        how = {"method": "auto", "covariance": None}
        how |= {name: self.settings[name] for name in how if name in self.settings}
        return Request(model=self.model, options=tuple(sorted(options.items())), **how)  # type: ignore[arg-type]

    @property
    def engine(self) -> Any:
        """The engine of a batched fit."""
        request = self.request
        return choose_method(self.model, request.method, dict(request.options))

    def size(self, shape: tuple[int, int]) -> int:
        """How many series one task takes, given their number and their padded length."""
        return batch_size(*shape, getattr(self.engine, "width", 0)) if self.batched else 1

    @api_settings()
    def values(self) -> tuple[dict[str, Any], dict[str, Any], list[dict[str, Any]]]:
        """A batched fit's domains, fixed values and starts."""
        domains = self.engine.domains(self.model, padded(np.zeros(1)))
        held, starts = checked_values(
            domains, self.settings.get("fixed"), self.settings.get("start")
        )
        return domains, held, starts

    def check(self) -> None:
        """Refuse, before any work, arguments that no series could be estimated with."""
        check_model(self.model)
        check_choice("estimator", self.verb, ESTIMATORS)
        if taken := self.settings.keys() & {"x_mean", "x_vol", "key", "progress", "device", "y"}:
            raise InputError(f"{min(taken)}= cannot be set for many series at once")
        if self.batched:
            covariance_kind(self.engine, self.model, self.request.covariance)
            check_ties(*self.values()[:2])
