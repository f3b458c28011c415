"""Several models by name, and the two ways to estimate each."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsv.core.errors import InputError, check_choice
from jaxsv.inputs.panel import model_and_sample
from jaxsv.inputs.sample import Sample
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import MultivariateSV, PanelModel

ESTIMATORS = "fit", "sample"


def named(candidates: Any, vary: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Models or results, each under the user's name for it or else its model's."""
    if isinstance(candidates, Mapping):
        pairs = [(str(name), one) for name, one in candidates.items()]
    else:
        several = candidates if isinstance(candidates, list | tuple) else [candidates]
        pairs = [(repr(getattr(one, "model", one)), one) for one in several]
    if vary:
        pairs = [(repr(new), new) for _, one in pairs for new in _varied(one, vary)]
    if not pairs:
        raise InputError("there are no models; pass a list of them")
    found: dict[str, Any] = {}
    for name, one in pairs:
        others = (f"{name} ({k})" for k in itertools.count(2))
        found[next(n for n in itertools.chain([name], others) if n not in found)] = one
    return found


def check_one_kind(models: list[Any]) -> None:
    """Refuse models that describe different kinds of data."""
    for model in models:
        check_model(model)
    kinds = {len(m.day_shape) if isinstance(m, PanelModel) else 0: m for m in models}
    if len(kinds) > 1:
        words = "one series", "several series", "realised covariances"
        (a, one), (b, two), *_ = kinds.items()
        raise InputError(f"{one} describes {words[a]} and {two} {words[b]}, so they do not compare")


def common_sample(models: list[Any], y: Any, x_mean: Any = None, x_vol: Any = None) -> Sample:
    """The data, as all the models take them."""
    check_one_kind(models)
    plain = models[0]  # one that cannot take this many series fails later, and alone
    if isinstance(plain, PanelModel) and len(plain.day_shape) == 1:
        plain = MultivariateSV()
    return model_and_sample(plain, y, x_mean, x_vol)[1]


def _varied(model: Any, vary: Any) -> list[Model]:
    check_model(model)
    listed = isinstance(vary, Mapping) and all(
        isinstance(values, Iterable) and not isinstance(values, str) for values in vary.values()
    )
    if not listed:
        raise InputError(f"vary must be like {{'order': [1, 2, 3]}}, not {vary!r:.60}")
    for name in vary:
        check_choice("option in vary:", name, [field.name for field in dataclasses.fields(model)])
    choices = itertools.product(*vary.values())
    return [dataclasses.replace(model, **dict(zip(vary, one, strict=True))) for one in choices]
