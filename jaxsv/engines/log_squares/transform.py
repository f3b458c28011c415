"""The log squares x of a series, and the law of their error.

With u = exp(h / 2) e the return net of its known mean, x = log u^2 = h + log e^2. An offset s makes
that Fuller's x = log(u^2 + s) - s / (u^2 + s), which is finite at u = 0.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, days_of
from jaxsv.numerics.special import fast_log

Series = Float[Array, " T"]

# A trapezoid rule in asinh(log e^2 / 2): fine where the density bends, and long in both tails.
_STEPS = np.arange(-4.2, 3.6, 0.04)
NODES, _WIDTHS = 2 * np.sinh(_STEPS), np.cosh(_STEPS)
_HERMITE = np.polynomial.hermite_e.hermegauss(12)


class Squares(NamedTuple):
    """A transformed series. `x` and `sign` are 0 on a missing day."""

    x: Series
    sign: Series
    size: Series  # |u|
    observed: Bool[Array, " T"]
    shift: Series
    offset: Scalar  # s

    @property
    def jacobians(self) -> Series:
        """What turns the log-density of x into that of +-exp(x / 2), each sign as likely."""
        return -self.x / 2

    def average(self, values: Series) -> Scalar:
        """The mean over the observed days."""
        return jnp.where(self.observed, values, 0).sum() / jnp.maximum(self.observed.sum(), 1)


def squares_of(model: Model, params: Params, data: Data, offset: float) -> Squares:
    """s is `offset` times the variance of u. Where s = 0, x is NaN if u is zero to rounding."""
    u, observed, shift = days_of(model, params, data)
    sign = jnp.where(observed, jnp.sign(u), 0)
    blank = Squares(u, sign, jnp.abs(u), observed, shift, jnp.zeros((), u.dtype))
    s = offset * blank.average((u - blank.average(u)) ** 2)
    rounding = 64 * jnp.finfo(u.dtype).eps * jnp.abs(data.y) + 1e-12 * data.scale
    x = _fuller(u**2, s) * jnp.where((jnp.abs(u) <= rounding) & observed & (s == 0), jnp.nan, 1)
    return blank._replace(x=jnp.where(observed, x, 0), offset=s)


def _fuller(square: Array, s: Array) -> Array:
    return fast_log(square + s) - s / (square + s)


def log_density(law: ErrorLaw, params: Params, zeta: Scalar) -> Scalar:
    """The log-density of zeta = log e^2, for a symmetric law of e."""
    return law.log_density(params, jnp.exp(zeta / 2)) + zeta / 2


class Regression(NamedTuple):
    """x = intercept + slope h + error, where the error is uncorrelated with h."""

    intercept: Any
    slope: Any
    variance: Any
    covariance: Any  # of the error with the normal z behind e, given e > 0; None without leverage


def regression(
    law: ErrorLaw, params: Params, dtype: Any, leverage: bool, squares: Squares | None = None
) -> Regression:
    """The moments of log e^2, or with `squares` those of their transform.

    For normal errors the former are -1.2704, 1, pi^2 / 2 and 1.1061. An offset lifts the small
    squares, the more so the calmer the day, which changes all four. They are then averages over a
    normal h, whose mean and variance match the series' means of |u| and sqrt|u|.
    """
    zeta, weights = _rule(law, params, dtype)
    e = jnp.exp(zeta / 2)
    if squares is None:
        intercept, slope = weights @ zeta, jnp.ones((), dtype)
        error = zeta - intercept
        variance = weights @ error**2
    else:
        centre, deviation = _spread(squares, weights @ e, weights @ jnp.sqrt(e))
        z, mass = jnp.asarray(_HERMITE[0], dtype), jnp.asarray(_HERMITE[1], dtype)
        mass /= math.sqrt(2 * math.pi)
        x = _fuller(jnp.exp(deviation * z)[:, None] * e**2, squares.offset * jnp.exp(-centre))
        given_h = x @ weights
        level, slope = mass @ given_h, (mass * z) @ given_h / deviation
        errors = x - level - slope * deviation * z[:, None]
        intercept, error = level + (1 - slope) * centre, mass @ errors
        variance = mass @ errors**2 @ weights
    if not leverage:
        return Regression(intercept, slope, variance, None)
    # The slope of the tilt in z's mean is E[z | e].
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    z = jax.vmap(lambda e: jax.grad(law.log_tilt, 2)(params, e, zero, one))(e)
    return Regression(intercept, slope, variance, weights @ (z * error))


def _rule(law: ErrorLaw, params: Params, dtype: Any) -> tuple[Array, Array]:
    """Nodes and probabilities for log e^2. Those without mass move to 0, lest they overflow."""
    density, nodes = jax.vmap(log_density, (None, None, 0)), jnp.asarray(NODES, dtype)
    live = density(law, jax.lax.stop_gradient(params), nodes) > -35
    nodes = jnp.where(live, nodes, 0)
    weights = live * jnp.exp(density(law, params, nodes)) * _WIDTHS.astype(dtype)
    return nodes, weights / weights.sum()


def _spread(squares: Squares, first: Scalar, half: Scalar) -> tuple[Scalar, Scalar]:
    """The mean and deviation of h over the series, given E|e| and E sqrt|e|."""
    some = squares.size > 0
    roots = some * jnp.sqrt(jnp.where(some, squares.size, 1))
    # E exp(k h) = exp(k mean + k^2 variance / 2), at k = 1/2 and 1/4.
    one = jnp.log(squares.average(squares.size) / first)
    two = jnp.log(squares.average(roots) / half)
    variance = 1e-3 + jax.nn.softplus(20 * 16 * (one - 2 * two)) / 20  # positive, and smooth
    return 2 * one - variance / 4, jnp.sqrt(variance)
