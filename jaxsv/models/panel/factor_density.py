"""The density of one day's returns in a factor model, with the factors integrated out.

    y = B f + error,    f ~ N(0, diag(exp(g))),    error[i] has the log-variance h[i]

B has the shape (N, K), and the errors are independent. With normal errors, f given y is normal,
with the K by K precision

    B' diag(exp(-h)) B + diag(exp(-g)),

and p(y) = p(y | f) p(f) / p(f | y) at any f. This is exact, and its cost is linear in N.

With t errors or jumps the integral has no closed form. It is then estimated by importance sampling,
with one draw of f from a normal centred at a robust regression of y on B.
"""

from typing import NamedTuple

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

ROUNDS = 4  # iterations of reweighted least squares in the robust regression
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # a rule for the mixing variable of a t

Factors = Float[Array, " K"]
LoadingMatrix = Float[Array, "N K"]
Regression = tuple[Factors, Float[Array, "K K"]]


class Jumps(NamedTuple):
    """The probability of a jump in each series, and the mean and standard deviation of its size."""

    prob: Vector
    mean: Vector
    sd: Vector


class Errors(NamedTuple):
    """The idiosyncratic errors: normal if `nu` is None and otherwise t, plus any jumps."""

    nu: Vector | None = None
    jumps: Jumps | None = None

    @property
    def mean(self) -> Vector | float:
        """What the jumps add to the mean."""
        return 0.0 if self.jumps is None else self.jumps.prob * self.jumps.mean

    @property
    def variance(self) -> Vector | float:
        """What the jumps add to the variance."""
        if (jumps := self.jumps) is None:
            return 0.0
        return jumps.prob * (jumps.sd**2 + jumps.mean**2) - self.mean**2

    def _log_density_without_jumps(self, r: Vector, h: Vector) -> tuple[Vector, Vector]:
        precision = fast_exp(-h)
        if (nu := self.nu) is None:
            return -(LOG_2PI + h + r**2 * precision) / 2, precision
        kernel = 1 + r**2 * precision / (nu - 2)
        weight = precision * (nu + 1) / (nu - 2) / kernel
        return log_t_peak(nu) - (h + (nu + 1) * fast_log(kernel)) / 2, weight

    def log_density(self, r: Vector, h: Vector) -> tuple[Vector, Vector]:
        """The log-density of each error r, and its weight in reweighted least squares.

        Without jumps the weight is the derivative of the log-density, divided by -r. The sum of a
        t and a jump is approximated by a mixture of five normals.
        """
        no_jump, weight = self._log_density_without_jumps(r, h)
        if (jumps := self.jumps) is None:
            return no_jump, weight
        mixture: list[tuple[Vector | float, float]] = [(1.0, 1.0)]  # variance factor, probability
        if self.nu is not None:
            z = jnp.asarray(NODES, r.dtype)[:, None]
            inflations = (self.nu - 2) / chi_square(self.nu, z)
            mixture = list(zip(inflations, WEIGHTS / WEIGHTS.sum(), strict=True))
        terms = [no_jump + jnp.log1p(-jumps.prob)]
        for inflation, probability in mixture:
            variance = inflation * fast_exp(h) + jumps.sd**2
            square = (r - jumps.mean) ** 2 / variance
            log_p = jnp.log(probability * jumps.prob)
            terms.append(log_p - (LOG_2PI + fast_log(variance) + square) / 2)
        total = log_add(*terms)
        p_no_jump = fast_exp(terms[0] - total)
        return total, p_no_jump * weight + (1 - p_no_jump) / (fast_exp(h) + jumps.sd**2)


def _regression(B: LoadingMatrix, g: Factors, weights: Vector, y: Vector) -> Regression:
    """The posterior of f under normal errors with the precisions `weights`.

    Returns its mean, and a lower triangular W such that its covariance is W' W.
    """
    k = len(g)
    outers = (B[:, :, None] * B[:, None]).reshape(len(B), k * k)
    W = whitener((weights @ outers).reshape(k, k) + np.eye(k, dtype=int) * fast_exp(-g))
    return product(W.T, W, (weights * y) @ B), W


def normal(B: LoadingMatrix, g: Factors, h: Vector, day: Day) -> Scalar:
    """The exact log-density of the observed returns, under normal errors."""
    weights = jnp.where(day.observed, fast_exp(-h), 0)
    f, W = _regression(B, g, weights, day.y)
    own = jnp.where(day.observed, LOG_2PI + h, 0) + weights * (day.y - B @ f) ** 2
    return log_diagonal(W) - (summed(own) + summed(g + f**2 * fast_exp(-g))) / 2


def estimated(
    B: LoadingMatrix, g: Factors, h: Vector, day: Day, errors: Errors, z: Factors
) -> Scalar:
    """The log of an unbiased estimate of the density: the importance weight of one draw of f.

    z holds the K standard normals behind the draw. The importance density is not differentiated.
    It is close to the posterior of f, so the mean gradient over the draws is close to the score.
    """

    def reweight(_: Array, previous: Regression) -> Regression:
        weights = errors.log_density(day.y - B @ previous[0], jax.lax.stop_gradient(h))[1]
        return regress(weights)

    def regress(weights: Vector) -> Regression:
        weights = jnp.where(day.observed, jnp.minimum(weights, information), 0)
        return _regression(B, jax.lax.stop_gradient(g), weights, day.y)

    information = jax.lax.stop_gradient(fast_exp(-h))  # Fisher's, for the location of each error
    if errors.nu is not None:
        information *= errors.nu * (errors.nu + 1) / ((errors.nu - 2) * (errors.nu + 3))
    centre, W = jax.lax.stop_gradient(jax.lax.fori_loop(0, ROUNDS, reweight, regress(information)))
    f = centre + product(W.T, z)
    own = jnp.where(day.observed, errors.log_density(day.y - B @ f, h)[0], 0)
    prior_over_proposal = summed(z**2 - g - f**2 * fast_exp(-g)) / 2
    return summed(own) + prior_over_proposal + log_diagonal(W)
