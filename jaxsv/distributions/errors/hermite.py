"""Gallant and Tauchen's (1996) expansion of a density in Hermite polynomials."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.domains.scalar import Domain, Real
from jaxsv.numerics.special import fast_log, log_normal

FLOOR = 0.05  # without it the log-density's slope would be unbounded at a root of the polynomial


class Hermite(ErrorLaw):
    """The error distribution of an auxiliary model in indirect inference.

    e is the standardised value of x, whose density is proportional to (P(x)^2 + FLOOR) N(x; 0, 1).
    P is 1 plus the orthonormal Hermite polynomials of degrees 3 to `degree`, with the coefficients
    `hermite`. Those of degrees 1 and 2 would only shift and scale x.

    The density may have several modes, which the defaults of `ErrorLaw` do not allow for. So only
    `log_density` may be used.
    """

    degree: int

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"hermite": Real(shape=(self.degree - 2,))}

    @property
    def traits(self) -> dict[str, str | Sequence[str]]:
        return {"hermite": ["skewness" if k % 2 else "" for k in range(3, self.degree + 1)]}

    def _polynomial_factor(self, coefficients: Array, x: Array) -> Array:
        """P(x)^2 + FLOOR."""
        before, now, total = x, x**2 - 1, jnp.ones_like(x)
        for k in range(3, self.degree + 1):
            before, now = now, x * now - (k - 1) * before
            total += coefficients[k - 3] / math.sqrt(math.factorial(k)) * now
        return total**2 + FLOOR

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        coefficients = params["hermite"]
        nodes, weights = (np.asarray(x, coefficients.dtype) for x in hermegauss(self.degree + 2))
        masses = weights / weights.sum() * self._polynomial_factor(coefficients, jnp.asarray(nodes))
        mean = masses @ nodes / masses.sum()
        sd = jnp.sqrt(masses @ (nodes - mean) ** 2 / masses.sum())
        x = mean + sd * e
        return (
            fast_log(self._polynomial_factor(coefficients, x))
            + log_normal(x)
            + jnp.log(sd / masses.sum())
        )
