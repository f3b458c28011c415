"""Engines by name, and the choice behind `method="auto"`."""

import dataclasses
from typing import Any

from jaxsv.engines.base import Engine
from jaxsv.engines.eis import EIS
from jaxsv.engines.laplace import Laplace
from jaxsv.engines.quadrature import Quadrature
from jaxsv.models.markov import Model
from jaxsv.numerics.errors import InputError, check_choice

# "auto" takes the first that can run the model.
ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (Quadrature, EIS, Laplace)}


def methods_for(model: Model) -> list[str]:
    """The names of the engines that can run a model, best first."""
    return [name for name, engine in ENGINES.items() if engine().refusal(model) is None]


def choose_engine(model: Model, method: str, options: dict[str, Any]) -> Engine:
    """The engine for a method and its options. A refusal names the methods that do apply."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as jaxsv.SV(), not {model!r:.60}")
    check_choice("method", method, ("auto", *ENGINES))
    kind = ENGINES[methods_for(model)[0] if method == "auto" else method]
    for option in options:
        known = [field.name for field in dataclasses.fields(kind)]
        check_choice(f"option of method {kind.name!r}:", option, known)
    engine = kind(**options)
    if reason := engine.refusal(model):
        others = ", ".join(map(repr, methods_for(model)))
        raise InputError(f"method {method!r} cannot run {model}: {reason}; use one of {others}")
    return engine
