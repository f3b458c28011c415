"""The symmetric error laws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.distributions.errors.convolution import scale_rule
from jaxsv.distributions.errors.noisy import Blur, Scaled, ScaleMixture
from jaxsv.distributions.priors import Distribution, gamma, lognorm
from jaxsv.domains.scalar import Domain, Positive
from jaxsv.numerics.special import chi_cumulants, fast_exp, fast_log, log_chi_mgf, log_normal
from jaxsv.numerics.splitmix import chisquares

NU_PRIOR = gamma(1, loc=2, scale=10)  # of the degrees of freedom of every t


class Normal(ErrorLaw):
    """The standard normal."""

    @property
    def symmetric(self) -> bool:
        return True

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        return log_normal(e)

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        return z

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        return e

    def blur(self, params: Params, x: Scalar, spread: Scalar) -> Blur:
        return Scaled(x, spread, 1.0)


def log_t_peak(nu: Array) -> Array:
    """The log-density at 0 of a t with unit variance."""
    return gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(jnp.pi * (nu - 2))


class StudentT(ErrorLaw):
    """Student's t with unit variance: e = z / sqrt(chi2(nu) / (nu - 2))."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"nu": Positive(floor=2.0, search=(2.01, 1000.0))}

    @property
    def start(self) -> dict[str, float]:
        return {"nu": 10.0}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        return {"nu": NU_PRIOR}

    @property
    def symmetric(self) -> bool:
        return True

    def tail_index(self, params: Params) -> Scalar:
        return params["nu"]

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        nu = params["nu"]
        return log_t_peak(nu) - (nu + 1) / 2 * fast_log(1 + e**2 * (1 / (nu - 2)))

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        return chisquares(key, (params["nu"], params["nu"] + 1), shape)

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        return z * jnp.sqrt((params["nu"] - 2) / noise[0])

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        return e * jnp.sqrt(noise[1] / (params["nu"] - 2 + e**2))

    def normal_score(self, params: Params, e: Scalar) -> None:
        return None

    def normal_cumulants(self, params: Params, e: Scalar) -> tuple[Scalar, ...] | None:
        """z is e / sqrt(nu - 2 + e^2) times a chi variable with nu + 1 degrees of freedom."""
        if type(self).log_tilt is not StudentT.log_tilt:  # a subclass has another coupling
            return None
        factor = e * jax.lax.rsqrt(params["nu"] - 2 + e**2)
        return tuple(k * factor**n for n, k in enumerate(chi_cumulants(params["nu"] + 1), 1))

    def log_tilt(self, params: Params, e: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """The non-central t, whose integral over the chi variable is that law's MGF."""
        nu = params["nu"]
        spread = (nu - 2) * variance + e**2
        narrowed = nu / 2 * jnp.log(variance) - (nu + 1) / 2 * jnp.log(spread / (nu - 2 + e**2))
        pull = e * jax.lax.rsqrt(spread * variance) * mean
        return narrowed - mean**2 * (0.5 / variance) + log_chi_mgf(nu + 1, pull)

    def blur(self, params: Params, x: Scalar, spread: Scalar) -> Blur:
        scales, weights, log_prior = scale_rule(params["nu"], x, spread)
        return ScaleMixture(Scaled(x, spread, scales), weights, log_prior)


class GED(ErrorLaw):
    """The generalised error law, p(e) ~ exp(-|e / scale|^nu): Laplace's at 1, the normal at 2."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"nu": Positive(search=(0.5, 6.0))}

    @property
    def start(self) -> dict[str, float]:
        return {"nu": 1.7}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        return {"nu": lognorm(0.4, scale=2)}

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def cusped(self) -> bool:
        return True

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        nu = params["nu"]
        log_gamma = gammaln(1 / nu)
        log_scale = (log_gamma - gammaln(3 / nu)) / 2
        # On the cusp, where derivatives in e may be infinite, they are all taken as zero.
        cusp = jnp.abs(e) < jnp.finfo(jnp.result_type(e)).eps
        power = fast_exp(nu * (fast_log(jnp.where(cusp, 1, jnp.abs(e))) - log_scale))
        return jnp.log(nu) - math.log(2) - log_scale - log_gamma - jnp.where(cusp, 0, power)
