"""The Gaussian-state protocol for a panel: a linear Gaussian state behind k log-variances."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.panel.base import Noise, PanelModel, Spread, normals

Signal = Float[Array, " k"]


class VectorDynamics(NamedTuple):
    """A state a[t] of m numbers, moved by m standard normal shocks eta[t].

    a[0]   = first_root @ N(0, I)
    a[t+1] = transition @ a[t] + impact @ eta[t]
    h[t]   = level + loading @ a[t]
    """

    level: Signal
    transition: Float[Array, "m m"]
    impact: Float[Array, "m m"]
    first_root: Float[Array, "m m"]
    loading: Float[Array, "k m"]

    @property
    def step_matrix(self) -> Float[Array, "m 2*m"]:
        """The map from (a[t], eta[t]) to a[t+1]."""
        return jnp.concatenate([self.transition, self.impact], axis=1)

    @property
    def signal_matrix(self) -> Float[Array, "k 2*m"]:
        """The map from (a[t], eta[t]) to h[t], less its level."""
        return jnp.pad(self.loading, ((0, 0), (0, len(self.transition))))


class GaussianPanel(PanelModel[Array]):
    """A subclass gives `dynamics`, and the returns' law given h. The Markov state is a[t]."""

    @property
    def state_size(self) -> int:
        """m."""
        raise NotImplementedError

    @property
    def signal_size(self) -> int:
        """k."""
        raise NotImplementedError

    @property
    def scales_errors(self) -> bool:
        """Whether y[t] is its mean plus exp(h[t] / 2) * e[t], for a normal or multivariate t e."""
        return False

    def error_correlation(self, params: Params) -> Float[Array, "N N"]:
        """That of e, if it `scales_errors`."""
        raise NotImplementedError

    def dynamics(self, params: Params) -> VectorDynamics:
        """The law of the state."""
        raise NotImplementedError

    def log_signal(self, params: Params, day: Day, h: Signal, noise: Array | None = None) -> Scalar:
        """log p(observed y[t] | h[t]), or the log of an unbiased estimate of it."""
        raise NotImplementedError

    def signal_spread(self, params: Params, h: Signal) -> Spread:
        """The covariance of y[t] given h[t]."""
        raise NotImplementedError

    def signal(self, params: Params, state: Float[Array, " m"]) -> Signal:
        """h[t]."""
        dynamics = self.dynamics(params)
        return dynamics.level + dynamics.loading @ state

    def spread(self, params: Params, state: Array) -> Spread:
        return self.signal_spread(params, self.signal(params, state))

    def log_density(self, params: Params, state: Array, day: Day) -> Scalar:
        return self.log_signal(params, day, self.signal(params, state))

    def first_state(self, params: Params, key: PRNGKeyArray) -> Float[Array, " m"]:
        return self.dynamics(params).first_root @ normals(params, key, (self.state_size,))

    def next_state(self, params: Params, state: Array, day: Day, noise: Noise) -> Array:
        dynamics = self.dynamics(params)
        return dynamics.transition @ state + dynamics.impact @ noise.step
