"""A stationary autoregression and its partial autocorrelations (Durbin-Levinson).

The process is stationary exactly when every partial autocorrelation lies in (-1, 1).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.backend.control import array_module
from jaxsv.numerics.small import invert_lower


def from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    """The coefficients, nearest lag first."""
    xp, phi = array_module(partials), partials[:1]
    for k in range(1, len(partials)):
        phi = xp.append(phi - partials[k] * phi[::-1], partials[k])
    return phi


def shorter(phi: Any) -> list[Any]:
    """The best linear predictors from 1 to p lags. It works on NumPy and JAX arrays alike."""
    orders = [phi]
    while len(phi) > 1:
        phi = (phi[:-1] + phi[-1] * phi[-2::-1]) / (1 - phi[-1] ** 2)
        orders.append(phi)
    return orders[::-1]


def predictors(phi: Float[Array, " p"]) -> tuple[Float[Array, "p+1 p"], Float[Array, " p+1"]]:
    """Row k predicts from k lags. Also its error variance, over that of the full predictor."""
    orders = shorter(phi)
    rows = [0 * phi, *(jnp.pad(order, (0, len(phi) - len(order))) for order in orders)]
    variances = [jnp.ones((), phi.dtype)]
    for order in reversed(orders):
        variances.append(variances[-1] / ((1 - order[-1]) * (1 + order[-1])))
    return jnp.stack(rows), jnp.stack(variances[::-1])


def stationary_root(phi: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The Cholesky factor of the covariance of p days in a row, under shocks of variance 1."""
    (rows, variances), p = predictors(phi), len(phi)
    errors = [jnp.pad(jnp.append(-rows[k, :k][::-1], 1), (0, p - 1 - k)) for k in range(p)]
    return invert_lower(jnp.stack(errors)) * jnp.sqrt(variances[:p])


def stationary_covariance(
    transition: Float[Array, "m m"], shocks: Float[Array, "m m"]
) -> Float[Array, "m m"]:
    """The P for which P = transition P transition' + shocks, by doubling. NaN if there is none."""

    def double(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = state
        return power @ power, total + power @ total @ power.T

    power, total = jax.lax.fori_loop(0, 32, double, (transition, shocks))
    return jnp.where(jnp.abs(power).max() < 1e-8, total, jnp.nan)
