"""Closed forms for the GARCH family, and which of its moments exist.

Where v is a power of the volatility, the state moves as

    s[t+1] = omega + M s[t] + (slope(e[t]) - expected) v[t] + linear u[t],

with slope(e) = (down if e < 0 else up) |e|^power. The last two terms have the mean zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.distributions.errors.moments import half_moments, wide_rule
from jaxsv.models.garch_kinds import News
from jaxsv.models.theory import LOGS, Stationary
from jaxsv.numerics.autoregression import stationary_covariance

NEAR_ONE = 1 - 3e-5  # IGARCH's coefficients need sum to 1 only this closely
FAR = 1e8  # an error at which a tail has taken its final form

Vector = Float[Array, " m"]


class Process(NamedTuple):
    """A recursion's coefficients, and the law of its errors."""

    omega: Vector
    news: News
    beta: Vector
    expected: Vector  # the mean slope
    power: Any
    law: ErrorLaw
    params: Params

    @property
    def matrix(self) -> Float[Array, "m m"]:
        """M."""
        unit = np.eye(len(self.beta), dtype=self.beta.dtype)
        shift = np.eye(len(unit), k=1, dtype=unit.dtype)
        return shift + jnp.outer(self.beta + self.expected, unit[0])

    @property
    def sides(self) -> Float[Array, "2 m"]:
        """The coefficients of a fall and of a rise."""
        up, down, *_ = self.news
        return jnp.stack([up if down is None else down, up])


def responses(matrix: Float[Array, "m m"], start: Any, lags: int) -> Float[Array, " lags+1"]:
    """The first element of matrix^k start, for k from 0."""
    start = jnp.asarray(start, matrix.dtype)
    return jax.lax.scan(lambda x, _: (matrix @ x, x[0]), start, length=lags + 1)[1]


def square_growth(process: Process) -> Scalar:
    """The spectral radius of E[A (x) A], where A(e) moves the state. Below 1, v^2 has a mean."""
    law, params, power, dtype = process.law, process.params, 2 * process.power, process.beta.dtype
    first = np.eye(len(process.beta), dtype=dtype)[0]
    sides = *process.sides, process.expected
    squares = jnp.stack([jnp.kron(*[jnp.outer(side, first)] * 2) for side in sides], axis=2)
    halves = half_moments(law, params, power, dtype)
    matrix = jnp.kron(process.matrix, process.matrix) + squares @ jnp.append(halves, -1)

    def square(matrix: Array, weight: Array) -> tuple[Array, Array]:
        scaled = matrix / matrix.sum()
        return scaled @ scaled, weight * jnp.log(matrix.sum())

    _, logs = jax.lax.scan(square, matrix, 0.5 ** np.arange(24, dtype=dtype))
    return jnp.where(law.tail_index(params) > power, jnp.exp(logs.sum()), jnp.inf)


def has_power(process: Process, power: Scalar) -> Scalar:
    """Whether the volatility to this power has a mean: 1, 0, or NaN for unknown.

    With one lag that is E (beta + slope(e))^r < 1, for r = power / the recursion's own. With more,
    the conditions for r = 1 and 2 decide what they can.
    """
    r, law = power / process.power, process.law
    heavy = power >= law.tail_index(process.params)
    mean = (process.beta + process.expected).sum() < NEAR_ONE
    if len(process.beta) == 1:
        e, log_weights = wide_rule(law, process.params)
        slopes = jnp.log(process.sides[(e > 0).astype(int), 0]) + process.power * np.log(np.abs(e))
        growth = jnp.exp(log_weights + r * jnp.logaddexp(jnp.log(process.beta), slopes)).sum()
        exists = (growth < jnp.exp(log_weights).sum()) & (mean | (r < 1))
        return jnp.where(~heavy & exists, 1.0, 0.0)
    square = square_growth(process) < 1
    exists = ((r <= 1) & mean) | ((r <= 2) & square)
    lacks = heavy | ((r >= 1) & ~mean) | ((r >= 2) & ~square)
    return jnp.select([lacks, exists], [0.0, 1.0], jnp.nan)


def has_exponential(process: Process, power: Scalar) -> Scalar:
    """The same where v is the log-variance: the errors' tails must beat any day's news.

    v itself is a stationary sum of errors, so logarithms have moments even where no power has.
    """
    matrix = process._replace(expected=0 * process.beta).matrix

    up, _, linear, _ = process.news
    assert linear is not None

    def beats(side: float) -> Array:
        slope = responses(matrix, up + side * linear, 500).max()
        tail = process.law.log_density(process.params, jnp.asarray(side * FAR))
        return tail + power / 2 * slope * FAR < 0

    return jnp.where((power < 10 * LOGS) | (beats(-1.0) & beats(1.0)), 1.0, 0.0)


def stationary(process: Process, lags: int) -> Stationary:
    """The moments of a recursion in the variance."""
    matrix, expected, linear = process.matrix, process.expected, process.news.linear
    mean = process.omega[0] / (1 - (process.beta + expected).sum())
    even = process.law.symmetric
    if linear is not None and not even:  # the rest would need E v^(3/2)
        return Stationary(mean)
    e, log_weights = wide_rule(process.law, process.params)
    fourth = jnp.exp(log_weights + 4 * np.log(np.abs(e))).reshape(2, -1).sum(1)
    slopes = process.sides.T @ (fourth[:, None] * process.sides) - jnp.outer(expected, expected)
    by_square = stationary_covariance(matrix, slopes)  # for each unit of E v^2
    rest = 0 * by_square
    if linear is not None:
        rest = stationary_covariance(matrix, mean * jnp.outer(linear, linear))
    square = (mean**2 + rest[0, 0]) / (1 - by_square[0, 0])
    with_v = (square * by_square + rest)[:, 0]
    with_square = matrix @ with_v + square * (fourth @ process.sides - expected)
    squares = jnp.append(square * fourth.sum() - mean**2, responses(matrix, with_square, lags - 1))
    known = Stationary(mean, responses(matrix, with_v, lags), 0 * mean if even else None, squares)
    if not even or process.news.down is not None:
        return known
    later = responses(matrix, mean * (0 * expected if linear is None else linear), lags - 1)
    return known._replace(cross=jnp.append(0, later), signless=linear is None)
