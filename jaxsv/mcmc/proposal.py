"""A flexible density over positions, and its fit to weighted points.

It is a mixture. Each component whitens a position to x, and then takes one coordinate at a time,

    x[j] = shift[j](x[:j]) + exp(log_scale[j](x[:j])) e[j].

A scale that depends on earlier coordinates is a funnel, and a bent shift a curved ridge. The e are
standard normal, but for a small defensive share: half of it has multivariate t for e, and half for
x itself. That keeps the importance weights bounded under the exponential tails that priors have in
unconstrained coordinates, and where the fitted shape extrapolates badly.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.programs import heavy, program
from jaxsv.numerics.special import LOG_2PI, fast_log, log_add

COMPONENTS = 3
DEFENCE, DEFENCE_DOF, DEFENCE_SCALE = 0.07, 4, 1.4
SATURATION = 6.0  # a log scale stops growing at about this many deviations
RIDGE = 0.6  # the precision of each coefficient's prior, in units of one point's information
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
    defence: Float[Any, ""]


def from_gaussians(order: Any, weights: Any, means: Any, covariances: Any) -> Proposal:
    """The mixture of these normal laws, but for its heavy tails."""
    root = np.linalg.cholesky(covariances[:, order][:, :, order])
    flat, square = np.zeros_like(means), np.zeros_like(root)
    shape: Any = np.log(weights).astype(means.dtype), flat, flat, square, square, square
    return Proposal(
        order, means[:, order], root, np.linalg.inv(root), Shape(*shape), means.dtype.type(DEFENCE)
    )


def _component(proposal: Proposal, k: Any) -> tuple[Array, Array, Array, Shape]:
    parts = proposal.mean, proposal.root, proposal.whitener, proposal.shape
    return jax.tree.map(lambda x: x[k], parts)


def _conditionals(shape: Shape, x: Float[Array, "p n"]) -> tuple[Array, Array]:
    """One component's shift and log scale of each coordinate, given the earlier ones."""
    shift = jnp.tril(shape.slope, -1) @ x + jnp.tril(shape.bend, -1) @ (jnp.sqrt(1 + x**2) - 1.35)
    flare = jnp.tril(shape.flare, -1) @ (x * jax.lax.rsqrt(1 + (x / SATURATION) ** 2))
    return shape.shift[:, None] + shift, shape.log_scale[:, None] + flare


def _whiten(proposal: Proposal, k: Any, positions: Points) -> tuple[Array, Array, Array, Array]:
    """x and e under component k, each with the log of its Jacobian in the position."""
    mean, _, whitener, shape = _component(proposal, k)
    x = whitener @ (positions[:, proposal.order] - mean).T
    linear = jnp.log(jnp.diag(whitener)).sum()
    shift, log_scale = _conditionals(shape, x)
    return x, linear, (x - shift) * jnp.exp(-log_scale), linear - _sum_rows(log_scale)


def standardise(proposal: Proposal, k: Any, positions: Points) -> tuple[Points, Array]:
    """The e behind each position under component k, and log |de / d position|."""
    *_, e, log_jacobian = _whiten(proposal, k, positions)
    return e.T, log_jacobian


def place(
    proposal: Proposal, k: Any, e: Float[Array, " p"], shaped: Any = True
) -> Float[Array, " p"]:
    """The inverse of `standardise`. Each pass settles one more coordinate."""
    mean, root, _, shape = _component(proposal, k)

    def settle(_: Any, x: Array) -> Array:
        shift, log_scale = _conditionals(shape, x)
        return shift + jnp.exp(log_scale) * e[:, None]

    x = jax.lax.fori_loop(0, len(e), settle, jnp.zeros_like(e)[:, None])[:, 0]
    return jnp.zeros_like(e).at[proposal.order].set(mean + root @ jnp.where(shaped, x, e))


def _sum_rows(values: Float[Array, "p n"]) -> Float[Array, " n"]:
    return jnp.ones(len(values), values.dtype) @ values


@program
def log_components(proposal: Proposal, positions: Points) -> Float[Array, "K n"]:
    """The log of each component's weight times its density."""
    p, nu = positions.shape[1], DEFENCE_DOF
    constant = math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) + jnp.log(proposal.defence / 2)
    constant -= p / 2 * math.log(nu * math.pi * DEFENCE_SCALE**2)

    def log_t(square: Array) -> Array:
        return constant - (nu + p) / 2 * fast_log(1 + square * (1 / (nu * DEFENCE_SCALE**2)))

    def one(k: Array) -> Array:
        x, linear, e, shaped = _whiten(proposal, k, positions)
        square = _sum_rows(e**2)
        normal = jnp.log1p(-proposal.defence) - (p * LOG_2PI + square) / 2
        return log_add(normal + shaped, log_t(square) + shaped, log_t(_sum_rows(x**2)) + linear)

    weights = jax.nn.log_softmax(proposal.shape.log_weight)
    return weights[:, None] + jax.vmap(one)(jnp.arange(len(weights)))


def log_density(proposal: Proposal, positions: Points) -> Float[Array, " n"]:
    """The normalised log-density."""
    return log_add(*log_components(proposal, positions))


def draw(proposal: Proposal, key: PRNGKeyArray) -> Float[Array, " p"]:
    """One position."""
    keys, p, dtype = jax.random.split(key, 3), len(proposal.order), proposal.mean.dtype
    normals = jax.random.normal(keys[0], (p + DEFENCE_DOF,), dtype)
    wide = DEFENCE_SCALE * jax.lax.rsqrt(jnp.mean(normals[p:] ** 2))
    kind = jax.random.uniform(keys[1])
    k = jax.random.categorical(keys[2], proposal.shape.log_weight)
    e = normals[:p] * jnp.where(kind < proposal.defence, wide, 1)
    return place(proposal, k, e, kind >= proposal.defence / 2)


@program
@heavy
def fit(
    start: Proposal, positions: Points, weights: Float[Any, " n"], log_drawn: Float[Any, " n"]
) -> Proposal:
    """Fit the shape to points drawn from exp(log_drawn), with weights that sum to 1.

    With r the posterior over the proposal q, the loss is log E_posterior[r] + log E_q[1], which is
    the log of the number of draws that make one effective draw. Its second term is zero, but is
    estimated too: the fit then uses the posterior's values like a regression, and has no noise
    where it is perfect.
    """
    import optax

    strength = RIDGE * jnp.sum(weights**2)
    log_squares = jnp.where(weights > 0, 2 * jnp.log(weights) + log_drawn, -jnp.inf)

    def loss(shape: Shape) -> Array:
        log_q = log_density(start._replace(shape=shape), positions)
        pairs = zip(shape, start.shape, strict=True)
        ridge = sum(jnp.sum((new - old) ** 2) for new, old in pairs)
        return logsumexp(log_q - log_drawn) + logsumexp(log_squares - log_q) + strength * ridge

    optimiser = optax.adam(optax.cosine_decay_schedule(RATE, STEPS), b1=0.8)

    def step(_: Any, state: Any) -> Any:
        change, memory = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], change), memory

    shape, _ = jax.lax.fori_loop(0, STEPS, step, (start.shape, optimiser.init(start.shape)))
    return start._replace(shape=shape)
