"""The recursions of the Kalman filter and smoother (Durbin and Koopman, 2012, chapter 4).

    y[t]   = Z a[t] + eps[t]               var eps = H
    a[t+1] = drift[t] + T a[t] + eta[t]    var eta = Q, cov(eta, eps) = G

Every matrix may change from day to day. With a[t] and P[t] now the predicted mean and covariance of
the state, and v[t] = y[t] - Z a[t] the innovation, there are four recursions:

    gains_of              F = Z P Z' + H,  K = (T P Z' + G) F^-1,  L = T - K Z,
                          P[t+1] = T P[t] T' + Q - K F K'
    forward               a[t+1] = L a[t] + drift[t] + K y[t]
    backward              r[t-1] = L' r[t] + Z' F^-1 v[t]    smoothed mean = a[t] + P[t] r[t-1]
    smoothed_covariances  N[t-1] = L' N[t] L + Z' F^-1 Z     smoothed covariance = P - P N[t-1] P

Each is a loop of its own, because XLA compiles a loop well only if its body is tiny. When running
parallel in time, each loop is an associative scan (Särkkä and García-Fernández, 2021).

The covariances do not depend on the data, and the means are linear in the data. So the recursions
of the means take c columns at once: the data, the effect of each diffuse element, simulated noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.backend.parallel import is_parallel
from jaxsv.numerics.matrices import product, whitener
from jaxsv.numerics.recurrence import recur
from jaxsv.numerics.scans import affine_scan, congruence_scan, riccati_scan
from jaxsv.numerics.small import diagonal
from jaxsv.numerics.special import LOG_2PI

TINY_CARRY = 4  # `recur` forms the Jacobian of a carry, which pays only up to this many elements

States = Float[Array, "T m c"]
Observations = Float[Array, "T p c"]
Covariance = Float[Array, "m m"]
Matrices = tuple[Array, ...]  # those of one day, or of every day stacked


class System(NamedTuple):
    """The system matrices of every day, and the covariance of a[0]."""

    T: Float[Array, "T m m"]
    Q: Float[Array, "T m m"]
    Z: Float[Array, "T p m"]
    H: Float[Array, "T p p"]
    G: Float[Array, "T m p"]
    first_covariance: Covariance

    def masked(self, observed: Bool[Array, "T p"]) -> "System":
        """Turn each missing observation into a standard normal that nothing depends on."""
        rows, columns = observed[:, :, None], observed[:, None, :]
        H = jnp.where(rows & columns, self.H, jnp.eye(observed.shape[1], dtype=self.H.dtype))
        return self._replace(Z=jnp.where(rows, self.Z, 0), H=H, G=jnp.where(columns, self.G, 0))


class Gains(NamedTuple):
    """The part of the filter that does not depend on the data."""

    P: Float[Array, "T m m"]  # the covariance of a[t], given the days before
    W: Float[Array, "T p p"]  # lower triangular, with W'W = F^-1, so that W v is standard normal
    K: Float[Array, "T m p"]  # the Kalman gain
    L: Float[Array, "T m m"]
    WZ: Float[Array, "T p m"]


def daily_product(*factors: Array) -> Array:
    """The matrix product on each day, for factors whose first axis is the day."""
    return jax.vmap(product)(*factors)


def iterate(
    step: Callable[[None, Array, Matrices], Array],
    first: Array,
    days: Matrices,
    reverse: bool = False,
) -> Array:
    """Run `carry = step(None, carry, day)`, and return the carry that enters each day.

    The unused first argument is the place that `recur` gives to values shared by all days.
    """
    if first.size <= TINY_CARRY:
        return recur(step, None, first, days, reverse)[1]
    return jax.lax.scan(lambda c, day: (step(None, c, day), c), first, days, reverse=reverse)[1]


@jax.jit
def gains_of(system: System) -> Gains:
    """The Riccati recursion. It is NaN from the first F that is not positive definite."""
    days, first = system[:5], system.first_covariance
    if is_parallel():
        # Expand each step about the previous day's Q, at which F is regular even if H is singular.
        _, P = riccati_scan(_expanded_riccati_step, None, first, days, jnp.roll(system.Q, 1, 0))
    else:
        P = iterate(_riccati_step, first, days)
    W, M = jax.vmap(_innovation_terms)(P, days)
    K = daily_product(M, W.mT, W)
    return Gains(P, W, K, system.T - daily_product(K, system.Z), daily_product(W, system.Z))


def _innovation_terms(P: Covariance, day: Matrices) -> tuple[Array, Array]:
    """W, and the covariance M = T P Z' + G of the next state with the innovation."""
    T, _, Z, H, G = day
    return whitener(product(Z, P, Z.T) + H), product(T, P, Z.T) + G


def _riccati_step(_: None, P: Covariance, day: Matrices) -> Covariance:
    (T, Q), (W, M) = day[:2], _innovation_terms(P, day)
    explained = product(M, W.T)
    P = product(T, P, T.T) + Q - product(explained, explained.T)
    return (P + P.T) / 2


def _expanded_riccati_step(_: None, P: Covariance, day: Matrices) -> tuple[Array, Array, Array]:
    """The next P, with L and Z' F^-1 Z, from which `riccati_scan` gets the step at any other P."""
    T, Z, (W, M) = day[0], day[2], _innovation_terms(P, day)
    WZ = product(W, Z)
    return _riccati_step(None, P, day), T - product(M, W.T, WZ), product(WZ.T, WZ)


@jax.jit
def forward(
    gains: Gains, first_mean: Float[Array, "m c"], drift: States, y: Observations
) -> tuple[States, Observations]:
    """The predicted means, and the whitened innovations W v. `y` must be zero where missing."""
    predicted = _affine_recursion(first_mean, gains.L, drift + daily_product(gains.K, y))
    return predicted, daily_product(gains.W, y) - daily_product(gains.WZ, predicted)


@jax.jit
def backward(gains: Gains, whitened: Observations) -> tuple[States, States]:
    """r[t-1] and r[t] for each day t.

    r[t-1] is the gradient, with respect to a[t], of the log-density of the innovations from t on.
    """
    transposed, terms = gains.L.mT, daily_product(gains.WZ.mT, whitened)
    r = _affine_recursion(jnp.zeros_like(terms[0]), transposed, terms, reverse=True)
    return daily_product(transposed, r) + terms, r


def _affine_recursion(
    first: Float[Array, "m c"],
    matrices: Float[Array, "T m m"],
    terms: States,
    reverse: bool = False,
) -> States:
    """Run x = matrices[t] @ x + terms[t], and return the x that enters each day."""
    if is_parallel():
        return affine_scan(matrices, terms, first, reverse)[1]
    return iterate(_affine_step, first, (matrices, terms), reverse)


def _affine_step(_: None, x: Array, day: Matrices) -> Array:
    matrix, term = day
    return product(matrix, x) + term


def smoothed_means(gains: Gains, predicted: States, whitened: Observations) -> States:
    """The means of the states given every day."""
    return predicted + daily_product(gains.P, backward(gains, whitened)[0])


def smoothed_covariances(gains: Gains) -> Float[Array, "T m m"]:
    """The covariances of the states given every day."""
    information, zero = daily_product(gains.WZ.mT, gains.WZ), jnp.zeros_like(gains.P[0])
    if is_parallel():
        _, N = congruence_scan(gains.L.mT, information, zero, reverse=True)
    else:
        N = iterate(_information_step, zero, (gains.L, information), reverse=True)
    previous_N = jax.vmap(_information_step, (None, 0, 0))(None, N, (gains.L, information))
    return gains.P - daily_product(gains.P, previous_N, gains.P)


def _information_step(_: None, N: Covariance, day: Matrices) -> Covariance:
    L, information = day
    return product(L.T, N, L) + information


def log_normalisers(gains: Gains, observed: Bool[Array, "T p"]) -> Float[Array, " T"]:
    """-log det(2 pi F) / 2 for each day, which is the log-density of an innovation of zero."""
    return jnp.where(observed, jnp.log(diagonal(gains.W)) - LOG_2PI / 2, 0).sum(1)
