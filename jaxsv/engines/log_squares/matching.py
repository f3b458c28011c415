"""Sandmann and Koopman's (1998) Gaussian stand-in for the law of log e^2, and Asai's (2008) repair.

Let z be log e^2 less its mode. Day t's stand-in is N(0, H[t]), with the slope of the true
log-density at the smoothed z[t]: H = 2 z / (e^z - 1) for normal errors, and (nu + e^z) / nu times
that for t errors. The smoothed z depends on H in turn, so the two are iterated to a fixed point.
Its derivative solves a linear system by the same iteration.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.engines.log_squares.linear import Shocks, run_filter, shocks_given, smoothed_errors
from jaxsv.engines.log_squares.transform import NODES, Series, Squares, log_density, regression
from jaxsv.models.dynamics import Dynamics
from jaxsv.numerics.small import cholesky, dot, invert_lower, mul

MAX_STEPS = 500
NEWTON_STEPS = 8


def stand_in(
    law: ErrorLaw, params: Params, dynamics: Dynamics, squares: Squares
) -> tuple[Scalar, Shocks]:
    """The mode of log e^2, and the shocks and variances at the fixed point, or NaN without one."""
    dtype, leverage = squares.x.dtype, dynamics.leverage is not None
    fit, mode = regression(law, params, dtype, leverage), _mode(law, params, dtype)
    inputs = law, params, mode, dynamics, shocks_given(dynamics, squares.sign, fit)
    constants = jax.lax.stop_gradient((inputs, squares))

    def pace(z: Series) -> Series:
        """The share of a step to take. Where H falls fast, a full one would overshoot."""
        H, change = jax.jvp(partial(matched, *constants[0][:3]), (z,), (z,))
        return 1 / (1 + jnp.maximum(-change / H, 0))

    found = _settle(lambda z: pace(z) * _gap(*constants, z), jnp.zeros_like(squares.x), 1)
    share = pace(found)

    def solve(jacobian: Callable[[Series], Series], b: Series) -> Series:
        return _settle(lambda x: share * (jacobian(x) - b), jnp.zeros_like(b), jnp.abs(b).max())

    linear = partial(jax.lax.custom_linear_solve, solve=solve, transpose_solve=solve)
    z = jax.lax.custom_root(partial(_gap, inputs, squares), found, lambda _, z: z, linear)
    return mode, _shocks_at(*inputs, z)


@jax.jit
def _shocks_at(
    law: ErrorLaw, params: Params, mode: Scalar, dynamics: Dynamics, plain: Shocks, z: Series
) -> Shocks:
    shocks = plain._replace(variance=matched(law, params, mode, z))
    if dynamics.leverage is None:
        return shocks
    return jax.vmap(partial(nearest, dynamics.impact))(shocks)


@jax.jit
def _gap(inputs: Any, squares: Squares, z: Series) -> Series:
    """From z to the smoothed errors under its variances."""
    _, _, mode, dynamics, _ = inputs
    return smoothed_errors(run_filter(dynamics, squares, mode, 1, _shocks_at(*inputs, z))) - z


def matched(law: ErrorLaw, params: Params, mode: Scalar, z: Series) -> Series:
    """H at z. Very near 0, where it is 0 / 0, it is the line through its values on either side."""
    edge = float(jnp.finfo(z.dtype).eps) ** 0.25
    near = jnp.abs(z) < edge
    at = jnp.append(jnp.where(near, 1, z), jnp.array([-edge, edge], z.dtype))
    H = -at / jax.vmap(jax.grad(partial(log_density, law, params)))(mode + at)
    return jnp.where(near, (H[-2] + H[-1] + (H[-1] - H[-2]) * z / edge) / 2, H[:-2])


def _mode(law: ErrorLaw, params: Params, dtype: Any) -> Scalar:
    density, nodes = partial(log_density, law, params), jnp.asarray(NODES, dtype)

    def newton(zeta: Scalar, _: None) -> tuple[Scalar, None]:
        slope, curvature = jax.value_and_grad(jax.grad(density))(zeta)
        return zeta - slope / curvature, None

    return jax.lax.scan(newton, nodes[jnp.nanargmax(jax.vmap(density)(nodes))], length=5)[0]


def _settle(step: Callable[[Series], Series], zero: Series, scale: Any) -> Series:
    """Add `step(x)` to x until it is negligible beside `scale`. NaN if it never is."""
    tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.6 * scale

    def body(state: Any) -> Any:
        move = step(state[0])
        return state[0] + move, jnp.abs(move).max(), state[2] + 1

    x, size, _ = jax.lax.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < MAX_STEPS),
        body,
        (zero, jnp.full((), jnp.inf, zero.dtype), 0),
    )
    return jnp.where(size <= tolerance, x, jnp.nan)


def nearest(impact: Float[Array, "m r"], day: Shocks) -> Shocks:
    """One day's law, with the nearest covariance matrix in the Frobenius norm (Higham, 1988).

    The matrix is [[Q, g], [g', H]], for the error and the shocks in the units of the state. Q is
    positive definite, so at most one eigenvalue is negative, and the repair sets it to zero. It is
    the root v of v - H + g' (Q - v)^-1 g, and its vector is (-(Q - v)^-1 g, 1).
    """
    units = jnp.sqrt((impact**2).sum(0))
    Q, g, H = day.covariance * units * units[:, None], day.cross * units, day.variance
    unit = jnp.eye(len(g), dtype=g.dtype)

    def leaning(v: Scalar) -> Float[Array, " r"]:
        whitener = invert_lower(cholesky(Q - v * unit))
        return mul(whitener.T, whitener, g)

    def newton(v: Scalar, _: None) -> tuple[Scalar, None]:
        lean = leaning(v)
        return jnp.minimum(v - (v - H + dot(g, lean)) / (1 + dot(lean, lean)), 0), None

    # The least eigenvalue in the plane of g and the error is the root itself for one shock.
    square = jnp.where(dot(g, g) > 0, dot(g, g), 1)
    along = dot(g, mul(Q, g)) / square
    v = 2 * (along * H - dot(g, g)) / (along + H + jnp.sqrt((along - H) ** 2 + 4 * square))
    v = jnp.minimum(v, 0)
    if len(g) > 1:
        v = jax.lax.scan(newton, v, length=NEWTON_STEPS)[0]
    lean = leaning(v)
    lift, lean = -v / (1 + dot(lean, lean)), lean / units
    covariance = day.covariance + lift * lean * lean[:, None]
    return Shocks(day.mean, covariance, day.cross - lift * lean, H + lift)
