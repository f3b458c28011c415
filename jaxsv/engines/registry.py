"""Engines by name, and the choice behind `method="auto"`."""

from typing import Any

from jaxsv.core.errors import InputError, check_choice
from jaxsv.engines import log_squares, panel, particle
from jaxsv.engines.base import Engine, GivesScore, Search
from jaxsv.engines.eis import EIS
from jaxsv.engines.laplace import Laplace, gaussian_pilot
from jaxsv.engines.mcl import MCL
from jaxsv.engines.quadrature import Quadrature
from jaxsv.engines.recursion import Recursion
from jaxsv.engines.regime_eis import RegimeEIS
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel.base import PanelModel

# "auto" takes the first that can run the model. Engines for different protocols may share a name.
ENGINES: tuple[type[Engine], ...] = (
    Recursion,
    Quadrature,
    EIS,
    RegimeEIS,
    MCL,
    Laplace,
    *particle.ENGINES,
    *log_squares.ENGINES,
)
METHODS = tuple(dict.fromkeys(kind.name for kind in ENGINES))


def _kinds(model: Model) -> tuple[type[Engine], ...]:
    check_model(model)
    return panel.ENGINES if isinstance(model, PanelModel) else ENGINES


def methods(model: Model) -> list[str]:
    """The names of the methods that can run a model. "auto" takes the first."""
    return list(
        dict.fromkeys(kind.name for kind in _kinds(model) if not kind().unsupported_reason(model))
    )


def predictors(model: Model) -> list[str]:
    """The names of the methods that give the true law of the next day's state."""
    return [
        kind.name
        for kind in _kinds(model)
        if kind.predicts and not kind().unsupported_reason(model)
    ]


def choose_predictor(model: Model, method: str, options: dict[str, Any]) -> Engine:
    """The engine for one of those. "auto" takes the first."""
    able = predictors(model)
    check_choice("method of prediction", method, ("auto", *able))
    return choose_engine(model, able[0] if method == "auto" and able else method, options)


def cheap_engine(model: Model) -> GivesScore | None:
    """A smooth likelihood, perhaps approximate, whose maximum is quickly found; or None."""
    if isinstance(model, GaussianStateModel):
        return gaussian_pilot(model)
    engine = choose_engine(model, "auto", {})
    if engine.search is Search.NEWTON or isinstance(model, PanelModel):
        return engine
    return engine.pilot(model) if engine.search.smooth else None


def choose_engine(model: Model, method: str, options: dict[str, Any]) -> Engine:
    """The engine for a method and its options. A refusal names the methods that do apply."""
    kinds = _kinds(model)
    check_choice("method", method, ("auto", *dict.fromkeys(kind.name for kind in kinds)))
    named = [kind for kind in kinds if method in ("auto", kind.name)]
    general = [kind for kind in named if kind.name == "particle"]  # its refusal says the most
    kind = next(
        (kind for kind in named if not kind().unsupported_reason(model)), (general or named)[0]
    )
    engine = kind(**(kind.auto_options | options if method == "auto" else options))
    if reason := engine.unsupported_reason(model):
        others = ", ".join(repr(name) for name in methods(model) if name != kind.name)
        advice = f"; use one of {others}" if others else ""
        raise InputError(f"method {method!r} cannot run {model}: {reason}{advice}")
    return engine
