"""The density of each day's return given the returns before it.

A filter gives the state's distribution as weighted points, so the return's is a finite mixture of
the model's own densities. With several sets of parameters it is the average of their mixtures.

The compiled programs evaluate blocks of `BLOCK` points, each with its own day and parameters. A
mixture is any number of blocks, which the host adds up. So the same programs serve every number
of days, of points and of sets of parameters.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsv.analysis.batches import Used, in_batches, map_first
from jaxsv.analysis.schedule import Terms
from jaxsv.analysis.tails import LogDensities, Rows, Values
from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.markov import Model
from jaxsv.numerics.special import fast_exp, fast_log
from jaxsv.numerics.sums import group_sums

BLOCK = 16  # points. Where the state is known there is one point, which is a block by itself
BATCH = 1024  # blocks in one call of a program
GROUP = 256  # points that a program evaluates side by side
BINS = 128  # of h, into which particles are merged where a return cannot tell them apart
MERGED_ROWS = 32  # in one call of the program that merges them

Y = TypeVar("Y")


class Points(NamedTuple):
    """The state's distribution on R days."""

    states: PyTree[np.ndarray]  # every leaf has the leading axes (R, N)
    weights: Float[np.ndarray, "R N"]


class Blocks(NamedTuple):
    """M blocks of P points for each of R days. Every leaf has the leading axes (R, M)."""

    params: dict[str, np.ndarray]
    states: PyTree[np.ndarray]
    weights: Float[np.ndarray, "R M P"]
    days: Day
    known: Float[np.ndarray, "R M"]  # the known part of the mean
    added: Float[np.ndarray, "R M 2"] | None  # as in `Terms`


class AtPoints(NamedTuple):
    """What each point of some mixtures gives."""

    h: Float[np.ndarray, "R M P"]
    in_mean: Float[np.ndarray, "R M P"] | None  # the in-mean term, if the model has one
    log_terms: Float[np.ndarray, "R M P"] | None  # with it, log(weight * density of the return)


def blocks_of(params: dict[str, np.ndarray], points: Points, terms: Terms) -> Blocks:
    """Cut the points of one set of parameters into blocks. Padding has no weight."""
    rows, count = points.weights.shape
    size = 1 if count == 1 else BLOCK
    shape = rows, -(-count // size)
    states, weights = padded(points, shape[1] * size)
    states = jax.tree.map(lambda x: x.reshape(*shape, size, *x.shape[2:]), states)
    by_day = jax.tree.map(
        lambda x: np.broadcast_to(x[:, None], shape + x.shape[1:]),
        (terms.days, terms.known, terms.added),
    )
    params = {name: np.broadcast_to(x, shape + x.shape) for name, x in params.items()}
    return Blocks(params, states, weights.reshape(*shape, size), *by_day)


def padded(points: Points, count: int) -> Points:
    """`count` points a day. One without weight may have overflowed, and copies the heaviest."""
    weights = np.pad(points.weights, ((0, 0), (0, count - points.weights.shape[1])))
    if (alive := weights > 0).all():
        return points
    chosen = np.where(alive, np.arange(count), weights.argmax(1)[:, None])
    rows = np.arange(len(weights))[:, None]
    return Points(jax.tree.map(lambda x: x[rows, chosen], points.states), weights)


def average(sets: list[Blocks], rows: slice) -> Blocks:
    """The mixtures on some rows, with an equal weight for each set of parameters."""
    blocks = jax.tree.map(lambda *parts: np.concatenate([x[rows] for x in parts], 1), *sets)
    return blocks._replace(weights=blocks.weights / len(sets))


class _Block(NamedTuple):
    """What the programs need of a block. Each argument adds to the time that a call takes."""

    params: Params
    states: PyTree[Array]
    weights: Float[Array, " P"]
    shift: Scalar

    def log_terms(self, model: Model, u: Float[Array, " K"]) -> Float[Array, "P K"]:
        """The log of each point's weight times its density of u, the return less its known mean."""

        def log_density(state: PyTree[Array], u: Scalar) -> Scalar:
            return model.log_density(self.params, state, Day(u, jnp.bool_(True), self.shift))

        logs = jax.vmap(jax.vmap(log_density, (None, 0)), (0, None))(self.states, u)
        return jnp.log(self.weights)[:, None] + logs


def at_points(model: Model, blocks: Blocks) -> AtPoints:
    """Evaluate every point of the mixtures, at the returns of their days."""
    inputs = _flat((_inputs(blocks), blocks.days.y, blocks.days.observed))

    def run(at: Rows, count: np.int32) -> AtPoints:
        return _at_points(model, _take(inputs, at), count)

    found = in_batches(run, blocks.known.size, BATCH)
    return jax.tree.map(lambda x: x.reshape(blocks.weights.shape), found)


@program
def _at_points(model: Model, batch: tuple[_Block, Array, Array], count: Used) -> AtPoints:
    def one(inputs: tuple[_Block, Array, Array]) -> AtPoints:
        block, u, observed = inputs
        day = Day(u, observed, block.shift)
        h = jax.vmap(model.log_variance, (None, 0, None))(block.params, block.states, day)
        in_mean = jax.vmap(model.in_mean_term, (None, 0))(block.params, h)
        log_terms = None if in_mean is None else block.log_terms(model, u[None])[:, 0]
        return AtPoints(h, in_mean, log_terms)  # type: ignore[arg-type]

    return map_first(one, batch, count, GROUP // batch[0].weights.shape[1])


def log_densities(model: Model, blocks: Blocks) -> LogDensities:
    """The mixtures' log-densities, numbered by their rows, as `tails` integrates them."""
    inputs, each = _flat(_inputs(blocks)), blocks.known.shape[1]

    def evaluate(
        rows: Rows, start: Values, step: Values, nodes: Float[np.ndarray, " K"]
    ) -> Float[np.ndarray, "Q K"]:
        which = (each * rows[:, None] + np.arange(each)).ravel()
        starts, steps = (start[:, None] - blocks.known[rows]).ravel(), np.repeat(step, each)

        def run(at: Rows, count: np.int32) -> Float[Array, "blocks K"]:
            batch = _take(inputs, which[at]), starts[at], steps[at]
            return _log_densities(model, batch, nodes, count)

        logs = np.asarray(in_batches(run, len(which), BATCH)).reshape(len(rows), each, -1)
        if each == 1:
            return logs[:, 0]
        top = np.maximum(logs.max(1), np.finfo(float).min)
        return top + np.log(np.exp(logs - top[:, None]).sum(1))

    return evaluate


@program
def _log_densities(
    model: Model,
    batch: tuple[_Block, Array, Array],
    nodes: Float[Array | np.ndarray, " K"],
    count: Used,
) -> Float[Array, "blocks K"]:
    """The log of each block's share of its mixture's density, at u = start + step * nodes."""

    def one(inputs: tuple[_Block, Array, Array]) -> Float[Array, " K"]:
        block, start, step = inputs
        terms = block.log_terms(model, start + step * nodes)
        if len(terms) == 1:
            return terms[0]
        top = terms.max(0)
        return jnp.where(top == -jnp.inf, top, top + fast_log(fast_exp(terms - top).sum(0)))

    return map_first(one, batch, count, GROUP // batch[0].weights.shape[1])


def _inputs(blocks: Blocks) -> _Block:
    return _Block(blocks.params, blocks.states, blocks.weights, blocks.days.shift)  # type: ignore[arg-type]


def _flat(tree: Y) -> Y:
    """Join the leading axes (R, M)."""
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), tree)


def _take(tree: Y, rows: Rows) -> Y:
    return jax.tree.map(lambda x: x.take(rows, 0), tree)


def merged(model: Model, params: Params, particles: Points, days: Day) -> Points:
    """One particle from each of `BINS` bins of h, with the weight of the whole bin."""

    def run(at: Rows, count: np.int32) -> Points:
        return _merged(model, params, _take((particles, days), at), count)

    return in_batches(run, len(particles.weights), MERGED_ROWS)


@program
def _merged(model: Model, params: Params, batch: tuple[Points, Day], count: Used) -> Points:
    def one(inputs: tuple[Points, Day]) -> Points:
        (states, weights), day = inputs
        h = jax.vmap(model.log_variance, (None, 0, None))(params, states, day)
        alive = weights > 1e-12
        low, high = jnp.where(alive, h, jnp.inf).min(), jnp.where(alive, h, -jnp.inf).max()
        bins = jnp.clip((h - low) / (high - low + 1e-12) * BINS, 0, BINS - 1).astype(jnp.int32)
        bins = jnp.where(alive, bins, BINS)
        last = jnp.full(BINS, -1).at[bins].max(jnp.arange(len(h)), mode="drop")
        chosen = jnp.where(last < 0, jnp.argmax(weights), last)
        totals = group_sums(jnp.asarray(weights), bins, BINS)
        return Points(jax.tree.map(lambda x: x[chosen], states), totals)  # type: ignore[arg-type]

    return map_first(one, batch, count, 1)
