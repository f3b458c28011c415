"""A posterior in the two forms that blackjax takes: a log-density, and a kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.errors import InputError
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine
from jaxsv.functional.arguments import Values, values_of
from jaxsv.mcmc.base import Sampler
from jaxsv.mcmc.target import Position, Target


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LogPosterior:
    """The log-density of the posterior, as a function that other samplers can call.

    `density(position)` gives log p(y, position) with all constants, or NaN on failure. A position
    is any vector of `size` numbers. It holds the free parameters in unconstrained coordinates, each
    on a scale of about 1. `log_posterior` makes this object.
    """

    _engine: Engine
    _target: Target
    _key: PRNGKeyArray

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._target.size

    def __call__(self, position: Position) -> Float[Array, ""]:
        target, position = self._target, _checked(self._target, position, stacked=False)
        problem = target.model, target.params(position), target.data, self._key
        return target.log_posterior(position, self._engine.likelihood(*problem).value)

    def params(self, position: Float[Array, "*batch p"]) -> Params:
        """Convert positions to parameters.

        Args:
            position: one position, or several along leading axes.

        Returns:
            The parameters by name, with the same leading axes.

        Raises:
            InputError: the last axis does not have `size` elements.
        """
        return _params(self._target, position)

    def position(self, params: Values) -> Position:
        """Convert parameters to a position. This is the inverse of `params`.

        Args:
            params: a value for each free parameter, by name. Fixed ones are ignored.

        Returns:
            The position. It is not finite if a value is outside its prior's support.

        Raises:
            InputError: a parameter is unknown, missing, or of the wrong shape.
        """
        target = self._target
        free = {name: value for name, value in params.items() if name not in target.fixed}
        domains = dict(target.layout.items)
        return target.position(values_of(target.model, domains, free, target.data.y.dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class TunedKernel:
    """A Markov kernel for the posterior, in blackjax's form. It works under `jit` and `vmap`.

    Attributes:
        init: `(position, key) -> state`.
        step: `(key, state) -> (state, info)`.
        state: the state in which the warm-up ended. Every state has a `position`.
        params: `state -> the parameters by name`, for one state or a stack of them.
    """

    init: Callable[[Position, PRNGKeyArray], Any]
    step: Callable[[PRNGKeyArray, Any], tuple[Any, Any]]
    state: Any
    params: Callable[[Any], Params]


def tuned_kernel(sampler: Sampler, target: Target, key: PRNGKeyArray) -> TunedKernel:
    """Warm up one chain, and return its kernel."""
    tuning, states = sampler.warm_up(target, key, 1, lambda share: None)
    init, step = sampler.kernel(target, tuning)
    first = jax.tree.map(lambda stacked: jnp.asarray(stacked)[0], states)
    return TunedKernel(init, step, first, lambda state: _params(target, state.position))


def _checked(target: Target, position: Array, stacked: bool) -> Array:
    position = jnp.asarray(position, target.data.y.dtype)
    if position.shape[-1 if stacked else 0 :] != (target.size,):
        raise InputError(f"a position must hold {target.size} numbers, not {position.shape}")
    return position


@jax.jit
def _params(target: Target, position: Float[Array, "*batch p"]) -> Params:
    position, convert = _checked(target, position, stacked=True), target.params
    for _ in position.shape[:-1]:
        convert = jax.vmap(convert)
    return convert(position)
