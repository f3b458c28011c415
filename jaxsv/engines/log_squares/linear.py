"""The linear Gaussian model of the log squares, and its filter and smoothers.

    x[t] = intercept + slope h[t] + error[t],    with h[t] as in the model's `Dynamics`

Squaring a return loses its sign, and with it the leverage effect. Harvey and Shephard (1996)
recover that by conditioning on the signs s[t]. Given s[t], the state's shocks eta[t] have

    the mean                       k s rho,             where k = E|z| = sqrt(2 / pi),
    the covariance                 I - k^2 rho rho',
    the covariance with the error  g s rho,             where g = cov(z, error | e > 0).

This holds for any number of shocks. A missing or zero return has s = 0. The matrices T, Q, Z, H, G,
K, L and W, and the smoother's r and N, are those of `kalman.passes`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.backend.parallel import is_parallel
from jaxsv.core.types import Scalar
from jaxsv.engines.kalman import passes
from jaxsv.engines.kalman.passes import Covariance, Gains, Matrices, System, daily_product
from jaxsv.engines.log_squares.transform import Regression, Series, Squares
from jaxsv.models.dynamics import Dynamics
from jaxsv.numerics.scans import affine_scan, riccati_scan
from jaxsv.numerics.small import dot, mul

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


class Disturbances(NamedTuple):
    """The joint moments of the shocks eta and the error, on every day or on one."""

    mean: Float[Array, "*T r"]  # of the shocks; the error's is zero
    covariance: Float[Array, "*T r r"]  # of the shocks
    cross: Float[Array, "*T r"]  # the covariance of the shocks with the error
    variance: Float[Array, "*T"]  # of the error


def disturbances_given(dynamics: Dynamics, sign: Series, moments: Regression) -> Disturbances:
    """The moments of each day's disturbances, given the sign of its return."""
    unit, zero = jnp.eye(dynamics.impact.shape[1], dtype=sign.dtype), jnp.zeros_like(sign)
    if dynamics.leverage is None or moments.covariance is None:
        zeros = zero[:, None] * unit[0]
        return Disturbances(zeros, zero[:, None, None] + unit, zeros, zero + moments.variance)
    signed = sign[:, None] * dynamics.leverage
    mean = HALF_NORMAL_MEAN * signed
    covariance = unit - mean[:, None] * mean[..., None]
    return Disturbances(mean, covariance, moments.covariance * signed, zero + moments.variance)


class LinearModel(NamedTuple):
    """A series of log squares, with a linear Gaussian model of it."""

    dynamics: Dynamics
    squares: Squares
    intercept: Scalar
    slope: Scalar | int
    disturbances: Disturbances


class Run(NamedTuple):
    """One run of the Kalman filter on a `LinearModel`."""

    system: System
    gains: Gains
    predicted: Float[Array, "T m 1"]
    whitened: Float[Array, "T 1 1"]  # the standardised innovations
    logliks: Series  # log p(x[t] | earlier days, signs)


@jax.jit
def run_filter(linear: LinearModel) -> Run:
    """Put the model in state-space form, and run the Kalman filter."""
    dynamics, squares, intercept, slope, disturbances = linear
    R, root = dynamics.impact, dynamics.first_root

    def matrices(day: Disturbances) -> Matrices:
        cross, variance, noise_mean = day.cross, day.variance, jnp.zeros_like(day.variance)
        if dynamics.lead is not None:  # h[t] holds its own day's shocks, which then join the noise
            lead = slope * dynamics.lead
            cross = day.cross + mul(day.covariance, lead)
            variance, noise_mean = variance + dot(lead, cross + day.cross), dot(lead, day.mean)
        Z, H, G = slope * dynamics.loading[None], variance[None, None], mul(R, cross)[:, None]
        Q, drift = mul(R, day.covariance, R.T), mul(R, day.mean)
        return dynamics.transition, Q, Z, H, G, drift, noise_mean

    T, Q, Z, H, G, drift, noise_mean = jax.vmap(matrices)(disturbances)
    observed = squares.observed[:, None]
    system = System(T, Q, Z, H, G, mul(root, root.T)).masked(observed)
    y = squares.x - intercept - slope * (dynamics.level + squares.shift) - noise_mean
    gains, y = passes.gains_of(system), jnp.where(squares.observed, y, 0)[:, None, None]
    predicted, whitened = passes.forward(gains, 0 * root[:, :1], drift[..., None], y)
    logliks = passes.log_normalisers(gains, observed) - whitened[:, 0, 0] ** 2 / 2
    return Run(system, gains, predicted, whitened, logliks)


class LogVariances(NamedTuple):
    """Three estimates of each day's h, each as a mean and a variance."""

    predicted: tuple[Series, Series]
    filtered: tuple[Series, Series]
    smoothed: tuple[Series, Series]


def log_variances(linear: LinearModel) -> LogVariances:
    """Filter and smooth h.

    With same-day leverage, h[t] depends on the day's shocks as well as on a[t]. So the state gets
    one more element, which holds the h of the day before. The predicted value of that element on
    day t + 1 is the filtered h[t].
    """
    dynamics, squares = linear.dynamics, linear.squares
    lead = 0 * dynamics.impact[0] if dynamics.lead is None else dynamics.lead
    wider = dynamics._replace(
        transition=jnp.pad(jnp.vstack([dynamics.transition, dynamics.loading]), ((0, 0), (0, 1))),
        impact=jnp.vstack([dynamics.impact, lead]),
        first_root=jnp.pad(dynamics.first_root, (0, 1)),
        loading=jnp.pad(dynamics.loading, (0, 1)),
    )
    # One more day, whose return is missing, holds the last h.
    longer, disturbances = jax.tree.map(
        lambda x: jnp.concatenate([x, jnp.zeros_like(x[:1])]) if x.ndim else x,
        (squares, linear.disturbances),
    )
    run = run_filter(linear._replace(dynamics=wider, squares=longer, disturbances=disturbances))
    P, level, Z = run.gains.P, dynamics.level + squares.shift, wider.loading
    smoothed = passes.smoothed_means(run.gains, run.predicted, run.whitened)

    def last_element(means: Array, covariances: Array) -> tuple[Series, Series]:
        return level + means[1:, -1, 0], jnp.maximum(covariances[1:, -1, -1], 0)

    return LogVariances(
        predicted=(level + run.predicted[:-1, :, 0] @ Z, P[:-1] @ Z @ Z + lead @ lead),
        filtered=last_element(run.predicted, P),
        smoothed=last_element(smoothed, passes.smoothed_covariances(run.gains)),
    )


def smoothed_errors(run: Run) -> Series:
    """The disturbance smoother: the mean of each day's error given every day.

    It is H v / F + J' r[t], where v is the innovation and J = G - K H.
    """
    _, r = passes.backward(run.gains, run.whitened)
    own_day = daily_product(run.system.H, run.gains.W, run.whitened)
    return (own_day + daily_product(_next_state_covariance(run).mT, r))[:, 0, 0]


def _next_state_covariance(run: Run) -> Float[Array, "T m 1"]:
    """J = G - K H, the covariance of a day's error with the next day's state prediction error."""
    return run.system.G - run.gains.K * run.system.H


def error_deviations(run: Run, normals: Float[Array, "T S"]) -> Float[Array, "T S"]:
    """S draws of the errors given every day, less their `smoothed_errors`.

    This is the simulation smoother of de Jong and Shephard (1995). It draws the errors from the
    last day back, and each draw acts on the earlier days as one more observation:

        C[t]   = var(error[t] | days up to t) - J' N[t] J
        V[t]   = (Z' H / F + L' N[t] J) / sqrt(C[t])
        draw   = sqrt(C[t]) normals[t] + J' r[t]
        r[t-1] = L' r[t] - V[t] normals[t]
        N[t-1] = L' N[t] L + Z'Z / F + V[t] V[t]'

    N does not depend on the draws, so its recursion runs first.
    """
    gains, H = run.gains, run.system.H[:, 0, 0]
    HW = H * gains.W[:, 0, 0]
    filtered_variance = H * daily_product(gains.WZ, gains.P, gains.WZ.mT)[:, 0, 0]
    L, J = gains.L, _next_state_covariance(run)[..., 0]
    days = L, gains.WZ[:, 0], J, HW, filtered_variance
    if is_parallel():
        zero = jnp.zeros_like(L)
        _, N = riccati_scan(_expanded_information_step, None, zero[0], days, zero, reverse=True)
    else:
        N = passes.iterate(_information_step, jnp.zeros_like(gains.P[0]), days, reverse=True)
    std, V, _ = jax.vmap(_conditional_terms)(N, days)

    if is_parallel():
        terms = -V[..., None] * normals[:, None]
        _, r = affine_scan(L.mT, terms, jnp.zeros_like(terms[0]), reverse=True)
        return std[:, None] * normals + daily_product(J[:, None], r)[:, 0]

    def step(r: Float[Array, "m S"], day: Matrices) -> tuple[Array, Array]:
        L, J, std, V, normal = day
        return mul(L.T, r) - V[:, None] * normal, std * normal + mul(J[None], r)[0]

    start = jnp.zeros((gains.P.shape[1], normals.shape[1]), normals.dtype)
    return jax.lax.scan(step, start, (L, J, std, V, normals), reverse=True)[1]


def _conditional_terms(N: Covariance, day: Matrices) -> tuple[Scalar, Float[Array, " m"], Scalar]:
    """sqrt(C), V and 1 / sqrt(C). All three are zero if the later draws determine this one."""
    L, WZ, J, HW, filtered_variance = day
    variance = filtered_variance - dot(J, mul(N, J))
    positive = variance > 100 * jnp.finfo(N.dtype).eps * jnp.abs(filtered_variance)
    inverse_std = jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, variance, 1)), 0)
    return variance * inverse_std, (HW * WZ + mul(L.T, N, J)) * inverse_std, inverse_std


def _information_step(_: None, N: Covariance, day: Matrices) -> Covariance:
    (L, WZ), V = day[:2], _conditional_terms(N, day)[1]
    return mul(L.T, N, L) + WZ[:, None] * WZ + V[:, None] * V


def _expanded_information_step(_: None, N: Covariance, day: Matrices) -> tuple[Array, Array, Array]:
    """The next N, and the two matrices from which `riccati_scan` gets the step at any other N."""
    V, inverse_std = _conditional_terms(N, day)[1:]
    L, scaled_J = day[0], day[2] * inverse_std
    next_N = _information_step(None, N, day)
    return next_N, L.T + V[:, None] * scaled_J, -scaled_J[:, None] * scaled_J
