"""Linear Gaussian dynamics of a log-variance, and the usual ways to make them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Scalar
from jaxsv.numerics.autoregression import stationary_root
from jaxsv.numerics.small import mul


class Dynamics(NamedTuple):
    """A state a[t] of m numbers, moved by r standard normal shocks eta[t].

        a[0]   = first_root @ N(0, I)
        a[t+1] = transition @ a[t] + impact @ eta[t]
        h[t]   = level + loading @ a[t]  (+ lead @ eta[t])
        w[t]   = leverage @ eta[t]

    The signal is h[t], or (h[t], w[t]) with leverage. `leverage` holds the correlations of the
    shocks with the standard normal z[t] behind the return, so z[t] given w[t] is
    N(w[t], 1 - leverage @ leverage). Only `same_day` sets `lead`.
    """

    level: Scalar
    transition: Float[Array, "m m"]
    impact: Float[Array, "m r"]
    first_root: Float[Array, "m m"]
    loading: Float[Array, " m"]
    leverage: Float[Array, " r"] | None = None
    lead: Float[Array, " r"] | None = None

    @classmethod
    def factors(cls, mu: Scalar, phi: Array, sigma: Array, rho: Array | None = None) -> "Dynamics":
        """h - mu is a sum of independent stationary AR(1) factors, or one if these are scalars."""
        phi, sigma = jnp.atleast_1d(phi, sigma)
        unit = jnp.eye(len(phi), dtype=phi.dtype)
        first = sigma / jnp.sqrt((1 - phi) * (1 + phi))
        return cls(mu, phi * unit, sigma * unit, first * unit, jnp.ones_like(phi), _vector(rho))

    @classmethod
    def autoregression(
        cls, mu: Scalar, phi: Float[Array, " p"], sigma: Scalar, rho: Scalar | None = None
    ) -> "Dynamics":
        """h - mu is a stationary AR(p). The state is its last p values."""
        unit = jnp.eye(len(phi), dtype=phi.dtype)
        transition, first = jnp.vstack([phi, unit[:-1]]), sigma * stationary_root(phi)
        return cls(mu, transition, sigma * unit[:, :1], first, unit[0], _vector(rho))

    @classmethod
    def random_walk(cls, h0: Scalar, sigma: Scalar, rho: Scalar | None = None) -> "Dynamics":
        """h[t+1] = h[t] + sigma eta[t], from h0."""
        one = jnp.ones((1, 1), jnp.result_type(sigma))
        known: Any = np.zeros((1, 1), one.dtype)
        return cls(h0, one, sigma * one, known, one[0], _vector(rho))

    def same_day(self) -> "Dynamics":
        """The same process, with each return tied to the shock that formed its own h.

        The state of day t is then that of the day before, and eta[t] completes it.
        """
        return self._replace(
            loading=mul(self.transition.T, self.loading), lead=mul(self.impact.T, self.loading)
        )

    @property
    def step_matrix(self) -> Float[Array, "m m+r"]:
        """The map from (a[t], eta[t]) to a[t+1]."""
        return jnp.concatenate([self.transition, self.impact], axis=1)

    @property
    def signal_matrix(self) -> Float[Array, "k m+r"]:
        """The map from (a[t], eta[t]) to the signal, less its level."""
        m, r = self.impact.shape
        lead = jnp.zeros(r, self.impact.dtype) if self.lead is None else self.lead
        rows = [jnp.concatenate([self.loading, lead])]
        if self.leverage is not None:
            rows.append(jnp.pad(self.leverage, (m, 0)))
        return jnp.stack(rows)

    def covariances(
        self, last: int, settled: Float[Array, "m m"] | None = None
    ) -> tuple[Array, Array | None]:
        """Those of h[t] with h[t-k] and, under leverage, with z[t-k], for k from 0 to `last`.

        `settled` is the state's stationary covariance, if that of a[0] is not.
        """
        _, rows = jax.lax.scan(
            lambda row, _: (row @ self.transition, row), self.loading, length=last + 1
        )
        lead = jnp.zeros_like(self.impact[0]) if self.lead is None else self.lead
        responses = jnp.vstack([lead, rows[:-1] @ self.impact])
        settled = self.first_root @ self.first_root.T if settled is None else settled
        c = rows @ (settled @ self.loading) + responses @ lead
        return c, None if self.leverage is None else responses @ self.leverage

    @property
    def known_start(self) -> bool:
        """Whether a[0] is zero whatever the parameters: `first_root` is then a NumPy zero."""
        return isinstance(self.first_root, np.ndarray) and not self.first_root.any()


def _vector(rho: Array | None) -> Array | None:
    return None if rho is None else jnp.atleast_1d(rho)
