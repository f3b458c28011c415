"""The Gaussian-state protocol: linear Gaussian dynamics, seen through a small signal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.models import gaussian_theory
from jaxsv.models.data import Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.markov import LogVarianceModel
from jaxsv.models.theory import Stationary
from jaxsv.numerics.small import dot, mul

# The state's shocks eta, the return's standard normal z, and the result of `draw_errors`.
GaussianNoise = tuple[Float[Array, " r"], Scalar, Any]


class GaussianStateModel(LogVarianceModel[Array, GaussianNoise]):
    """A model whose log-variance is linear in a Gaussian state.

    A subclass gives `parameters`, `dynamics`, `log_observation` and `draw_observation`. One with
    leverage also gives `log_coupling` and `draw_normal`. The Markov steps follow. Their state is
    a[t], or (a[t], eta[t]) where the dynamics have a `lead`.
    """

    def dynamics(self, params: Params) -> Dynamics:
        """The law of the state."""
        raise NotImplementedError

    @property
    def regular(self) -> bool:
        """Whether a quadratic at the mode describes the posterior: not with cusps or mixtures."""
        return True

    @property
    def scaled_law(self) -> ErrorLaw | None:
        """The law of e, if `day.y` is exp(h / 2) e and nothing more. Some samplers need it."""
        return None

    def log_coupling(self, params: Params, h: Scalar, w: Scalar, day: Day) -> Scalar:
        """log p(y[t] | h[t], w[t]) - log p(y[t] | h[t])."""
        raise NotImplementedError

    def draw_normal(self, params: Params, h: Scalar, day: Day, errors: Any) -> Scalar:
        """A draw of z[t] given h[t] and y[t]."""
        raise NotImplementedError

    def normal_score(self, params: Params, h: Scalar, day: Day) -> Scalar | None:
        """z[t], where h[t] and y[t] fix it. Quadrature is several times faster with it."""
        return None

    def normal_cumulants(self, params: Params, h: Scalar, day: Day) -> tuple[Scalar, ...] | None:
        """The first five cumulants of z[t] given h[t] and y[t], where it is nearly normal.

        Quadrature is then nearly as fast as with a `normal_score`. It measures the error of that
        shortcut, and uses `log_coupling` instead if the error is too large.
        """
        return None

    def log_signal(self, params: Params, day: Day, h: Scalar, w: Scalar | None = None) -> Scalar:
        """log p(y[t] | signal), and zero on a missing day."""
        value = self.log_observation(params, h, day)
        if w is not None:
            value += self.log_coupling(params, h, w, day)
        return jnp.where(day.observed, value, 0)

    def draw_noise(
        self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]
    ) -> GaussianNoise:
        impact = self.dynamics(params).impact
        keys = jax.random.split(key, 3)
        shock = jax.random.normal(keys[0], (*shape, impact.shape[1]), impact.dtype)
        z = jax.random.normal(keys[1], shape, impact.dtype)
        return shock, z, self.draw_errors(params, keys[2], shape)

    def first_state(self, params: Params, key: PRNGKeyArray) -> Float[Array, " n"]:
        dynamics = self.dynamics(params)
        (m, r), root = dynamics.impact.shape, dynamics.first_root
        normals = jax.random.normal(key, (m if dynamics.lead is None else m + r,), root.dtype)
        return jnp.concatenate([mul(root, normals[:m]), normals[m:]])

    def next_state(
        self, params: Params, state: Array, day: Day, noise: GaussianNoise
    ) -> Float[Array, " n"]:
        dynamics = self.dynamics(params)
        shock, _, errors = noise
        if dynamics.lead is not None:
            return jnp.concatenate([mul(dynamics.step_matrix, state), shock])
        if (rho := dynamics.leverage) is not None:
            # eta given z is N(rho z, I - rho rho'), whose square root is I - shrink rho rho'.
            z = self.draw_normal(params, self.log_variance(params, state, day), day, errors)
            shrink = 1 / (1 + jnp.sqrt(1 - dot(rho, rho)))
            shock += rho * jnp.where(day.observed, z - shrink * dot(rho, shock), 0)
        return mul(dynamics.transition, state) + mul(dynamics.impact, shock)

    def draw_return(self, params: Params, state: Array, day: Day, noise: GaussianNoise) -> Scalar:
        _, z, errors = noise
        h, *known = self._known_signal(params, state, day)
        if known and (rho := self.dynamics(params).leverage) is not None:
            z = known[0] + jnp.sqrt(1 - dot(rho, rho)) * z
        return self.draw_observation(params, h, day, z, errors)

    def log_density(self, params: Params, state: Array, day: Day) -> Scalar:
        h, *known = self._known_signal(params, state, day)
        value = self.log_observation(params, h, day)
        return value + self.log_coupling(params, h, known[0], day) if known else value

    def log_variance(self, params: Params, state: Array, day: Day) -> Scalar:
        return self._known_signal(params, state, day)[0]

    @property
    def sees_only_h(self) -> bool:
        return not outline(self).same_day

    def variances_ahead(
        self, params: Params, state: Array, shifts: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        return gaussian_theory.variances_ahead(self.dynamics(params), state, shifts)

    def has_volatility_moment(self, params: Params, power: Scalar) -> Scalar:
        settled = gaussian_theory.settled(self.dynamics(params))
        return jnp.isfinite(settled).all().astype(power.dtype)

    def shock_memory(self, params: Params, lags: int) -> Float[Array, " lags+1"]:
        dynamics = self.dynamics(params)
        c, _ = dynamics.covariances(lags, gaussian_theory.settled(dynamics))
        return c / c[0]

    def stationary_moments(self, params: Params, lags: int) -> Stationary:
        split = self.return_split(params)
        return gaussian_theory.stationary(self.dynamics(params), split and split.law, params, lags)

    def _known_signal(self, params: Params, state: Array, day: Day) -> list[Scalar]:
        """As much of the signal as a Markov state fixes."""
        dynamics = self.dynamics(params)
        rows = [dynamics.loading] if dynamics.lead is None else list(dynamics.signal_matrix)
        h, *others = (dot(row, state) for row in rows)
        return [dynamics.level + day.shift + h, *others]


class Outline(NamedTuple):
    """The sizes of a model's state, shocks and signal; whether it has a lead, and a known a[0]."""

    state: int
    shocks: int
    signal: int
    same_day: bool
    known_start: bool


@functools.lru_cache(maxsize=256)
def outline(model: GaussianStateModel) -> Outline:
    """The dimensions, found without computing anything."""
    params = {
        name: jax.ShapeDtypeStruct(domain.shape, jnp.float32)
        for name, domain in model.parameters.items()
    }
    found = []

    def look(params: Params) -> None:
        dynamics = model.dynamics(params)
        (m, r), signal = dynamics.impact.shape, 1 if dynamics.leverage is None else 2
        found.append(Outline(m, r, signal, dynamics.lead is not None, dynamics.known_start))

    jax.eval_shape(look, params)
    return found[0]
