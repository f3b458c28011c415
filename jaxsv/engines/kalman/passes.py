"""The Kalman recursions, each a loop of its own so that its body stays tiny.

    y[t]   = Z a[t] + eps[t]               var eps = H
    a[t+1] = drift[t] + T a[t] + eta[t]    var eta = Q, cov(eta, eps) = G

The variances do not depend on the data, and the means are linear in them. So the passes over the
means take c columns at once: the data, the effect of each diffuse element, simulated noise. In the
parallel form each loop is an associative scan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.backend.parallel import is_parallel
from jaxsv.numerics.matrices import product, whitener
from jaxsv.numerics.recurrence import recur
from jaxsv.numerics.scans import affine_scan, congruence_scan, riccati_scan
from jaxsv.numerics.small import diagonal
from jaxsv.numerics.special import LOG_2PI

TINY_CARRY = 4  # `recur` forms the Jacobian of a carry, which pays only up to this size

States = Float[Array, "T m c"]
Observations = Float[Array, "T p c"]


class System(NamedTuple):
    """The matrices of every day, and the covariance of a[0]."""

    T: Float[Array, "T m m"]
    Q: Float[Array, "T m m"]
    Z: Float[Array, "T p m"]
    H: Float[Array, "T p p"]
    G: Float[Array, "T m p"]
    first: Float[Array, "m m"]

    def masked(self, seen: Bool[Array, "T p"]) -> "System":
        """Turn each missing observation into a standard normal that nothing depends on."""
        rows, columns = seen[:, :, None], seen[:, None, :]
        H = jnp.where(rows & columns, self.H, jnp.eye(seen.shape[1], dtype=self.H.dtype))
        return self._replace(Z=jnp.where(rows, self.Z, 0), H=H, G=jnp.where(columns, self.G, 0))


class Gains(NamedTuple):
    """What the filter knows without the data. F is the covariance of an innovation."""

    P: Float[Array, "T m m"]  # of a[t], given the days before
    W: Float[Array, "T p p"]  # lower triangular, with W'W = 1 / F
    K: Float[Array, "T m p"]  # (T P Z' + G) / F
    L: Float[Array, "T m m"]  # T - K Z
    WZ: Float[Array, "T p m"]


def each(*factors: Array) -> Array:
    """`product`, day by day."""
    return jax.vmap(product)(*factors)


def iterate(step: Callable[..., Array], first: Array, days: Any, reverse: bool = False) -> Array:
    """The carries that go into each `step(None, carry, day)`."""
    if first.size <= TINY_CARRY:
        return recur(step, None, first, days, reverse)[1]
    return jax.lax.scan(lambda c, day: (step(None, c, day), c), first, days, reverse=reverse)[1]


def _linear(
    first: Float[Array, "m c"], days: tuple[Array, States], reverse: bool = False
) -> States:
    """The values that go into each day of x = matrix @ x + push."""
    if is_parallel():
        return affine_scan(*days, first, reverse)[1]
    return iterate(_affine, first, days, reverse)


def _affine(_: None, carry: Array, day: tuple[Array, Array]) -> Array:
    return product(day[0], carry) + day[1]


@jax.jit
def gains_of(system: System) -> Gains:
    """The Riccati recursion. It is NaN from the first F that is not positive definite."""
    if is_parallel():  # about the last shock's covariance, at which F exists even if H is singular
        near = jnp.roll(system.Q, 1, axis=0)
        _, P = riccati_scan(_expanded_riccati, None, system.first, system[:5], near)
    else:
        P = iterate(_riccati, system.first, system[:5])
    W, M = jax.vmap(_weigh)(P, system[:5])
    K = each(M, W.mT, W)
    return Gains(P, W, K, system.T - each(K, system.Z), each(W, system.Z))


def _weigh(P: Array, day: Any) -> tuple[Array, Array]:
    T, _, Z, H, G = day
    return whitener(product(Z, P, Z.T) + H), product(T, P, Z.T) + G


def _riccati(_: None, P: Array, day: Any) -> Array:
    (T, Q, *_rest), (W, M) = day, _weigh(P, day)
    explained = product(M, W.T)
    P = product(T, P, T.T) + Q - product(explained, explained.T)
    return (P + P.T) / 2


def _expanded_riccati(_: None, P: Array, day: Any) -> tuple[Array, Array, Array]:
    (T, _Q, Z, *_rest), (W, M) = day, _weigh(P, day)
    WZ = product(W, Z)
    return _riccati(None, P, day), T - product(M, W.T, WZ), product(WZ.T, WZ)


@jax.jit
def forward(
    gains: Gains, first: Float[Array, "m c"], drift: States, y: Observations
) -> tuple[States, Observations]:
    """The predicted states, and the innovations times W. `y` is zero where it is missing."""
    predicted = _linear(first, (gains.L, drift + each(gains.K, y)))
    return predicted, each(gains.W, y) - each(gains.WZ, predicted)


@jax.jit
def backward(gains: Gains, whitened: Observations) -> tuple[States, States]:
    """r before and after each day: the slope in the state of the later innovations' log-density."""
    days = gains.L.mT, each(gains.WZ.mT, whitened)
    after = _linear(jnp.zeros_like(days[1][0]), days, reverse=True)
    return each(days[0], after) + days[1], after


def smoothed_means(gains: Gains, predicted: States, whitened: Observations) -> States:
    """The states given every day."""
    return predicted + each(gains.P, backward(gains, whitened)[0])


def smoothed_covariances(gains: Gains) -> Float[Array, "T m m"]:
    """P - P N P, where N is the covariance of r."""
    days = gains.L, each(gains.WZ.mT, gains.WZ)
    if is_parallel():
        _, after = congruence_scan(gains.L.mT, days[1], jnp.zeros_like(gains.P[0]), reverse=True)
    else:
        after = iterate(_gather, jnp.zeros_like(gains.P[0]), days, reverse=True)
    return gains.P - each(gains.P, jax.vmap(_gather, (None, 0, 0))(None, after, days), gains.P)


def _gather(_: None, N: Array, day: tuple[Array, Array]) -> Array:
    return product(day[0].T, N, day[0]) + day[1]


def log_scales(gains: Gains, seen: Bool[Array, "T p"]) -> Float[Array, " T"]:
    """The log-density of each day's innovation at zero."""
    return jnp.where(seen, jnp.log(diagonal(gains.W)) - LOG_2PI / 2, 0).sum(1)
