"""Engines that work in two stages: a search, and then straight-line code.

`prepare` finds what the engine works from: a mode, an importance density, or just a key. The other
methods that a subclass writes are pure functions of that setup, and are compiled here.
"""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsv.backend.control import host, staged
from jaxsv.backend.parallel import full_products
from jaxsv.backend.programs import heavy, program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import DrawsPaths, Engine, GivesScore, Search
from jaxsv.engines.results import (
    PATH_STREAM,
    Drawn,
    Filtered,
    Likelihood,
    Predicted,
    Score,
    Smoothed,
    States,
)
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, in_range
from jaxsv.optimize.quasi_newton import Request

Result = TypeVar("Result", Likelihood, Filtered, Smoothed)


class NoSetup(NamedTuple):
    """The setup of an engine that needs none."""

    warm_start: None = None


class PreparedLikelihood(GivesScore):
    """A subclass gives `evaluate`, and `prepare` if it needs a setup."""

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        """The setup. Its `warm_start` attribute speeds up the next call, at nearby parameters.

        This is called outside any `jit`, so its arithmetic belongs in a `program`.
        """
        return NoSetup()

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        """The log-likelihood, differentiable in `params` and `data`."""
        raise NotImplementedError

    def prepare_afresh(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> Any:
        """`prepare`, from a cold start."""
        return self.prepare(model, params, data, key, self.cold_start(model, params, data))

    @staged
    def likelihood(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> Likelihood:
        return _evaluate(self, model, params, data, self.prepare_afresh(model, params, data, key))

    def score(
        self,
        model: Any,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Any,
        request: Request,
    ) -> Score:
        return self.score_given(
            model, params, data, self.prepare(model, params, data, key, warm_start)
        )

    def score_given(self, model: Any, params: Params, data: Data, setup: Any) -> Score:
        """The score with the setup held fixed."""
        (value, error), gradient = _value_and_gradient(self, model, params, data, setup)
        return Score(value, gradient, error, setup.warm_start)


class PreparedEngine(PreparedLikelihood, Engine):
    """A subclass also gives `filter` and `smooth`, and `predict` if it `predicts`."""

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        """`filtered`, given the setup."""
        raise NotImplementedError

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        """`smoothed`, given the setup."""
        raise NotImplementedError

    def predict(
        self, model: Any, params: Params, data: Data, setup: Any, rows: Int[Array, " R"]
    ) -> Predicted:
        """`predicted`, given the setup. Rows past the series hold anything."""
        raise NotImplementedError

    @staged
    def filtered(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Filtered:
        setup = self.prepare_afresh(model, params, data, key)
        return _filter(self, model, params, data, setup, level)

    @staged
    def smoothed(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Smoothed:
        setup = self.prepare_afresh(model, params, data, key)
        return _smooth(self, model, params, data, setup, level)

    def predicted(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, rows: Int[np.ndarray, " R"]
    ) -> Predicted:
        setup = self.prepare_afresh(model, params, data, key)
        found = _predict(self, model, params, data, setup, rows)
        return found._replace(states=None) if np.isnan(host(found.error)) else found


class PreparedPaths(PreparedEngine, DrawsPaths):
    """A subclass also gives `draw`."""

    def draw(self, model: Any, params: Params, data: Data, setup: Any, key: PRNGKeyArray) -> Drawn:
        """`drawn`, given the setup. A NaN error marks a failure."""
        raise NotImplementedError

    @staged
    def drawn(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> States:
        return _draw(self, model, params, data, self.prepare_afresh(model, params, data, key), key)


def _or_nan(model: Model, params: Params, result: Result) -> Result:
    """Multiply a failed result by NaN, so that a gradient shows the failure too."""
    factor = jnp.where(jnp.isnan(result.error) | ~in_range(model, params), jnp.nan, 1)
    return jax.tree.map(lambda x: x * factor, result)._replace(error=result.error)


@program
@heavy
def _filter(engine: PreparedEngine, model: Model, params: Params, *others: Any) -> Filtered:
    return _or_nan(model, params, engine.filter(model, params, *others))


@program
@heavy
def _smooth(engine: PreparedEngine, model: Model, params: Params, *others: Any) -> Smoothed:
    return _or_nan(model, params, engine.smooth(model, params, *others))


@program
@heavy
def _predict(engine: PreparedEngine, *arguments: Any) -> Predicted:
    return engine.predict(*arguments)


@program
@heavy
def _draw(
    engine: PreparedPaths, model: Model, params: Params, data: Data, setup: Any, key: PRNGKeyArray
) -> States:
    states, error = engine.draw(model, params, data, setup, jax.random.fold_in(key, PATH_STREAM))
    return states._replace(h=jnp.where(jnp.isnan(error), jnp.nan, states.h))


@program
@heavy
def _value_and_gradient(
    engine: PreparedLikelihood, model: Model, params: Params, data: Data, setup: Any
) -> tuple[tuple[Scalar, Scalar], Params]:
    def evaluate(params: Params) -> tuple[Scalar, Scalar]:
        return engine.evaluate(model, params, data, setup)[:2]

    return jax.value_and_grad(evaluate, has_aux=True)(params)


@program
@heavy
def _evaluate(
    engine: PreparedLikelihood, model: Model, params: Params, data: Data, setup: Any
) -> Likelihood:
    return _or_nan(model, params, _gradient_first(engine, model, params, data, setup))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradient_first(
    engine: PreparedLikelihood, model: Model, params: Params, data: Data, setup: Any
) -> Likelihood:
    """Differentiating this computes the whole gradient at once, and keeps nothing else.

    So forward mode also works where an engine defines only a reverse-mode derivative.
    """
    return engine.evaluate(model, params, data, setup)


@_gradient_first.defjvp
@full_products
def _(
    engine: PreparedLikelihood, model: Model, primals: Any, tangents: Any
) -> tuple[Likelihood, Likelihood]:
    # An importance sampler's value also depends on the parameters through its density.
    moving = 3 if engine.search is Search.FIXED_DENSITY else 2

    def value(*arguments: Any) -> tuple[Array, Likelihood]:
        result = engine.evaluate(model, *arguments)
        return result.value, result

    differentiate = jax.grad(value, tuple(range(moving)), has_aux=True, allow_int=True)
    gradient, result = differentiate(*primals)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[:moving]), strict=True)
    change = sum(jnp.sum(g * t) for g, t in pairs if g.dtype != jax.dtypes.float0)
    return result, jax.tree.map(jnp.zeros_like, result)._replace(value=jnp.asarray(change))
