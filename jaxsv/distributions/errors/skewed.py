"""The skewed error distributions: Azzalini's skew-normal and Hansen's skewed t."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.distributions.errors.symmetric import NU_PRIOR, log_t_peak
from jaxsv.distributions.priors import correlation, norm
from jaxsv.domains.scalar import Domain, Interval, Positive
from jaxsv.numerics.normal_tail import log_normal_tail
from jaxsv.numerics.special import fast_log, log_normal


class SkewNormalShape(Domain):
    """The domain of the skew-normal's shape, whose coordinate is asinh((skew / 2)^3).

    As a function of the shape itself, every likelihood has a flat inflection at 0, where an
    optimiser would stop. Near 0 the cube is proportional to the skewness, and the likelihood has a
    slope in it.
    """

    limit: float = 10.0  # the largest absolute shape that a fit searches

    @property
    def box(self) -> tuple[float, float]:
        edge = math.asinh((self.limit / 2) ** 3)
        return -edge, edge

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        z = z.reshape(self.shape)
        return jnp.where(z == 0, 0, 2 * jnp.cbrt(jnp.sinh(jnp.where(z == 0, 1, z))))

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        """A shape of exactly 0 is moved slightly, to where the gradient exceeds rounding error."""
        z = jnp.arcsinh((value.ravel() / 2) ** 3)
        return jnp.where(z == 0, float(jnp.finfo(z.dtype).eps) ** 0.75, z)


class SkewNormal(ErrorLaw):
    """The skew-normal distribution of Azzalini (1985), standardised.

    x has the density 2 pdf(x) cdf(skew x), in terms of the standard normal, and e = (x - E x) /
    sd(x).
    """

    parameters = {"skew": SkewNormalShape()}
    start = {"skew": -0.8}
    default_priors = {"skew": norm(scale=2)}

    def _moments(self, skew: Scalar) -> tuple[Scalar, Scalar]:
        """The mean and standard deviation of x."""
        mean = math.sqrt(2 / math.pi) * skew * jax.lax.rsqrt(1 + skew**2)
        return mean, jnp.sqrt(1 - mean**2)

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        mean, sd = self._moments(params["skew"])
        x = mean + sd * e
        return jnp.log(2 * sd) + log_normal(x) + log_normal_tail(-params["skew"] * x)

    def kink(self, params: Params) -> Scalar:
        """An approximation to the mode. The density is smooth, so it needs no derivative."""
        skew = jax.lax.stop_gradient(params["skew"])
        mean, sd = self._moments(skew)
        skewness = (2 - math.pi / 2) * (mean / sd) ** 3
        return -(skewness + jnp.sign(skew) * jnp.exp(-2 * math.pi / jnp.abs(skew)) / sd) / 2


class SkewT(ErrorLaw):
    """The skewed t distribution of Hansen (1994), with `nu` > 2 and `skew` in (-1, 1).

        p(e) = b c (1 + ((b e + a) / s)^2 / (nu - 2))^(-(nu + 1) / 2)

    The scale s is 1 - skew below the mode -a / b, and 1 + skew above it. The constants a and b make
    the mean 0 and the variance 1, and c is the density at 0 of a t with unit variance.
    """

    parameters = {"nu": Positive(floor=2.0, search=(2.05, 1000.0)), "skew": Interval(margin=0.02)}
    start = {"nu": 10.0, "skew": 0.0}
    default_priors = {"nu": NU_PRIOR, "skew": correlation(4, 4)}

    def tail_index(self, params: Params) -> Scalar:
        return params["nu"]

    def _constants(self, params: Params) -> tuple[Scalar, Scalar, Scalar]:
        """Hansen's a, b and log c."""
        nu, skew = params["nu"], params["skew"]
        log_c = log_t_peak(nu)
        a = 4 * skew * jnp.exp(log_c) * (nu - 2) / (nu - 1)
        return a, jnp.sqrt(1 + 3 * skew**2 - a**2), log_c

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        (a, b, log_c), nu, skew = self._constants(params), params["nu"], params["skew"]
        x = b * e + a
        sharpness = jnp.where(x < 0, (1 - skew) ** -2 / (nu - 2), (1 + skew) ** -2 / (nu - 2))
        return jnp.log(b) + log_c - (nu + 1) / 2 * fast_log(1 + x**2 * sharpness)

    def kink(self, params: Params) -> Scalar:
        a, b, _ = self._constants(params)
        return -a / b
