"""The forward and backward passes over a chain of weighted nodes.

The likelihood is a sum over all paths through N nodes a day,

    sum over i of  first[i[0]] prod_{t <= L} weight[t, i[t]] prod_{t < L} psi[t](i[t], i[t+1]).

The passes rescale by the middle node, which lies on the posterior mode. That is cheaper than a sum,
and the time goes to the number of operations in a step and of arrays that span days and nodes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsv.engines.quadrature.links import Link, Nodes, Passes, middle, offsets


class Chain(NamedTuple):
    """log weight[t, i] is density[t, i] + tilt[t] u[i]. Days after `last` (L) are padding."""

    log_first: Nodes
    density: Float[Array, "T N"]
    tilt: Float[Array, " T"]
    link: Link
    last: Int[Array, ""]


class Forward(NamedTuple):
    """`arriving[t]` sums the paths into day t, before its weights, up to scale."""

    log_total: Float[Array, ""]
    arriving: Float[Array, "T N"]
    weights: Float[Array, "T N"]  # 1 at the middle node
    ending: Float[Array, ""]  # the rescaled sum on the last day


def forward(chain: Chain) -> Forward:
    """Sum the paths from the first day on."""
    centre, counts = middle(chain.log_first), jnp.arange(len(chain.tilt)) <= chain.last
    at_centre = chain.density[:, centre]
    weights = jnp.exp(
        chain.density - at_centre[:, None] + chain.tilt[:, None] * offsets(chain.density)
    )

    def step(arriving: Nodes, inputs: Any) -> tuple[Nodes, Nodes]:
        weight, today = inputs
        return chain.link.advance(arriving * weight * (1 / arriving[centre]), today), arriving

    first = jnp.exp(chain.log_first - chain.log_first[centre])
    _, arriving = jax.lax.scan(step, first, (weights, chain.link.daily))
    ending = arriving[chain.last] @ weights[chain.last] / arriving[chain.last, centre]
    scales = jnp.where(counts, at_centre + jnp.log(arriving[:, centre]), 0)
    return Forward(
        chain.log_first[centre] + scales.sum() + jnp.log(ending), arriving, weights, ending
    )


def backward(chain: Chain, sweep: Forward) -> Passes:
    """Sum the paths from the last day back, in the forward pass's scale."""
    days = jnp.arange(len(chain.tilt))
    scale = jnp.where(days <= chain.last, 1 / sweep.arriving[:, middle(chain.log_first)], 0)
    source = jnp.where(days == chain.last, scale / sweep.ending, 0)
    before = sweep.arriving * sweep.weights * scale[:, None]

    def step(after: Nodes, inputs: Any) -> tuple[Nodes, Any]:
        weight, scale, source, before, today = inputs
        product, extras = chain.link.retreat(after, before, today)
        leaving = weight * (scale * product + source)
        return leaving, (leaving, extras)

    inputs = sweep.weights, scale, source, before, chain.link.daily
    _, (leaving, extras) = jax.lax.scan(step, 0 * sweep.weights[0], inputs, reverse=True)
    return Passes(before, leaving, sweep.arriving * leaving, extras, days < chain.last)


def edge_mass(marginals: Float[Array, "T N"]) -> Float[Array, " T"]:
    """A bound on the probability beyond the grid.

    It is that of the outermost nodes, or a geometric tail's where they fall off slowly.
    """

    def tail(edge: Array, inner: Array) -> Array:
        ratio = jnp.where(inner > 0, jnp.clip(edge / inner, 0.5, 0.99), 0.5)
        return edge * ratio / (1 - ratio)

    return tail(marginals[:, 0], marginals[:, 1]) + tail(marginals[:, -1], marginals[:, -2])


@jax.custom_jvp
def log_total(chain: Chain) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the sum over paths, and the posterior mass on the edges of the grid."""
    sweep = forward(chain)
    return sweep.log_total, edge_mass(backward(chain, sweep).marginals).sum()


@log_total.defjvp
def _(primals: tuple[Chain], tangents: tuple[Chain]) -> Any:
    (chain,), (tangent,) = primals, tangents
    sweep = forward(chain)
    passes = backward(chain, sweep)
    marginals = passes.marginals
    gradient = marginals[0], marginals, marginals @ offsets(marginals), chain.link.gradient(passes)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent[:4]), strict=True)
    change = sum(jnp.sum(g * t) for g, t in pairs if t.dtype != jax.dtypes.float0)
    edges = edge_mass(marginals).sum()
    return (sweep.log_total, edges), (change, jnp.zeros_like(edges))
