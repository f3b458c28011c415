"""Run an engine: prepare its guide, and refine until the result is accurate enough.

A result that never is, or whose parameters are out of range, comes back as NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsv.backend.control import host, is_traced, staged, when
from jaxsv.backend.parallel import full_products
from jaxsv.backend.programs import heavy, program
from jaxsv.engines.base import (
    PATHS,
    Band,
    Drawn,
    Engine,
    Filtered,
    Likelihood,
    Predicted,
    Smoothed,
    States,
)
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, in_range
from jaxsv.numerics.laws import Params

S = TypeVar("S")


def refine(
    engine: Engine,
    guide: Any,
    task: str,
    attempt: Callable[[Engine, S], S],
    unsettled: Callable[[S], Any],
    state: S,
) -> S:
    """Attempt each promising refinement of the engine in turn, while the state is unsettled."""
    versions = engine.refinements(is_traced(guide))
    for version in versions:
        go = unsettled(state) & version.promising(guide, task, version is versions[-1])
        state = when(go, partial(attempt, version), state)
        if not is_traced(state) and not unsettled(state):
            break
    return state


def accurate(engine: Engine, error: Any, data: Data) -> Any:
    """Whether an error is within the engine's tolerance, allowing for rounding. NaN is not."""
    return host(error) <= engine.allowed_error + 4 * len(data.y) * float(np.finfo(data.y.dtype).eps)


def audited(
    engine: Engine, guide: Any, result: Likelihood, value_at: Callable[[Any], Array]
) -> Array:
    """The error of a likelihood, raised to its distance from the engine's second opinion."""
    other = engine.second_opinion(guide)
    return result.error if other is None else _disagreement(result, value_at(other))


@program
def _disagreement(result: Likelihood, other: Array) -> Array:
    return jax.lax.stop_gradient(jnp.maximum(result.error, jnp.abs(result.value - other)))


@staged
def likelihood(
    engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray
) -> Likelihood:
    """The log-likelihood and its numerical error."""
    guide = engine.prepare(model, params, data, key, engine.no_hint(model, params, data))

    def attempt(version: Engine, _: Likelihood) -> Likelihood:
        result = _evaluate(version, model, params, data, guide)
        constants = jax.lax.stop_gradient((params, data)) if is_traced(guide) else (params, data)
        value_at = lambda other: _evaluate(version, model, *constants, other).value  # noqa: E731
        return result._replace(error=audited(version, guide, result, value_at))

    nan: Any = np.full((), np.nan, data.y.dtype)
    blank = Likelihood(nan, nan, nan + np.zeros(engine.paths, nan.dtype) if engine.paths else None)
    return _settle(engine, model, params, data, guide, "evaluate", attempt, blank)


@staged
def filtered(
    engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray, level: Any
) -> Filtered:
    """The predicted and filtered volatility, and each day's share of the log-likelihood."""
    nan: Any = np.full(len(data.y), np.nan, data.y.dtype)
    band, regimes = _no_band(data), _no_regimes(model, nan)
    blank = Filtered(band, band, nan, nan[0], regimes, regimes)
    return _states("filter", blank, engine, model, params, data, key, level)


def daily(engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray) -> Array:
    """Each day's share of the log-likelihood."""
    if engine.daily is None:
        return filtered(engine, model, params, data, key, 0.5).logliks
    return _daily(engine, model, params, data, key)


@program
def _daily(engine: Engine, *args: Any) -> Array:
    return engine.daily(*args)


@staged
def smoothed(
    engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray, level: Any
) -> Smoothed:
    """The smoothed volatility."""
    nan: Any = np.full(len(data.y), np.nan, data.y.dtype)
    blank = Smoothed(_no_band(data), nan[0], _no_regimes(model, nan))
    return _states("smooth", blank, engine, model, params, data, key, level)


@staged
def drawn(engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray) -> States:
    """`PATHS` paths given all the returns. `key` is that of the likelihood they belong to."""
    guide = engine.prepare(model, params, data, key, engine.no_hint(model, params, data))
    nan: Any = np.full((PATHS, len(data.y)), np.nan, data.y.dtype)
    regime: Any = np.zeros(nan.shape, np.int32) if model.regime_count > 1 else None

    def attempt(version: Engine, _: Drawn) -> Drawn:
        return _draw(version, model, params, data, guide, key)

    def unsettled(result: Drawn) -> Any:
        return ~accurate(engine, result.error, data)

    blank = Drawn(States(nan, regime), nan[0, 0])
    result = refine(engine, guide, "evaluate", attempt, unsettled, blank)
    return when(unsettled(result), lambda _: blank.states, result.states)


def predicted(
    engine: Engine, model: Model, params: Params, data: Data, key: PRNGKeyArray, rows: Any
) -> Predicted:
    """The state's predicted law on some rows, or no `states` if it cannot be had accurately.

    The number of points depends on the refinement, so this cannot be transformed.
    """
    guide = engine.prepare(model, params, data, key, engine.no_hint(model, params, data))
    blank: Any = Predicted(None, np.empty(0), np.full((), np.nan))  # type: ignore[arg-type]

    def attempt(version: Engine, _: Predicted) -> Predicted:
        return _predict(version, model, params, data, guide, rows)

    def unsettled(result: Predicted) -> Any:
        return ~accurate(engine, result.error, data)

    result = refine(engine, guide, "filter", attempt, unsettled, blank)
    return blank._replace(error=result.error) if unsettled(result) else result


@program
@heavy
def _predict(engine: Engine, *args: Any) -> Predicted:
    return engine.predict(*args)


@program
@heavy
def _draw(engine: Engine, model: Model, params: Params, data: Data, guide: Any, key: Array) -> Any:
    return engine.draw(model, params, data, guide, jax.random.fold_in(key, 2**31 - 2))


def _no_band(data: Data) -> Band:
    nan: Any = np.full(data.y.shape[:2], np.nan, data.y.dtype)
    return Band(nan, nan, nan)


def _no_regimes(model: Model, nan: np.ndarray) -> Any:
    return np.tile(nan[:, None], model.regime_count) if model.regime_count > 1 else None


def _states(
    task: str,
    blank: S,
    engine: Engine,
    model: Model,
    params: Params,
    data: Data,
    key: Array,
    level: Any,
) -> S:
    guide = engine.prepare(model, params, data, key, engine.no_hint(model, params, data))

    def attempt(version: Engine, _: S) -> Any:
        return (_filter if task == "filter" else _smooth)(
            version, model, params, data, guide, level
        )

    return _settle(engine, model, params, data, guide, task, attempt, blank)


@program
@heavy
def _filter(engine: Engine, *args: Any) -> Filtered:
    return engine.filter(*args)


@program
@heavy
def _smooth(engine: Engine, *args: Any) -> Smoothed:
    return engine.smooth(*args)


def _settle(
    engine: Engine,
    model: Model,
    params: Params,
    data: Data,
    guide: Any,
    task: str,
    attempt: Any,
    blank: S,
) -> S:
    def unsettled(result: Any) -> Any:
        return ~accurate(engine, result.error, data)

    result = refine(engine, guide, task, attempt, unsettled, blank)
    return _blank_if(unsettled(result), model, params, result)


@program
def _blank_if(failed: Array, model: Model, params: Params, result: Any) -> Any:
    """Multiply by NaN, so that a gradient shows the failure too. The error stays as measured."""
    factor = jnp.where(failed | ~in_range(model, params), jnp.nan, 1)
    return jax.tree.map(lambda x: x * factor, result)._replace(error=result.error)


@program
@heavy
def _evaluate(engine: Engine, model: Model, params: Params, data: Data, guide: Any) -> Likelihood:
    return _gradient_first(engine, model, params, data, guide)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradient_first(
    engine: Engine, model: Model, params: Params, data: Data, guide: Any
) -> Likelihood:
    """Differentiating this computes the whole gradient at once, and keeps nothing else.

    So the refinements that are not taken store no residuals, and forward mode works everywhere.
    """
    return engine.evaluate(model, params, data, guide)


@_gradient_first.defjvp
@full_products
def _(engine: Engine, model: Model, primals: Any, tangents: Any) -> tuple[Likelihood, Likelihood]:
    moving = 3 if engine.anchored else 2

    def value(*arguments: Any) -> tuple[Array, Likelihood]:
        result = engine.evaluate(model, *arguments)
        return result.value, result

    differentiate = jax.grad(value, tuple(range(moving)), has_aux=True, allow_int=True)
    gradient, result = differentiate(*primals)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[:moving]), strict=True)
    change = sum(jnp.sum(g * t) for g, t in pairs if g.dtype != jax.dtypes.float0)
    return result, jax.tree.map(jnp.zeros_like, result)._replace(value=jnp.asarray(change))
