"""Laws of the return's error e, each with mean 0 and variance 1.

Leverage acts through a standard normal z behind e, which is correlated with the volatility shock.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.numerics.domains import Domain, Positive
from jaxsv.numerics.spec import Spec
from jaxsv.numerics.special import fast_log, log_chi_mgf, log_normal

Params = dict[str, Array]
Scalar = Float[Array, ""]


class ErrorLaw(Spec):
    """A law with mean 0 and variance 1."""

    @property
    def parameters(self) -> dict[str, Domain]:
        """The law's own parameters."""
        return {}

    @property
    def start(self) -> dict[str, float]:
        """Where a fit starts them."""
        return {}

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        """log p(e)."""
        raise NotImplementedError

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Random numbers, besides z, for `from_normal` and `to_normal`. None if z alone fixes e."""
        return None

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        """A draw of e given z."""
        raise NotImplementedError

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        """A draw of z given e."""
        raise NotImplementedError

    def normal_score(self, params: Params, e: Scalar) -> Scalar | None:
        """z, where it is a function of e."""
        return self.to_normal(params, e, None)

    def log_tilt(self, params: Params, e: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """The change in log p(e) when z is N(mean, variance) rather than standard normal."""
        z = self.to_normal(params, e, None)
        return log_normal(z, mean, variance) - log_normal(z)


class Normal(ErrorLaw):
    """The standard normal."""

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        return log_normal(e)

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        return z

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        return e


class StudentT(ErrorLaw):
    """Student's t with unit variance: e = z / sqrt(chi2(nu) / (nu - 2))."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"nu": Positive(floor=2.0, search=(2.01, 1000.0))}

    @property
    def start(self) -> dict[str, float]:
        return {"nu": 10.0}

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        nu = params["nu"]
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(jnp.pi * (nu - 2))
        return constant - (nu + 1) / 2 * fast_log(1 + e**2 * (1 / (nu - 2)))

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        prior, posterior = jax.random.split(key)
        nu = params["nu"]
        return (
            jax.random.chisquare(prior, nu, shape, nu.dtype),
            jax.random.chisquare(posterior, nu + 1, shape, nu.dtype),
        )

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        return z * jnp.sqrt((params["nu"] - 2) / noise[0])

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        return e * jnp.sqrt(noise[1] / (params["nu"] - 2 + e**2))

    def normal_score(self, params: Params, e: Scalar) -> None:
        return None

    def log_tilt(self, params: Params, e: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """The non-central t, whose integral over the chi variable is that law's MGF."""
        nu = params["nu"]
        spread = (nu - 2) * variance + e**2
        narrowed = nu / 2 * jnp.log(variance) - (nu + 1) / 2 * jnp.log(spread / (nu - 2 + e**2))
        pull = e * jax.lax.rsqrt(spread * variance) * mean
        return narrowed - mean**2 * (0.5 / variance) + log_chi_mgf(nu + 1, pull)


LAWS: dict[str, ErrorLaw] = {"normal": Normal(), "t": StudentT()}
