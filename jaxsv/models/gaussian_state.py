"""The Gaussian-state protocol: linear Gaussian dynamics, seen through a small signal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.models.data import Day
from jaxsv.models.markov import Model
from jaxsv.numerics.laws import Params, Scalar
from jaxsv.numerics.small import dot, mul


class Dynamics(NamedTuple):
    """A state a[t] of m numbers, moved by r standard normal shocks eta[t].

        a[0]   = first_root @ N(0, I)
        a[t+1] = transition @ a[t] + impact @ eta[t]
        h[t]   = level + loading @ a[t]
        w[t]   = leverage @ eta[t]

    The signal is h[t], or (h[t], w[t]) with leverage. `leverage` holds the correlations of the
    shocks with the standard normal z[t] behind the return, so z[t] given w[t] is
    N(w[t], 1 - leverage @ leverage).
    """

    level: Scalar
    transition: Float[Array, "m m"]
    impact: Float[Array, "m r"]
    first_root: Float[Array, "m m"]
    loading: Float[Array, " m"]
    leverage: Float[Array, " r"] | None = None

    @classmethod
    def ar1(cls, mu: Scalar, phi: Scalar, sigma: Scalar, rho: Scalar | None = None) -> "Dynamics":
        """h[t+1] = mu + phi (h[t] - mu) + sigma eta[t], started from its stationary law."""
        one = jnp.ones((1, 1), jnp.result_type(phi))
        deviation = sigma / jnp.sqrt((1 - phi) * (1 + phi))
        leverage = None if rho is None else rho * one[0]
        return cls(mu, phi * one, sigma * one, deviation * one, one[0], leverage)

    @property
    def step_matrix(self) -> Float[Array, "m m+r"]:
        """The map from (a[t], eta[t]) to a[t+1]."""
        return jnp.concatenate([self.transition, self.impact], axis=1)

    @property
    def signal_matrix(self) -> Float[Array, "k m+r"]:
        """The map from (a[t], eta[t]) to the signal, less its level."""
        m, r = self.impact.shape
        rows = [jnp.pad(self.loading, (0, r))]
        if self.leverage is not None:
            rows.append(jnp.pad(self.leverage, (m, 0)))
        return jnp.stack(rows)


class GaussianStateModel(Model):
    """A model whose log-variance is linear in a Gaussian state.

    A subclass gives `parameters`, `starts`, `dynamics`, `log_observation` and `draw_observation`.
    One with leverage also gives `log_coupling` and `draw_normal`. The Markov steps follow.
    """

    def dynamics(self, params: Params) -> Dynamics:
        """The law of the state."""
        raise NotImplementedError

    def log_observation(self, params: Params, h: Scalar, day: Day) -> Scalar:
        """log p(y[t] | h[t])."""
        raise NotImplementedError

    def draw_errors(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Any random numbers, besides z, that `draw_observation` and `draw_normal` need."""
        return None

    def draw_observation(
        self, params: Params, h: Scalar, day: Day, z: Scalar, errors: Any
    ) -> Scalar:
        """y[t] given h[t] and the standard normal z[t] behind it."""
        raise NotImplementedError

    def log_coupling(self, params: Params, h: Scalar, w: Scalar, day: Day) -> Scalar:
        """log p(y[t] | h[t], w[t]) - log p(y[t] | h[t])."""
        raise NotImplementedError

    def draw_normal(self, params: Params, h: Scalar, day: Day, errors: Any) -> Scalar:
        """A draw of z[t] given h[t] and y[t]."""
        raise NotImplementedError

    def normal_score(self, params: Params, h: Scalar, day: Day) -> Scalar | None:
        """z[t], where h[t] and y[t] fix it. Quadrature is several times faster with it."""
        return None

    def log_signal(self, params: Params, day: Day, h: Scalar, w: Scalar | None = None) -> Scalar:
        """log p(y[t] | signal), and zero on a missing day."""
        value = self.log_observation(params, h, day)
        if w is not None:
            value += self.log_coupling(params, h, w, day)
        return jnp.where(day.observed, value, 0)

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        impact = self.dynamics(params).impact
        keys = jax.random.split(key, 3)
        shock = jax.random.normal(keys[0], (*shape, impact.shape[1]), impact.dtype)
        z = jax.random.normal(keys[1], shape, impact.dtype)
        return shock, z, self.draw_errors(params, keys[2], shape)

    def first_state(self, params: Params, key: PRNGKeyArray) -> Float[Array, " m"]:
        root = self.dynamics(params).first_root
        return mul(root, jax.random.normal(key, root.shape[1:], root.dtype))

    def next_state(self, params: Params, state: Array, day: Day, noise: Any) -> Float[Array, " m"]:
        dynamics = self.dynamics(params)
        shock, _, errors = noise
        if (rho := dynamics.leverage) is not None:
            # eta given z is N(rho z, I - rho rho'), whose square root is I - shrink rho rho'.
            z = self.draw_normal(params, self.log_variance(params, state, day), day, errors)
            shrink = 1 / (1 + jnp.sqrt(1 - dot(rho, rho)))
            shock += rho * jnp.where(day.observed, z - shrink * dot(rho, shock), 0)
        return mul(dynamics.transition, state) + mul(dynamics.impact, shock)

    def draw_return(self, params: Params, state: Array, day: Day, noise: Any) -> Scalar:
        _, z, errors = noise
        return self.draw_observation(params, self.log_variance(params, state, day), day, z, errors)

    def log_density(self, params: Params, state: Array, day: Day) -> Scalar:
        return self.log_observation(params, self.log_variance(params, state, day), day)

    def log_variance(self, params: Params, state: Array, day: Day) -> Scalar:
        dynamics = self.dynamics(params)
        return dynamics.level + dot(dynamics.loading, state)


class Outline(NamedTuple):
    """The dimensions of a model's state, shocks and signal."""

    state: int
    shocks: int
    signal: int


@functools.lru_cache(maxsize=256)
def outline(model: GaussianStateModel) -> Outline:
    """The dimensions, found without computing anything."""
    params = {
        name: jax.ShapeDtypeStruct(domain.shape, jnp.float32)
        for name, domain in model.parameters.items()
    }
    dynamics = jax.eval_shape(model.dynamics, params)
    m, r = dynamics.impact.shape
    return Outline(m, r, 1 if dynamics.leverage is None else 2)
