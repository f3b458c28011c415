"""The scalar-state protocol: one number that takes normal steps, and perhaps a regime."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.domains.joint import recurrent
from jaxsv.models.data import Day, dtype_of
from jaxsv.models.markov import LogVarianceModel


class State(NamedTuple):
    """The log-variance before any regressors, and the regime."""

    x: Scalar
    regime: Int[Array, ""]


# A uniform for the regime, standard normals for x and for the return, and `draw_errors`' result.
ScalarNoise = tuple[Scalar, Scalar, Scalar, Any]


class ScalarStateModel(LogVarianceModel[State, ScalarNoise]):
    """A model whose log-variance takes a normal step each day, with any mean and deviation.

    A subclass gives `parameters`, `first_law`, `move`, `log_observation` and `draw_observation`.
    One with regimes also gives `regime_count` and `transition`: the regime moves first, as a Markov
    chain that starts from its steady state. The Markov steps follow.
    """

    def first_law(self, params: Params, regime: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        """The mean and standard deviation of x[0], given s[0]."""
        raise NotImplementedError

    def move(
        self, params: Params, x: Scalar, regime: Int[Array, ""], day: Day
    ) -> tuple[Scalar, Scalar]:
        """The mean and standard deviation of x[t+1], given x[t], s[t+1] and day t."""
        raise NotImplementedError

    def first_regimes(self, params: Params) -> Float[Array, " K"]:
        """The probabilities of s[0]."""
        transition = self.transition(params)
        return steady_state(transition) if len(transition) > 1 else transition[0]

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> ScalarNoise:
        keys, dtype = jax.random.split(key, 4), dtype_of(params)
        shock, z = (jax.random.normal(key, shape, dtype) for key in keys[:2])
        uniform = jax.random.uniform(keys[2], shape, dtype)
        return uniform, shock, z, self.draw_errors(params, keys[3], shape)

    def first_state(self, params: Params, key: PRNGKeyArray) -> State:
        uniform, shock, *_ = self.draw_noise(params, key, ())
        regime = pick(self.first_regimes(params), uniform)
        mean, deviation = self.first_law(params, regime)
        return State(mean + deviation * shock, regime)

    def next_state(self, params: Params, state: State, day: Day, noise: ScalarNoise) -> State:
        uniform, shock, *_ = noise
        regime = pick(self.transition(params)[state.regime], uniform)
        mean, deviation = self.move(params, state.x, regime, day)
        return State(mean + deviation * shock, regime)

    def draw_return(self, params: Params, state: State, day: Day, noise: ScalarNoise) -> Scalar:
        return self.draw_observation(params, state.x + day.shift, day, *noise[2:])

    def log_density(self, params: Params, state: State, day: Day) -> Scalar:
        return self.log_observation(params, state.x + day.shift, day)

    def log_variance(self, params: Params, state: State, day: Day) -> Scalar:
        return state.x + day.shift

    def regime(self, state: State) -> Int[Array, ""]:
        return state.regime


def pick(probabilities: Float[Array, " K"], uniform: Scalar) -> Int[Array, ""]:
    """The category in which a number from [0, 1) falls. It is never one of probability zero."""
    *ends, total = itertools.accumulate(probabilities)
    return sum((uniform * total >= end for end in ends), jnp.zeros_like(uniform, jnp.int32))


def steady_state(transition: Float[Array, "K K"]) -> Float[Array, " K"]:
    """The probabilities that a transition matrix leaves unchanged, by the matrix-tree theorem.

    A regime that is left for good gets exactly zero: a long series could outweigh a rounding error.
    """
    moves = transition * ~np.eye(len(transition), dtype=bool)
    rates = jnp.diag(moves.sum(1)) - moves
    others = (np.delete(np.arange(len(moves)), k) for k in range(len(moves)))
    trees = jnp.stack([jnp.linalg.det(rates[np.ix_(at, at)]) for at in others])
    trees = jnp.where(recurrent(transition), jnp.maximum(trees, 0), 0)
    return trees / trees.sum()
