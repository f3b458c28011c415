"""A flexible density over positions, and its fit to weighted points.

It is a mixture. Each component whitens a position to x, and then takes one coordinate at a time,

    x[j] = shift[j](x[:j]) + exp(log_scale[j](x[:j])) e[j].

A scale that depends on earlier coordinates is a funnel, and a bent shift a curved ridge. The e are
standard normal but for a small share of multivariate t, which keeps the importance weights bounded
under the exponential tails that priors have in unconstrained coordinates.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.numerics.programs import heavy, program
from jaxsv.numerics.special import LOG_2PI

COMPONENTS = 3
DEFENCE, DEFENCE_DOF, DEFENCE_SCALE = 0.04, 4, 1.3
SATURATION = 6.0  # a log scale stops growing at about this many deviations
RIDGE = 0.3  # the precision of each coefficient's prior, in units of one point's information
STEPS, RATE = 100, 0.06

Points = Float[Any, "n p"]


class Shape(NamedTuple):
    """What is fitted. A matrix counts only below its diagonal, and zero changes nothing."""

    log_weight: Float[Array, " K"]
    shift: Float[Array, "K p"]
    log_scale: Float[Array, "K p"]
    slope: Float[Array, "K p p"]
    bend: Float[Array, "K p p"]
    flare: Float[Array, "K p p"]


class Proposal(NamedTuple):
    """x = whitener @ (position[order] - mean), where the whitener is the root's inverse."""

    order: Int[Array, " p"]
    mean: Float[Array, "K p"]
    root: Float[Any, "K p p"]
    whitener: Float[Any, "K p p"]
    shape: Shape


def from_gaussians(order: Any, weights: Any, means: Any, covariances: Any) -> Proposal:
    """The mixture of these normal laws, but for its heavy tails."""
    root = np.linalg.cholesky(covariances[:, order][:, :, order])
    flat, square = np.zeros_like(means), np.zeros_like(root)
    shape: Any = np.log(weights).astype(means.dtype), flat, flat, square, square, square
    return Proposal(order, means[:, order], root, np.linalg.inv(root), Shape(*shape))


def _conditionals(shape: Shape, x: Float[Array, "p n"]) -> tuple[Array, Array]:
    """One component's shift and log scale of each coordinate, given the earlier ones."""
    shift = jnp.tril(shape.slope, -1) @ x + jnp.tril(shape.bend, -1) @ (jnp.sqrt(1 + x**2) - 1.35)
    flare = jnp.tril(shape.flare, -1) @ (x * jax.lax.rsqrt(1 + (x / SATURATION) ** 2))
    return shape.shift[:, None] + shift, shape.log_scale[:, None] + flare


def standardise(proposal: Proposal, k: Any, positions: Points) -> tuple[Points, Array]:
    """The e behind each position under component k, and log |de / d position|."""
    mean, _, whitener, shape = jax.tree.map(lambda x: x[k], proposal[1:])
    x = whitener @ (positions[:, proposal.order] - mean).T
    shift, log_scale = _conditionals(shape, x)
    log_jacobian = jnp.log(jnp.diag(whitener)).sum() - _sum_rows(log_scale)
    return ((x - shift) * jnp.exp(-log_scale)).T, log_jacobian


def place(proposal: Proposal, k: Any, e: Float[Array, " p"]) -> Float[Array, " p"]:
    """The inverse of `standardise`. Each pass settles one more coordinate."""
    mean, root, _, shape = jax.tree.map(lambda x: x[k], proposal[1:])

    def settle(_: Any, x: Array) -> Array:
        shift, log_scale = _conditionals(shape, x)
        return shift + jnp.exp(log_scale) * e[:, None]

    x = jax.lax.fori_loop(0, len(e), settle, jnp.zeros_like(e)[:, None])[:, 0]
    return jnp.zeros_like(e).at[proposal.order].set(mean + root @ x)


def _sum_rows(values: Float[Array, "p n"]) -> Float[Array, " n"]:
    return jnp.ones(len(values), values.dtype) @ values


@program
def log_components(proposal: Proposal, positions: Points) -> Float[Array, "K n"]:
    """The log of each component's weight times its density."""
    p, nu = positions.shape[1], DEFENCE_DOF
    constant = math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) + math.log(DEFENCE)
    constant -= p / 2 * math.log(nu * math.pi * DEFENCE_SCALE**2)

    def one(k: Array) -> Array:
        e, log_jacobian = standardise(proposal, k, positions)
        square = _sum_rows(e.T**2)
        light = math.log(1 - DEFENCE) - (p * LOG_2PI + square) / 2
        heavy = constant - (nu + p) / 2 * jnp.log1p(square / (nu * DEFENCE_SCALE**2))
        return jnp.logaddexp(light, heavy) + log_jacobian

    weights = jax.nn.log_softmax(proposal.shape.log_weight)
    return weights[:, None] + jax.vmap(one)(jnp.arange(len(weights)))


def log_density(proposal: Proposal, positions: Points) -> Float[Array, " n"]:
    """The normalised log-density."""
    return logsumexp(log_components(proposal, positions), axis=0)


def draw(proposal: Proposal, key: PRNGKeyArray) -> Float[Array, " p"]:
    """One position."""
    keys, p, dtype = jax.random.split(key, 3), len(proposal.order), proposal.mean.dtype
    normals = jax.random.normal(keys[0], (p + DEFENCE_DOF,), dtype)
    wide = DEFENCE_SCALE * jax.lax.rsqrt(jnp.mean(normals[p:] ** 2))
    e = normals[:p] * jnp.where(jax.random.uniform(keys[1]) < DEFENCE, wide, 1)
    return place(proposal, jax.random.categorical(keys[2], proposal.shape.log_weight), e)


@program
@heavy
def fit(
    start: Proposal, positions: Points, weights: Float[Any, " n"], log_drawn: Float[Any, " n"]
) -> Proposal:
    """Fit the shape to points drawn from exp(log_drawn), with weights that sum to 1.

    The loss is the divergence of a multiple c of the proposal q from the posterior, estimated as
    sum(c q / drawn) - sum(weights log(c q)). Its first term would be constant in expectation. With
    it, the fit uses the posterior's values like a regression, and has no noise where it is perfect.
    """
    strength = RIDGE * jnp.sum(weights**2)

    def loss(shape: Shape) -> Array:
        log_q = log_density(start._replace(shape=shape), positions)
        pairs = zip(shape, start.shape, strict=True)
        ridge = sum(jnp.sum((new - old) ** 2) for new, old in pairs)
        return logsumexp(log_q - log_drawn) - weights @ log_q + strength * ridge

    optimiser = optax.adam(optax.cosine_decay_schedule(RATE, STEPS), b1=0.8)

    def step(_: Any, state: Any) -> Any:
        change, memory = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], change), memory

    shape, _ = jax.lax.fori_loop(0, STEPS, step, (start.shape, optimiser.init(start.shape)))
    return start._replace(shape=shape)
