"""Gallant and Tauchen's expansion of a density in Hermite polynomials."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.domains.scalar import Domain, Real
from jaxsv.numerics.special import fast_log, log_normal

FLOOR = 0.05  # without it the score would be unbounded at a root of the polynomial


class Hermite(ErrorLaw):
    """The standardised law of x, whose density is proportional to (P(x)^2 + FLOOR) N(x; 0, 1).

    P is 1 plus `hermite` times the orthonormal polynomials from the third on. The first two would
    only shift and scale x. The density may have several peaks, so it serves only to be evaluated.
    """

    degree: int

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"hermite": Real(shape=(self.degree - 2,))}

    @property
    def traits(self) -> dict[str, list[str]]:
        return {"hermite": ["skewness" if k % 2 else "" for k in range(3, self.degree + 1)]}

    def _height(self, coefficients: Array, x: Array) -> Array:
        before, now, total = x, x**2 - 1, jnp.ones_like(x)
        for k in range(3, self.degree + 1):
            before, now = now, x * now - (k - 1) * before
            total += coefficients[k - 3] / math.sqrt(math.factorial(k)) * now
        return total**2 + FLOOR

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        coefficients = params["hermite"]
        nodes, weights = (np.asarray(x, coefficients.dtype) for x in hermegauss(self.degree + 2))
        masses = weights / weights.sum() * self._height(coefficients, jnp.asarray(nodes))
        mean = masses @ nodes / masses.sum()
        deviation = jnp.sqrt(masses @ (nodes - mean) ** 2 / masses.sum())
        x = mean + deviation * e
        return (
            fast_log(self._height(coefficients, x))
            + log_normal(x)
            + jnp.log(deviation / masses.sum())
        )
