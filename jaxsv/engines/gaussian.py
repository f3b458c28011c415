"""A Gaussian state conditioned on one quadratic site a day, in linear time.

Day t multiplies the prior by a function of its signal s,

    log g[t](s) = value + slope @ (s - centre) - (s - centre) @ precision @ (s - centre) / 2.

A backward pass integrates out one shock at a time, and leaves the posterior as a Markov chain,

    eta[t] | a[t] ~ N(offset[t] + gain[t] @ a[t], root[t] @ root[t].T).

No state covariance is inverted, so it may be singular, and a precision may be zero or negative.
The result is NaN exactly when the product as a whole is not a proper Gaussian.

In the parallel form the backward pass is a Riccati scan and an affine one, and each forward pass is
a linear scan.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.backend.parallel import is_parallel
from jaxsv.models.dynamics import Dynamics
from jaxsv.numerics.recurrence import linear_recursion, recur
from jaxsv.numerics.scans import affine_scan, congruence_scan, riccati_scan
from jaxsv.numerics.small import cholesky, diagonal, dot, invert_lower, mul


class Sites(NamedTuple):
    """The quadratic log g of every day."""

    centre: Float[Array, "T k"]
    value: Float[Array, " T"]
    slope: Float[Array, "T k"]
    precision: Float[Array, "T k k"]


def recentre(site: Sites, centre: Float[Array, " k"]) -> Sites:
    """One day's quadratic, written about another point."""
    away = centre - site.centre
    slope = site.slope - mul(site.precision, away)
    return Sites(centre, site.value + dot(away, site.slope + slope) / 2, slope, site.precision)


class Posterior(NamedTuple):
    """The conditioned chain. The normals behind a[0] are `first_offset + first_root @ N(0, I)`."""

    dynamics: Dynamics
    level: Float[Array, "T k"]  # the prior mean of the signal
    first_offset: Float[Array, " m"]
    first_root: Float[Array, "m m"]
    offset: Float[Array, "T r"]
    gain: Float[Array, "T r m"]
    root: Float[Array, "T r r"]
    later: tuple[Float[Array, "T m m"], Float[Array, "T m"]]  # (P, q) of the sites after each day
    whole: tuple[Float[Array, "m m"], Float[Array, " m"]]  # (P, q) of all the sites
    log_normaliser: Float[Array, ""]  # log E prod g[t], under the prior


def condition(dynamics: Dynamics, level: Float[Array, "T k"], sites: Sites) -> Posterior:
    """The backward pass. It carries log E[later sites | a] = q @ a - a @ P @ a / 2 + constant."""
    m, dtype = len(dynamics.transition), level.dtype
    away = sites.centre - level
    pull = jax.vmap(mul)(sites.precision, away)
    constant = sites.value - jax.vmap(dot)(away, sites.slope + pull / 2)
    maps, days = (
        (dynamics.step_matrix, dynamics.signal_matrix),
        (sites.precision, sites.slope + pull),
    )
    flat = jnp.zeros((m, m), dtype), jnp.zeros(m, dtype)
    (P, q), later = (
        _scan_back(maps, flat, days) if is_parallel() else recur(_step_back, maps, flat, days, True)
    )
    _, (whitener, scaled, cross) = jax.vmap(partial(_integrate_shock, maps))(later, days)
    S = dynamics.first_root
    first_whitener = invert_lower(cholesky(jnp.eye(m, dtype=dtype) + mul(S.T, P, S)))
    first_scaled = mul(first_whitener, S.T, q)
    daily = constant + jnp.sum(scaled**2 / 2 + jnp.log(diagonal(whitener)), axis=1)
    first = jnp.sum(first_scaled**2 / 2 + jnp.log(diagonal(first_whitener)))
    root = whitener.mT
    offset, gain = jax.vmap(mul)(root, scaled), -jax.vmap(mul)(root, cross)
    first_offset = mul(first_whitener.T, first_scaled)
    chain = first_offset, first_whitener.T, offset, gain, root
    return Posterior(dynamics, level, *chain, later, (P, q), first + daily.sum())


def _integrate_shock(maps: Any, later: Any, site: Any) -> tuple[Any, Any]:
    """Join today's site to the later ones as a quadratic in (a, eta), and integrate eta out."""
    (F, L), (P, q), (precision, slope) = maps, later, site
    m = len(P)
    Q = mul(F.T, P, F) + mul(L.T, precision, L)
    g = mul(F.T, q) + mul(L.T, slope)
    whitener = invert_lower(cholesky(Q[m:, m:] + jnp.eye(len(Q) - m, dtype=Q.dtype)))
    cross, scaled = mul(whitener, Q[m:, :m]), mul(whitener, g[m:])
    P = Q[:m, :m] - mul(cross.T, cross)
    return ((P + P.T) / 2, g[:m] - mul(cross.T, scaled)), (whitener, scaled, cross)


def _step_back(maps: Any, later: Any, site: Any) -> Any:
    return _integrate_shock(maps, later, site)[0]


def _scan_back(maps: Any, flat: Any, days: Any) -> tuple[Any, Any]:
    """P does not depend on q, and given P each day's q is affine in the next."""
    near = jnp.broadcast_to(flat[0], (len(days[0]), *flat[0].shape))
    P, later_P = riccati_scan(_bend_back, maps, flat[0], days[0], near, reverse=True)
    A = jax.vmap(partial(_bend_back, maps))(later_P, days[0])[1]
    pushes = jax.vmap(lambda P, site: _step_back(maps, (P, flat[1]), site)[1])(later_P, days)
    q, later_q = affine_scan(A, pushes, flat[1], reverse=True)
    return (P, q), (later_P, later_q)


def _bend_back(maps: Any, P: Array, precision: Array) -> tuple[Array, Array, Array]:
    """The step of P, with the posterior's transition, transposed, and its noise's covariance."""
    later, site = ((matrix, jnp.zeros_like(matrix[0])) for matrix in (P, precision))
    (P, _), (whitener, _, cross) = _integrate_shock(maps, later, site)
    on_state, on_noise = _maps(maps[0], (-mul(whitener.T, cross), whitener.T))
    return P, on_state.T, mul(on_noise, on_noise.T)


def _maps(matrix: Float[Array, "n m+r"], policy: Any) -> tuple[Array, Array]:
    """The maps to matrix @ (a, eta) from a, and from the standard normals behind eta given a."""
    (gain, root), m = policy, policy[0].shape[1]
    return matrix[:, :m] + mul(matrix[:, m:], gain), mul(matrix[:, m:], root)


class Means(NamedTuple):
    """The posterior mean path. `shocks` are the standard normals behind it, a[0]'s first."""

    signal: Float[Array, "T k"]
    joint: Float[Array, "T m+r"]  # (a[t], eta[t])
    shocks: Float[Array, " m+T*r"]


def means(posterior: Posterior) -> Means:
    """The forward pass for the mean, which is also the mode."""
    dynamics = posterior.dynamics
    first = mul(dynamics.first_root, posterior.first_offset)
    F, policy = dynamics.step_matrix, (posterior.offset, posterior.gain)
    if is_parallel():
        last, states = affine_scan(*jax.vmap(partial(_maps, F))(policy[::-1]), first)
    else:
        last, states = recur(_move, F, first, policy, False)
    joint = jax.vmap(_with_shock)(states, policy)
    signal = posterior.level + jax.vmap(mul, (None, 0))(dynamics.signal_matrix, joint)
    shocks = jnp.concatenate([posterior.first_offset, joint[:, len(last) :].ravel()])
    return Means(signal, joint, shocks)


def _with_shock(state: Float[Array, " m"], policy: Any) -> Float[Array, " m+r"]:
    offset, gain = policy
    return jnp.concatenate([state, offset + mul(gain, state)])


def _move(F: Array, state: Array, policy: Any) -> Array:
    return mul(F, _with_shock(state, policy))


def joint_covariances(posterior: Posterior) -> Float[Array, "T m+r m+r"]:
    """The posterior covariance of each day's (a, eta)."""
    F = posterior.dynamics.step_matrix
    return _covariances(posterior, jnp.eye(F.shape[1], dtype=F.dtype))


def covariances(posterior: Posterior) -> Float[Array, "T k k"]:
    """The posterior covariance of each day's signal."""
    return _covariances(posterior, posterior.dynamics.signal_matrix)


def _covariances(posterior: Posterior, matrix: Float[Array, "n m+r"]) -> Float[Array, "T n n"]:
    dynamics, policy = posterior.dynamics, (posterior.gain, posterior.root)
    root = mul(dynamics.first_root, posterior.first_root)
    F, first = dynamics.step_matrix, mul(root, root.T)
    if is_parallel():
        on_state, on_noise = jax.vmap(partial(_maps, F))(policy)
        _, states = congruence_scan(on_state, jax.vmap(mul)(on_noise, on_noise.mT), first)
    else:
        _, states = recur(_spread, F, first, policy, False)
    return jax.vmap(partial(_spread, matrix))(states, policy)


def _spread(matrix: Float[Array, "n m+r"], covariance: Float[Array, "m m"], policy: Any) -> Array:
    """The covariance of matrix @ (a, eta), given that of a."""
    on_state, on_noise = _maps(matrix, policy)
    return mul(on_state, covariance, on_state.T) + mul(on_noise, on_noise.T)


def deviations(
    posterior: Posterior, first: Float[Array, "m S"], normals: Float[Array, "T r S"]
) -> list[Float[Array, "T S"]]:
    """S draws of each part of the signal less its posterior mean, from standard normals.

    Every product over the draws is a matrix product, whose derivative XLA runs far faster than
    that of a broadcast.
    """
    dynamics, policy = posterior.dynamics, (posterior.gain, posterior.root)
    on_state, on_noise = jax.vmap(partial(_maps, dynamics.step_matrix))(policy)
    start = mul(dynamics.first_root, posterior.first_root) @ first
    states = linear_recursion(on_state, on_noise @ normals, start)
    on_state, on_noise = jax.vmap(partial(_maps, dynamics.signal_matrix))(policy)
    return [
        (on_state[:, i, None] @ states + on_noise[:, i, None] @ normals)[:, 0]
        for i in range(on_state.shape[1])
    ]
