"""The law of a return, net of its known mean, given the log-variance h.

u = premium term + exp(h / 2) e + noise + jump
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.numerics.domains import Domain, Real
from jaxsv.numerics.laws import ErrorLaw, Params, Scalar
from jaxsv.numerics.spec import Spec

IN_MEAN = {"volatility": 0.5, "variance": 1.0}  # the premium multiplies exp(this * h)


class ReturnLaw(Spec):
    """An error law, scaled by the volatility, and the terms that are added to it."""

    errors: ErrorLaw
    in_mean: str | None = None
    noise: bool = False
    jumps: bool = False

    @property
    def parameters(self) -> dict[str, Domain]:
        """Those of the error law, then those of the added terms."""
        domains = dict(self.errors.parameters)
        if self.in_mean:
            domains["premium"] = Real(units=0 if self.in_mean == "volatility" else -1)
        return domains

    def start(self, scale: Scalar) -> dict[str, Any]:
        """Where a fit starts them, for returns of this typical size."""
        return self.errors.start | {"premium": 0.0}

    def mean(self, params: Params, h: Scalar, variance: Any = 0.0) -> Scalar:
        """E[u], for a normal log-variance with the mean `h`."""
        return self._premium(params, h, variance)

    def _premium(self, params: Params, h: Scalar, variance: Any = 0.0) -> Scalar:
        if not self.in_mean:
            return jnp.zeros_like(h)
        power = IN_MEAN[self.in_mean]
        return params["premium"] * jnp.exp(power * h + power**2 * variance / 2)

    def _error(self, params: Params, h: Scalar, u: Scalar) -> Scalar:
        return (u - self._premium(params, h) if self.in_mean else u) * jnp.exp(-h / 2)

    def log_density(self, params: Params, h: Scalar, u: Scalar) -> Scalar:
        """log p(u | h)."""
        return self.errors.log_density(params, self._error(params, h, u)) - h / 2

    def log_tilt(
        self, params: Params, h: Scalar, u: Scalar, mean: Scalar, variance: Scalar
    ) -> Scalar:
        """The change in log p(u | h) when the normal z behind e is N(mean, variance)."""
        return self.errors.log_tilt(params, self._error(params, h, u), mean, variance)

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Random numbers, besides z, for `from_normal` and, independently, for `to_normal`."""
        return self.errors.draw_noise(params, key, shape)

    def from_normal(self, params: Params, h: Scalar, z: Scalar, noise: Any) -> Scalar:
        """A draw of u given h and z."""
        return self._premium(params, h) + jnp.exp(h / 2) * self.errors.from_normal(params, z, noise)

    def to_normal(self, params: Params, h: Scalar, u: Scalar, noise: Any) -> Scalar:
        """A draw of z given h and u."""
        return self.errors.to_normal(params, self._error(params, h, u), noise)

    def normal_score(self, params: Params, h: Scalar, u: Scalar) -> Scalar | None:
        """z, where h and u fix it."""
        return self.errors.normal_score(params, self._error(params, h, u))
