"""The proposal density of the default sampler: a mixture of K autoregressive flows.

A component first reorders a position and whitens it with its own mean and Cholesky factor L,

    z = inv(L) (position[order] - mean).

Each coordinate of z then has a location and a scale that depend on the earlier coordinates,

    z[j] = m[j] + exp(s[j]) e[j],
    m[j] = shift[j] + sum over i < j of slope[j, i] z[i] + bend[j, i] (sqrt(1 + z[i]^2) - 1.35),
    s[j] = log_scale[j] + sum over i < j of scale_slope[j, i] z[i] / sqrt(1 + (z[i] / 6)^2).

If all the coefficients are zero, the component is normal. `bend` lets it follow a curved ridge,
and 1.35 is the mean of that square root for a standard normal. `scale_slope` lets it follow a
funnel, such as that of mu, whose posterior widens as phi nears 1.

The innovations e are standard normal, except in a small *defensive* share of the draws. In half of
those e is multivariate t, and in the other half z itself is. The priors have exponential tails in
these coordinates, so the t keeps the importance weights bounded. The second half also does so where
the fitted shape extrapolates badly.

Shapes: K components, p coordinates, n points.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count
from jaxsv.core.types import EitherArray, Scalar
from jaxsv.mcmc.target import Position
from jaxsv.numerics.special import LOG_2PI, fast_log, log_add

COMPONENTS = 3
DEFENSIVE_SHARE = 0.07
T_DEGREES, T_SCALE = 4, 1.4  # of the defensive multivariate t
SATURATION = 6.0  # beyond about this many standard deviations, z[i] changes a scale no further
RIDGE = 0.6  # the penalty on a coefficient's change, in units of one point's information
ADAM_STEPS, LEARNING_RATE = 100, 0.06

Points = Float[EitherArray, "n p"]
Component = Int[Array, ""]


class Shape(NamedTuple):
    """The coefficients that `fit` optimises. A matrix is used only below its diagonal."""

    log_weight: Float[EitherArray, " K"]  # up to a constant
    shift: Float[EitherArray, "K p"]
    log_scale: Float[EitherArray, "K p"]
    slope: Float[EitherArray, "K p p"]
    bend: Float[EitherArray, "K p p"]
    scale_slope: Float[EitherArray, "K p p"]


class Proposal(NamedTuple):
    """The mixture. Every field after `order` is in the reordered coordinates."""

    order: Int[EitherArray, " p"]
    mean: Float[EitherArray, "K p"]
    cholesky: Float[EitherArray, "K p p"]  # L
    whitener: Float[EitherArray, "K p p"]  # inv(L)
    shape: Shape
    defensive_share: Float[EitherArray, ""]


def from_gaussians(
    order: Int[np.ndarray, " p"],
    weights: Float[np.ndarray, " K"],
    means: Float[np.ndarray, "K p"],
    covariances: Float[np.ndarray, "K p p"],
) -> Proposal:
    """Return the proposal that is this normal mixture, apart from its defensive share."""
    cholesky = np.linalg.cholesky(covariances[:, order][:, :, order])
    vectors, matrices = np.zeros_like(means), np.zeros_like(cholesky)
    log_weights = np.log(weights).astype(means.dtype)
    shape = Shape(log_weights, vectors, vectors, matrices, matrices, matrices)
    share = means.dtype.type(DEFENSIVE_SHARE)
    return Proposal(order, means[:, order], cholesky, np.linalg.inv(cholesky), shape, share)


def _component(proposal: Proposal, k: Component) -> tuple[Array, Array, Array, Shape]:
    parts = proposal.mean, proposal.cholesky, proposal.whitener, proposal.shape
    return jax.tree.map(lambda x: x[k], parts)


def _conditionals(shape: Shape, z: Float[Array, "p n"]) -> tuple[Array, Array]:
    """Return one component's m and s, each of shape (p, n)."""
    m = jnp.tril(shape.slope, -1) @ z + jnp.tril(shape.bend, -1) @ (jnp.sqrt(1 + z**2) - 1.35)
    s = jnp.tril(shape.scale_slope, -1) @ (z * jax.lax.rsqrt(1 + (z / SATURATION) ** 2))
    return m + shape.shift[:, None], s + shape.log_scale[:, None]


def _whiten(proposal: Proposal, k: Component, x: Points) -> tuple[Array, Array, Array, Array]:
    """Return z, log |dz / dx|, e and log |de / dx| under component k. z and e are (p, n)."""
    mean, _, whitener, shape = _component(proposal, k)
    z = whitener @ (x[:, proposal.order] - mean).T
    log_jacobian = jnp.log(jnp.diag(whitener)).sum()
    m, s = _conditionals(shape, z)
    return z, log_jacobian, (z - m) * jnp.exp(-s), log_jacobian - _sum_rows(s)


def to_innovations(proposal: Proposal, k: Component, x: Points) -> tuple[Array, Array]:
    """Return the innovations e of each position under component k, and log |de / dx|."""
    *_, e, log_jacobian = _whiten(proposal, k, x)
    return e.T, log_jacobian


def from_innovations(
    proposal: Proposal, k: Component, e: Float[Array, " p"], shaped: Array | bool = True
) -> Position:
    """Invert `to_innovations` for one point. If `shaped` is false, take z = e instead."""
    mean, cholesky, _, shape = _component(proposal, k)

    def substitute(_: int, z: Array) -> Array:  # after j passes, the first j coordinates are right
        m, s = _conditionals(shape, z)
        return m + jnp.exp(s) * e[:, None]

    z = jax.lax.fori_loop(0, len(e), substitute, jnp.zeros_like(e)[:, None])[:, 0]
    return jnp.zeros_like(e).at[proposal.order].set(mean + cholesky @ jnp.where(shaped, z, e))


def _sum_rows(values: Float[Array, "p n"]) -> Float[Array, " n"]:
    return jnp.ones(len(values), values.dtype) @ values


@program
def log_components(proposal: Proposal, x: Points) -> Float[Array, "K n"]:
    """Return the log of each component's weight times its density, at each position."""
    p, nu = x.shape[1], T_DEGREES
    half_share = proposal.defensive_share / 2
    constant = math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) + jnp.log(half_share)
    constant -= p / 2 * math.log(nu * math.pi * T_SCALE**2)

    def log_t(squared_norm: Array) -> Array:  # with its weight, half of the defensive share
        return constant - (nu + p) / 2 * fast_log(1 + squared_norm * (1 / (nu * T_SCALE**2)))

    def one(k: Component) -> Array:
        z, z_jacobian, e, e_jacobian = _whiten(proposal, k, x)
        squared_norm = _sum_rows(e**2)
        normal = jnp.log1p(-proposal.defensive_share) - (p * LOG_2PI + squared_norm) / 2
        return log_add(
            normal + e_jacobian,
            log_t(squared_norm) + e_jacobian,
            log_t(_sum_rows(z**2)) + z_jacobian,
        )

    log_weights = jax.nn.log_softmax(proposal.shape.log_weight)
    return log_weights[:, None] + jax.vmap(one)(jnp.arange(len(log_weights)))


def log_density(proposal: Proposal, x: Points) -> Float[Array, " n"]:
    """Return the normalised log density at each position."""
    return log_add(*log_components(proposal, x))


def draw(proposal: Proposal, key: PRNGKeyArray) -> Position:
    """Draw one position."""
    keys, p, dtype = jax.random.split(key, 3), len(proposal.order), proposal.mean.dtype
    normals = jax.random.normal(keys[0], (p + T_DEGREES,), dtype)
    t_factor = T_SCALE * jax.lax.rsqrt(jnp.mean(normals[p:] ** 2))
    uniform = jax.random.uniform(keys[1])
    k = jax.random.categorical(keys[2], proposal.shape.log_weight)
    e = normals[:p] * jnp.where(uniform < proposal.defensive_share, t_factor, 1)
    return from_innovations(proposal, k, e, shaped=uniform >= proposal.defensive_share / 2)


@program
def sample(proposal: Proposal, count: Count, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """Draw `count` positions. Return them, their log densities, and a key for each likelihood."""
    keys = jax.random.split(key, (2, count.value))
    positions = jax.vmap(draw, (None, 0))(proposal, keys[0])
    return positions, log_density(proposal, positions), keys[1]


@program
@heavy
def fit(
    start: Proposal, x: Points, weights: Float[np.ndarray, " n"], log_g: Float[np.ndarray, " n"]
) -> Proposal:
    """Fit the `shape` of the proposal q to the posterior pi, by Adam.

    The positions x were drawn from exp(log_g), and their importance `weights` sum to 1. The loss
    estimates log E_pi[pi / q] + log E_q[1], which is minus the log of the efficiency of q. The
    second term is zero, but estimating it from the same points cancels the noise of the first. The
    fit then uses the values of pi as a regression would, and has no noise where q can equal pi.
    """
    import optax

    penalty = RIDGE * jnp.sum(weights**2)
    log_pi_squared_over_g = jnp.where(weights > 0, 2 * jnp.log(weights) + log_g, -jnp.inf)

    def loss(shape: Shape) -> Scalar:
        log_q = log_density(start._replace(shape=shape), x)
        pairs = zip(shape, start.shape, strict=True)
        change = sum(jnp.sum((new - old) ** 2) for new, old in pairs)
        inefficiency = logsumexp(log_q - log_g) + logsumexp(log_pi_squared_over_g - log_q)
        return inefficiency + penalty * change

    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, ADAM_STEPS), b1=0.8)

    def step(_: int, carry: tuple[Shape, Any]) -> tuple[Shape, Any]:
        shape, optimiser_state = carry
        updates, optimiser_state = optimiser.update(jax.grad(loss)(shape), optimiser_state)
        return optax.apply_updates(shape, updates), optimiser_state

    shape, _ = jax.lax.fori_loop(0, ADAM_STEPS, step, (start.shape, optimiser.init(start.shape)))
    return start._replace(shape=shape)
