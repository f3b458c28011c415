"""The methods of a fit by name: every engine's likelihood, and the estimators that need none."""

from typing import Any

from jaxsv.core.errors import InputError, check_choice, public
from jaxsv.engines import registry as engines
from jaxsv.engines.base import Engine, Search
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.matching.gmm import GMM
from jaxsv.estimators.matching.indirect import Indirect
from jaxsv.mcmc import registry as samplers
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel

MATCHING: dict[str, type[Matching]] = {kind.name: kind for kind in (GMM, Indirect)}
METHODS = (*engines.METHODS, *MATCHING)


@public
def methods(model: Model) -> list[str]:
    """The names of the methods that can fit a model. "auto" takes the first.

    All but "gmm" and "indirect" also give a likelihood and volatility.
    """
    if isinstance(model, PanelModel):
        sized = model.sized(model.series or 1 + (getattr(model, "factors", None) or 1))
        return [
            name
            for name in engines.methods(sized)
            if engines.choose_engine(sized, name, {}).search is not Search.NONE
        ]
    able = engines.methods(model)
    return able + [
        name for name, kind in MATCHING.items() if kind().unsupported_reason(model) is None
    ]


def check_verb(verb: str, method: Any) -> None:
    """Refuse a method of another verb than "fit", "sample" or "loglik", and name that verb."""
    if verb != "sample" and method in samplers.METHODS:
        raise InputError(f"method {method!r} draws from a posterior: pass it to jaxsv.sample")
    if verb == "sample" and method in METHODS:
        raise InputError(f"method {method!r} is not a sampler: pass it to jaxsv.fit, or use 'auto'")
    if verb == "loglik" and method in tuple(MATCHING):
        raise InputError(
            f"method {method!r} matches moments, so it has no likelihood or volatility: pass it to"
            " jaxsv.fit, or use 'auto'"
        )


def choose_method(model: Model, method: str, options: dict[str, Any]) -> Engine | Matching:
    """The engine or estimator for a method and its options."""
    check_model(model)
    check_verb("fit", method)
    if not isinstance(model, PanelModel):
        check_choice("method", method, ("auto", *METHODS))
    if isinstance(model, PanelModel) or method not in MATCHING:
        engine = engines.choose_engine(model, method, options)
        if engine.search is Search.NONE:
            others = "".join(f"method={name!r} or " for name in methods(model))
            raise InputError(
                f"{model} of {getattr(model, 'series', 1)} series cannot be fitted by"
                f" {engine.describe(model)}; use {others}jaxsv.sample"
            )
        return engine
    estimator = MATCHING[method](**options)
    if reason := estimator.unsupported_reason(model):
        others = ", ".join(map(repr, methods(model)))
        raise InputError(f"method {method!r} cannot fit {model}: {reason}; use one of {others}")
    return estimator
