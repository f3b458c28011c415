"""Where the samplers start: the posterior's modes under a cheap, approximate likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import GivesScore, Search
from jaxsv.engines.prepared import PreparedLikelihood
from jaxsv.engines.registry import cheap_engine
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.space import scales_of
from jaxsv.optimize.quasi_newton import Point, Request, minimize, unstarted

TOLERANCE = 0.02
DENSITIES = 3  # searches, each with one importance density, for a simulated likelihood
FLATTEST = 0.1  # the least curvature that a mode is given
MARGIN, SOFTNESS = 0.005, 0.002  # a limit of the prior becomes a penalty that starts just inside it

params_at = program(Target.params)


class Mode(NamedTuple):
    """A rough Gaussian approximation of the posterior, or of one of its humps."""

    position: Float[Any, " p"]
    covariance: Float[Any, "p p"]
    log_mass: float  # up to a constant; minus infinity for a mere start


def find_modes(target: Target, key: PRNGKeyArray) -> list[Mode]:
    """The mode reached from each of the model's starts, the heaviest first. They may coincide.

    A model without a smooth likelihood gets its starts themselves, with a unit covariance.
    """
    starts = np.asarray(first_positions(target))
    modes: list[Mode] = []
    if pilot := cheap_engine(target.model):
        modes = [mode for start in starts if (mode := _climb(pilot, target, key, start))]
    unit = np.eye(target.size, dtype=starts.dtype)
    modes = modes or [Mode(start, unit, -np.inf) for start in starts]
    return sorted(modes, key=lambda mode: -mode.log_mass)


def approximate_density(target: Target, at: Position, key: PRNGKeyArray) -> float:
    """The log-density that `find_modes` climbs, for a model that has one."""
    pilot: Any = cheap_engine(target.model)
    start = pilot.cold_start(target.model, params_at(target, at), target.data)
    return -float(_objective(pilot, target, key, at, start, Request())[0].value)


@program
def first_positions(target: Target) -> Float[Array, "n p"]:
    """The model's starts. A value outside its prior's support moves to the middle of that."""
    dtype, scales = target.data.y.dtype, scales_of(target.layout, target.data)
    middle = {
        name: domain.constrain(jnp.zeros(domain.size, dtype), scales[name])
        for name, domain in target.layout.items
    }
    rows = [
        target.position({name: jnp.asarray((middle | given)[name], dtype) for name in middle})
        for given in target.model.starts(target.data)
    ]
    return jnp.nan_to_num(jnp.stack(rows), posinf=0, neginf=0).astype(dtype)


def _climb(pilot: GivesScore, target: Target, key: PRNGKeyArray, start: Any) -> Mode | None:
    warm_start = pilot.cold_start(target.model, params_at(target, start), target.data)
    free: Any = np.ones(len(start), bool)
    found, objective = unstarted(start), partial(_objective, pilot, target, key)
    if isinstance(pilot, PreparedLikelihood) and pilot.search is Search.FIXED_DENSITY:
        for _ in range(DENSITIES):
            params = params_at(target, found.point.x)
            setup = pilot.prepare(target.model, params, target.data, key, warm_start)
            held = partial(_held, pilot, target, setup)
            found, warm_start = minimize(held, found, warm_start, free, TOLERANCE)
    else:
        found, _ = minimize(objective, found, warm_start, free, TOLERANCE)
    position, value, hessian = map(np.asarray, (*found.point[:2], found.hessian))
    if not (np.isfinite(value) and np.isfinite(hessian).all()):
        return None
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(np.abs(values), FLATTEST)
    return Mode(position, vectors / values @ vectors.T, float(-value - np.log(values).sum() / 2))


def _objective(
    pilot: GivesScore, target: Target, key: Array, x: Position, warm_start: Any, request: Request
) -> tuple[Point, Any]:
    score = pilot.score(target.model, params_at(target, x), target.data, key, warm_start, request)
    return _point(target, x, score.value, score.gradient), score.warm_start


def _held(
    pilot: PreparedLikelihood, target: Target, setup: Any, x: Position, *_: Any
) -> tuple[Point, Any]:
    score = pilot.score_given(target.model, params_at(target, x), target.data, setup)
    return _point(target, x, score.value, score.gradient), score.warm_start


@program
def _point(target: Target, x: Position, loglik: Scalar, score: Params) -> Point:
    """The negative log posterior and its gradient, given the log-likelihood and its score."""

    def penalty(x: Position) -> Scalar:
        beyond = jnp.maximum(target.excess(x) + MARGIN, 0) if target.confined else 0
        return (beyond / SOFTNESS) ** 2 / 2 - target.log_unconfined(x)

    value, gradient = jax.value_and_grad(penalty)(x)
    params, pull_back = jax.vjp(target.params, x)
    (slopes,) = pull_back({name: score[name] for name in params})
    return Point(x, value - loglik, gradient - slopes, jnp.bool_(True), jnp.zeros_like(value))
