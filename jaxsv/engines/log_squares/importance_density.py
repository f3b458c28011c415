"""The importance density of Sandmann and Koopman (1998), with the leverage of Asai (2008).

Let z be log e^2 less its mode. The importance density is the posterior of a linear Gaussian model
in which z[t] is N(0, H[t]). H[t] is chosen so that this normal log-density has the same slope as
the true one at the smoothed value of z[t]:

    H = -z / (d log p(z) / dz).

That is 2 z / (e^z - 1) for normal errors, and (nu + e^z) / nu times that for t errors. The smoothed
z depends on H in turn, so the two are iterated to a fixed point. The derivatives of the fixed point
come from the implicit function theorem, whose linear system is solved by the same iteration.

With leverage, a small H[t] can be inconsistent with the covariance of z[t] and the shocks. Their
joint covariance matrix is then replaced by the nearest valid one, as Asai proposes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.engines.log_squares.linear import (
    Disturbances,
    LinearModel,
    disturbances_given,
    run_filter,
    smoothed_errors,
)
from jaxsv.engines.log_squares.transform import NODES, Series, Squares, log_density, regression
from jaxsv.models.dynamics import Dynamics
from jaxsv.numerics.small import cholesky, dot, invert_lower, mul

MAX_STEPS = 500  # of the fixed-point iteration
EIGENVALUE_STEPS = 8  # of Newton's method in `nearest_covariance`


class _Inputs(NamedTuple):
    """What the Gaussian model depends on, besides the data and the smoothed z."""

    errors: ErrorLaw
    params: Params
    mode: Scalar  # of log e^2
    dynamics: Dynamics
    disturbances: Disturbances  # with the unconditional variance of log e^2 in place of H


def approximating_model(
    errors: ErrorLaw, params: Params, dynamics: Dynamics, squares: Squares
) -> LinearModel:
    """The linear Gaussian model at the fixed point. It is NaN if the iteration fails."""
    dtype, leverage = squares.x.dtype, dynamics.leverage is not None
    moments, mode = regression(errors, params, dtype, leverage), _mode(errors, params, dtype)
    disturbances = disturbances_given(dynamics, squares.sign, moments)
    inputs = _Inputs(errors, params, mode, dynamics, disturbances)
    fixed_inputs, fixed_squares = jax.lax.stop_gradient((inputs, squares))

    def damping(z: Series) -> Series:
        """The share of a step to take. Where H falls fast, a full step would overshoot."""
        H, change = jax.jvp(partial(_matching_variances, fixed_inputs), (z,), (z,))
        return 1 / (1 + jnp.maximum(-change / H, 0))

    def step(z: Series) -> Series:
        return damping(z) * _residual(fixed_inputs, fixed_squares, z)

    fixed_point = _iterate(step, jnp.zeros_like(squares.x), 1)
    share = damping(fixed_point)

    def solve(jacobian: Callable[[Series], Series], b: Series) -> Series:
        return _iterate(lambda x: share * (jacobian(x) - b), jnp.zeros_like(b), jnp.abs(b).max())

    # The root is already known, so `custom_root` only attaches its derivatives.
    linear_solve = partial(jax.lax.custom_linear_solve, solve=solve, transpose_solve=solve)
    residual = partial(_residual, inputs, squares)
    z = jax.lax.custom_root(residual, fixed_point, lambda _, z: z, linear_solve)
    return LinearModel(dynamics, squares, mode, 1, _disturbances_at(inputs, z))


@jax.jit
def _residual(inputs: _Inputs, squares: Squares, z: Series) -> Series:
    """The smoothed errors under the variances that match at z, less z. The fixed point has 0."""
    linear = LinearModel(inputs.dynamics, squares, inputs.mode, 1, _disturbances_at(inputs, z))
    return smoothed_errors(run_filter(linear)) - z


@jax.jit
def _disturbances_at(inputs: _Inputs, z: Series) -> Disturbances:
    disturbances = inputs.disturbances._replace(variance=_matching_variances(inputs, z))
    if inputs.dynamics.leverage is None:
        return disturbances
    return jax.vmap(partial(nearest_covariance, inputs.dynamics.impact))(disturbances)


def _matching_variances(inputs: _Inputs, z: Series) -> Series:
    """H at z. Very near z = 0, where the formula is 0 / 0, it is interpolated linearly."""
    edge = float(jnp.finfo(z.dtype).eps) ** 0.25
    near_zero = jnp.abs(z) < edge
    points = jnp.append(jnp.where(near_zero, 1, z), jnp.array([-edge, edge], z.dtype))
    slope = jax.grad(partial(log_density, inputs.errors, inputs.params))
    H = -points / jax.vmap(slope)(inputs.mode + points)
    return jnp.where(near_zero, (H[-2] + H[-1] + (H[-1] - H[-2]) * z / edge) / 2, H[:-2])


def _mode(errors: ErrorLaw, params: Params, dtype: DTypeLike) -> Scalar:
    """The mode of log e^2, by Newton's method from the best of the quadrature nodes."""
    density, nodes = partial(log_density, errors, params), jnp.asarray(NODES, dtype)

    def newton(zeta: Scalar, _: None) -> tuple[Scalar, None]:
        slope, curvature = jax.value_and_grad(jax.grad(density))(zeta)
        return zeta - slope / curvature, None

    return jax.lax.scan(newton, nodes[jnp.nanargmax(jax.vmap(density)(nodes))], length=5)[0]


def _iterate(step: Callable[[Series], Series], start: Series, scale: Scalar | int) -> Series:
    """Add `step(x)` to x until the step is negligible beside `scale`. Return NaN if it never is."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6 * scale

    def running(state: tuple[Series, Scalar, int]) -> Array:
        _, last_change, count = state
        return (last_change > tolerance) & (count < MAX_STEPS)

    def body(state: tuple[Series, Scalar, int]) -> tuple[Series, Scalar, int]:
        x, _, count = state
        change = step(x)
        return x + change, jnp.abs(change).max(), count + 1

    first = start, jnp.full((), jnp.inf, start.dtype), 0
    x, last_change, _ = jax.lax.while_loop(running, body, first)
    return jnp.where(last_change <= tolerance, x, jnp.nan)


def nearest_covariance(impact: Float[Array, "m r"], day: Disturbances) -> Disturbances:
    """One day's moments, with the nearest covariance matrix in the Frobenius norm (Higham, 1988).

    The matrix is [[Q, g], [g', H]], for the shocks in the units of the state and the error. The
    nearest positive semidefinite matrix sets any negative eigenvalue to zero. Q is positive
    definite, so at most one eigenvalue v is negative. It is the root of v - H + g' (Q - v)^-1 g,
    and its eigenvector is (-b, 1), where b = (Q - v)^-1 g. If there is none, v = 0 changes nothing.
    """
    units = jnp.sqrt((impact**2).sum(0))
    Q, g, H = day.covariance * units * units[:, None], day.cross * units, day.variance
    identity = jnp.eye(len(g), dtype=g.dtype)

    def b_at(v: Scalar) -> Float[Array, " r"]:
        whitener = invert_lower(cholesky(Q - v * identity))
        return mul(whitener.T, whitener, g)

    def newton(v: Scalar, _: None) -> tuple[Scalar, None]:
        b = b_at(v)
        return jnp.minimum(v - (v - H + dot(g, b)) / (1 + dot(b, b)), 0), None

    # Start from the least eigenvalue in the plane of g and the error. For one shock it is exact.
    square = jnp.where(dot(g, g) > 0, dot(g, g), 1)
    along_g = dot(g, mul(Q, g)) / square
    v = 2 * (along_g * H - dot(g, g)) / (along_g + H + jnp.sqrt((along_g - H) ** 2 + 4 * square))
    v = jnp.minimum(v, 0)
    if len(g) > 1:
        v = jax.lax.scan(newton, v, length=EIGENVALUE_STEPS)[0]
    # Add -v times the outer product of the unit eigenvector, in the shocks' original units.
    b = b_at(v)
    added, b = -v / (1 + dot(b, b)), b / units
    covariance = day.covariance + added * b * b[:, None]
    return Disturbances(day.mean, covariance, day.cross - added * b, H + added)
