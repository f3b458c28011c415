"""Quadrature at many parameter values on one window or range, for a sampler.

It saves the search for each mode, the backward pass and every array that spans days and nodes. A
second row of the forward pass sums the paths that have touched an edge of the window, and their
share is the error. Node weights, relative to the middle node's, are held in float32, which costs
the log-likelihood about 1e-4 and doubles the speed. Every other term keeps its precision.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.engines.base import Engine, Likelihood
from jaxsv.engines.quadrature.ladder import DENSITY_SPACING, between
from jaxsv.engines.quadrature.lattice import Lattice
from jaxsv.engines.quadrature.links import Pairwise, middle, offsets
from jaxsv.engines.quadrature.window import MOVE_SPACING, blind, build, rows_of, survey
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of
from jaxsv.numerics.laws import Params

NARROWEST = 0.9  # of the range: a lattice that spans less is not tried
SURPRISE = 1e-15  # of its best node's density: a return less likely may need what float32 lost


class Lanes(Engine):
    """The likelihood on the window of some central parameters, which come with it in the guide.

    Args:
        nodes: their number a day.
        follow: move the window to the mean that its sites give under these parameters.
    """

    nodes: int
    follow: bool

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        window, central = guide
        rest = window.coarsest**-2 - _stiffness(model, central)
        spacing = (_stiffness(model, params) + jnp.maximum(rest, DENSITY_SPACING**-2)) ** -0.5
        if self.follow:
            # The sites know only the central leverage, so their spacing alone can be too coarse.
            window = survey(model, params, data, window.hint, window.sites)
            spacing = jnp.minimum(spacing, window.coarsest)
        grid = build(model, params, data, window, self.nodes, spacing)
        chain, centre = grid.chain, middle(grid.h)
        rows, _ = rows_of(model.dynamics(params), days_of(model, params, data.extended()))
        # A pairwise link is a difference of large terms, which float32 would not survive.
        link = chain.link if isinstance(chain.link, Pairwise) else _single(chain.link)
        rough, cell, u = _single((params, spacing, offsets(grid.h)))
        edge = np.isin(np.arange(self.nodes), (0, self.nodes - 1))

        h = grid.h[:, centre]
        inputs = _single((rows, h, chain.tilt))
        inputs += jax.vmap(partial(model.log_day, rough))(*inputs[:2]), link.daily

        def step(t: Array, state: tuple[Float[Array, "2 N"], Array]) -> tuple[Array, Array]:
            (arriving, scales), today = state, jax.tree.map(lambda x: x[t], inputs)
            day, h, tilt, at_centre, moves = today
            density = jax.vmap(partial(model.log_day, rough, day))(h + cell * u)
            weights, scale = jnp.exp(density - at_centre + tilt * u), arriving[0, centre]
            laws = _single(jnp.where(edge, arriving[0], arriving) * (weights * (1 / scale)))
            return _single(link.advance(laws, moves)), scales + jnp.log(scale)

        first = jnp.exp(chain.log_first - chain.log_first[centre])
        start = _single(jnp.stack([first, 0 * first])), chain.log_first[centre]
        arriving, scales = jax.lax.fori_loop(0, chain.last, step, start)

        last = jax.tree.map(lambda x: x[chain.last], rows)
        ending = jax.vmap(partial(model.log_day, params, last))(h[chain.last] + spacing * u)
        ending = jnp.exp(ending + chain.tilt[chain.last] * u)
        total, touched = jnp.where(edge, arriving[0], arriving) @ ending
        daily = jax.vmap(partial(model.log_day, params))(rows, h) + grid.constants
        value = scales + jnp.sum(jnp.where(jnp.arange(len(h)) < chain.last, daily, 0))
        return Likelihood(value + jnp.log(total), touched / total + blind(grid, window))


class LatticeLanes(Engine):
    """The likelihood on the range of some central parameters, if `nodes` can span it."""

    nodes: int

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        (low, high), days = guide, days_of(model, params, data)
        steps = jnp.arange(self.nodes, dtype=low.dtype) - (self.nodes - 1) / 2
        lattice = Lattice(
            model, params, days, data.length, low + (high - low) * (steps / self.nodes + 0.5)
        )
        finest = (high - low) / self.nodes
        spacing = between(lattice.coarsest(), finest)
        x = (low + high) / 2 + spacing * steps
        lattice = lattice._replace(x=x, walls=jnp.stack([x[0], x[-1]]))
        value, touched = jax.lax.cond(
            spacing >= NARROWEST * finest, _skim, lambda _: (jnp.nan * low,) * 2, lattice
        )
        return Likelihood(value, touched)


def _skim(lattice: Lattice) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood, NaN if float32 may have lost mass; and the share that touched an edge."""
    transition, rough = _single((lattice.model.transition(lattice.params), lattice))
    constant, n = _single(lattice.constant_moves()), len(lattice.x)
    edge, densities = np.isin(np.arange(n), (0, n - 1)), lattice.densities()
    peaks = densities.max(1)
    weights = jnp.exp(_single(densities - peaks[:, None]))

    def weigh(t: Array, laws: Float[Array, "K 2 N"]) -> Float[Array, "K 2 N"]:
        return jnp.where(edge, laws[:, :1], laws) * weights[t]

    def step(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        laws, scales, least = weigh(t, state[0]), *state[1:]
        total, today = laws[:, 0].sum(), jax.tree.map(lambda x: x[t], rough.days)
        mixed = sum(row[:, None, None] * law for row, law in zip(transition, laws, strict=True))
        moved = (mixed * (1 / total)) @ (
            _single(rough.moves(today)) if constant is None else constant
        )
        return moved, scales + jnp.log(total.astype(scales.dtype)), jnp.minimum(least, total)

    first = _single(lattice.first())
    start = jnp.stack([first, 0 * first], 1), jnp.zeros_like(peaks[0]), jnp.ones_like(first[0, 0])
    laws, scales, least = jax.lax.fori_loop(0, lattice.length - 1, step, start)
    total, touched = weigh(lattice.length - 1, laws).sum((0, 2)).astype(scales.dtype)
    value = (
        scales + jnp.log(total) + jnp.where(jnp.arange(len(peaks)) < lattice.length, peaks, 0).sum()
    )
    return jnp.where(jnp.minimum(least, total) > SURPRISE, value, jnp.nan), touched / total


def _stiffness(model: Any, params: Params) -> Float[Array, ""]:
    """1 / spacing^2, as far as the prior's move asks for it, given the return."""
    dynamics = model.dynamics(params)
    move = (
        dynamics.loading[0] * dynamics.impact[0, 0] if dynamics.lead is None else dynamics.lead[0]
    )
    left = 1 if dynamics.leverage is None else 1 - dynamics.leverage[0] ** 2
    return 1 / ((MOVE_SPACING * move) ** 2 * left)


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, tree)
