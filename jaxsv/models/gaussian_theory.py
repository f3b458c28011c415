"""Closed forms for a Gaussian log-variance.

Let c[k] be the autocovariance of h, and d[k] its covariance with the normal behind e[t-k].
Weighting a Gaussian vector by the exponential of a linear form only shifts it, so for k > 0

    E exp(a h[t] + b h[t-k]) f(e[t-k]) = exp((a + b) mean + (a^2 + b^2) c[0] / 2 + a b c[k]) E f(e),

where on the right that normal has the mean a d[k] + b d[0]. d[0] is zero without same-day leverage.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Params
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.distributions.errors.moments import wide_rule
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.theory import Stationary
from jaxsv.numerics.autoregression import stationary_covariance


def settled(dynamics: Dynamics) -> Float[Array, "m m"]:
    """The state's stationary covariance. NaN if it has none."""
    return stationary_covariance(dynamics.transition, dynamics.impact @ dynamics.impact.T)


def variances_ahead(
    dynamics: Dynamics, state: Array, shifts: Float[Array, " n"]
) -> Float[Array, " n"]:
    """E exp(h[t+k]) given the Markov state of day t. Leverage leaves the shocks' own law alone."""
    transition, impact, loading = dynamics.transition, dynamics.impact, dynamics.loading
    if dynamics.lead is not None:  # the state is (a, eta)
        m, r = impact.shape
        transition = jnp.pad(dynamics.step_matrix, ((0, r), (0, 0)))
        impact, loading = jnp.eye(m + r, r, -m, impact.dtype), dynamics.signal_matrix[0]
    _, rows = jax.lax.scan(lambda row, _: (row @ transition, row), loading, length=len(shifts))
    each = jnp.sum((rows @ impact) ** 2, axis=1)
    return jnp.exp(dynamics.level + shifts + rows @ state + (jnp.cumsum(each) - each) / 2)


def exponential_mean(level: Array, c: Float[Array, " lags+1"], a: Any, b: Any, k: Any) -> Array:
    """E exp(a h[t] + b h[t-k]), where h has the mean `level`. `k` is any index into `c`."""
    return jnp.exp((a + b) * level + (a**2 + b**2) * c[0] / 2 + a * b * c[k])


def stationary(dynamics: Dynamics, law: ErrorLaw | None, params: Params, lags: int) -> Stationary:
    """The moments of exp(h) and, given the law of an e that is independent of h[t], the rest."""
    c, d = dynamics.covariances(lags, settled(dynamics))

    def level(a: float, b: float = 0.0, k: Any = slice(None)) -> Array:
        return exponential_mean(dynamics.level, c, a, b, k)

    mean, size = level(1, k=0), level(0.5, k=0)
    known = Stationary(mean, mean**2 * jnp.expm1(c))
    if law is None:
        return known
    e, log_weights = wide_rule(law, params)
    logs, signs = np.log(np.abs(e)), np.sign(e)

    def tilt(mean: Array) -> Array:
        change = jax.vmap(lambda e: law.log_tilt(params, e, mean, jnp.ones_like(mean)))(e)
        return jnp.where(log_weights + 2 * logs > -60, change, 0)

    def moment(power: int, means: Any = None, factor: Any = 1.0) -> Array:
        """E factor |e|^power."""
        tilts = 0 if means is None else jax.lax.map(tilt, means)
        return jnp.sum(factor * jnp.exp(log_weights + tilts + power * logs), axis=-1)

    def by_lag(first: Array, later: Array) -> Array:
        return later.at[0].set(first)

    third = 0 * mean if law.symmetric else level(1.5, k=0) * moment(3, factor=signs)
    absolute = moment(1)
    squares = by_lag(level(2, k=0) * moment(4), level(1, 1) * moment(2, d))
    sizes = by_lag(mean, level(0.5, 0.5) * absolute * moment(1, None if d is None else d / 2))
    cross = 0 * c if d is None else level(1, 0.5) * moment(1, d, signs)
    log_squares = c.at[0].add(moment(0, factor=4 * logs**2) - moment(0, factor=2 * logs) ** 2)
    if d is not None and not law.symmetric:  # E[z log e^2] is the slope of E log e^2 in z's mean
        above, below = moment(0, jnp.array([1e-4, -1e-4]), 2 * logs)
        log_squares += d * (above - below) / 2e-4
    return known._replace(
        third=third,
        squares=squares - mean**2,
        cross=by_lag(third, cross),
        absolute=sizes - (size * absolute) ** 2,
        log_squares=log_squares,
        signless=d is None and law.symmetric,
    )
