"""The skewed error laws."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.distributions.errors.symmetric import NU_PRIOR, log_t_peak
from jaxsv.distributions.priors import Distribution, correlation, norm
from jaxsv.domains.scalar import Domain, Interval, Positive
from jaxsv.numerics.normal_tail import log_normal_tail
from jaxsv.numerics.special import fast_log, log_normal


class Slant(Domain):
    """The skew-normal's shape, searched along its cube, which near 0 is the skewness.

    In the shape itself every likelihood has a flat inflection at 0, where a search would stop.
    """

    limit: float = 10.0

    @property
    def box(self) -> tuple[float, float]:
        edge = math.asinh((self.limit / 2) ** 3)
        return -edge, edge

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        z = z.reshape(self.shape)
        return jnp.where(z == 0, 0, 2 * jnp.cbrt(jnp.sinh(jnp.where(z == 0, 1, z))))

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        """A shape of 0 moves just off it, to where the gradient is more than rounding."""
        z = jnp.arcsinh((value.ravel() / 2) ** 3)
        return jnp.where(z == 0, float(jnp.finfo(z.dtype).eps) ** 0.75, z)


class SkewNormal(ErrorLaw):
    """Azzalini's skew-normal, 2 pdf(x) cdf(skew x), standardised."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"skew": Slant()}

    @property
    def start(self) -> dict[str, float]:
        return {"skew": -0.8}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        return {"skew": norm(scale=2)}

    def _moments(self, skew: Scalar) -> tuple[Scalar, Scalar]:
        """The mean and deviation of x."""
        mean = math.sqrt(2 / math.pi) * skew * jax.lax.rsqrt(1 + skew**2)
        return mean, jnp.sqrt(1 - mean**2)

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        mean, deviation = self._moments(params["skew"])
        x = mean + deviation * e
        return jnp.log(2 * deviation) + log_normal(x) + log_normal_tail(-params["skew"] * x)

    def kink(self, params: Params) -> Scalar:
        """Close to the mode. The density is smooth, so the point need not follow the shape."""
        skew = jax.lax.stop_gradient(params["skew"])
        mean, deviation = self._moments(skew)
        skewness = (2 - math.pi / 2) * (mean / deviation) ** 3
        return -(skewness + jnp.sign(skew) * jnp.exp(-2 * math.pi / jnp.abs(skew)) / deviation) / 2


class SkewT(ErrorLaw):
    """Hansen's skewed t: a t stretched by 1 - skew below its mode and by 1 + skew above it."""

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"nu": Positive(floor=2.0, search=(2.05, 1000.0)), "skew": Interval(margin=0.02)}

    @property
    def start(self) -> dict[str, float]:
        return {"nu": 10.0, "skew": 0.0}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        return {"nu": NU_PRIOR, "skew": correlation(4, 4)}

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
