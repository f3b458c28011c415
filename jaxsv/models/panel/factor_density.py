"""The density of y = B f + error, with the K factors integrated out, in time linear in N."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Scalar
from jaxsv.distributions.errors.symmetric import log_t_peak
from jaxsv.models.data import Day
from jaxsv.numerics.chi_square import chi_square
from jaxsv.numerics.matrices import Vector, log_diagonal, product, summed, whitener
from jaxsv.numerics.special import LOG_2PI, fast_exp, fast_log, log_add

ROUNDS = 4  # of reweighted least squares
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)

Factors = Float[Array, " K"]
LoadingMatrix = Float[Array, "N K"]


class Errors(NamedTuple):
    """The degrees of freedom and the jumps of each series' own error, where it has them."""

    nu: Any = None
    jump_prob: Any = None
    jump_mean: Any = None
    jump_sd: Any = None

    @property
    def mean(self) -> Any:
        """What the jumps add to the mean."""
        return 0.0 if self.jump_prob is None else self.jump_prob * self.jump_mean

    @property
    def variance(self) -> Any:
        """What they add to the variance."""
        if self.jump_prob is None:
            return 0.0
        return self.jump_prob * (self.jump_sd**2 + self.jump_mean**2) - self.mean**2

    def log_calm(self, r: Array, h: Array) -> tuple[Array, Array]:
        """The log-density of errors without a jump, and its slope over -r."""
        precision = fast_exp(-h)
        if (nu := self.nu) is None:
            return -(LOG_2PI + h + r**2 * precision) / 2, precision
        reach = 1 + r**2 * precision / (nu - 2)
        weight = precision * (nu + 1) / (nu - 2) / reach
        return log_t_peak(nu) - (h + (nu + 1) * fast_log(reach)) / 2, weight

    def log_density(self, r: Vector, h: Vector) -> tuple[Vector, Vector]:
        """The same with any jumps. A t plus a jump is a five-point mixture of normals."""
        calm, weight = self.log_calm(r, h)
        if self.jump_prob is None:
            return calm, weight
        scales: Any = [(1.0, 1.0)]
        if self.nu is not None:
            z = jnp.asarray(NODES, r.dtype)[:, None]
            inflations = (self.nu - 2) / chi_square(self.nu, z)
            scales = zip(inflations, WEIGHTS / WEIGHTS.sum(), strict=True)
        terms = [calm + jnp.log1p(-self.jump_prob)]
        for scale, share in scales:
            variance = scale * fast_exp(h) + self.jump_sd**2
            square = (r - self.jump_mean) ** 2 / variance
            log_chance = jnp.log(share * self.jump_prob)
            terms.append(log_chance - (LOG_2PI + fast_log(variance) + square) / 2)
        total = log_add(*terms)
        share = fast_exp(terms[0] - total)
        return total, share * weight + (1 - share) / (fast_exp(h) + self.jump_sd**2)


def _regression(B: LoadingMatrix, g: Factors, weights: Vector, y: Vector) -> tuple[Factors, Array]:
    """The mean of f given y, and the whitener of its precision."""
    k = len(g)
    outers = (B[:, :, None] * B[:, None]).reshape(len(B), k * k)
    W = whitener((weights @ outers).reshape(k, k) + np.eye(k, dtype=int) * fast_exp(-g))
    return product(W.T, W, (weights * y) @ B), W


def normal(B: LoadingMatrix, g: Factors, h: Vector, day: Day) -> Scalar:
    """Under normal errors."""
    weights = jnp.where(day.observed, fast_exp(-h), 0)
    f, W = _regression(B, g, weights, day.y)
    own = jnp.where(day.observed, LOG_2PI + h, 0) + weights * (day.y - B @ f) ** 2
    return log_diagonal(W) - (summed(own) + summed(g + f**2 * fast_exp(-g))) / 2


def estimated(
    B: LoadingMatrix, g: Factors, h: Vector, day: Day, errors: Errors, z: Factors
) -> Scalar:
    """The log weight of one draw of f, from a normal around its robust regression.

    That normal is close to the law of f, so the mean slope in h over the draws is near the score.
    """

    def reweigh(_: Any, state: Any) -> Any:
        weights = errors.log_density(day.y - B @ state[0], jax.lax.stop_gradient(h))[1]
        return regress(weights)

    def regress(weights: Vector) -> Any:
        weights = jnp.where(day.observed, jnp.minimum(weights, usual), 0)
        return _regression(B, jax.lax.stop_gradient(g), weights, day.y)

    usual = jax.lax.stop_gradient(fast_exp(-h))
    if errors.nu is not None:  # Fisher's information
        usual *= errors.nu * (errors.nu + 1) / ((errors.nu - 2) * (errors.nu + 3))
    centre, W = jax.lax.stop_gradient(jax.lax.fori_loop(0, ROUNDS, reweigh, regress(usual)))
    f = centre + product(W.T, z)
    own = jnp.where(day.observed, errors.log_density(day.y - B @ f, h)[0], 0)
    prior = summed(z**2 - g - f**2 * fast_exp(-g)) / 2
    return summed(own) + prior + log_diagonal(W)
