"""A model on a grid, as the recursion sees it, and the recursion over all blocks of a series."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.blocks import block_layout, scan_blocks
from jaxsv.backend.padding import BLOCK_DAYS, ORDINARY_LENGTH
from jaxsv.backend.parallel import is_parallel
from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.quadrature import recursion
from jaxsv.engines.quadrature.recursion import Block, Distribution, Filter
from jaxsv.engines.results import Predicted
from jaxsv.models.data import Data, Day

Result = TypeVar("Result")

LONGEST_KEPT = 2**17  # rows, of a filter on a GPU


class Grid(NamedTuple):
    """Node i of row t is the log-variance centres[t] + spacing * (i - middle), less any regressors.

    A grid that is too narrow can only understate the likelihood. One whose spacing exceeds the
    standard deviation of the state's transition can overstate it, and would attract an optimiser.
    On a `blurred` grid that standard deviation is therefore inflated to about the spacing. Such a
    pass only locates the posterior: the search never accepts its likelihood.
    """

    centres: Float[Array, " rows"]
    spacing: Scalar
    middle: Scalar  # a whole number
    blurred: Bool[Array, ""]


class Scales(NamedTuple):
    """What the parameters alone say about the grid that they need."""

    level: Scalar  # a typical first state
    first_means: Float[Array, " 2"]  # the least and the greatest over the regimes, less `level`
    first_deviation: Scalar  # the largest standard deviation of the first state
    move_deviation: Scalar  # the smallest of a move, given the day's return
    loading: Scalar  # the change in the log-variance for a unit of the model's own state
    leverage: Scalar


class Rows(NamedTuple):
    """What the terms of each row depend on, besides the parameters. Arrays are (blocks, B)."""

    day: Day
    previous: Array  # the centre of the row before
    centre: Array
    following: Array  # the centre of the row after
    number: Array  # counted from 0
    used: Array  # false on padding
    linked: Array  # whether a used row follows


class Chain(Spec):
    """The hidden Markov chain of a model on grids of `nodes` nodes. It holds no parameters."""

    follows: ClassVar[bool]  # whether the centres follow the posterior mean, or are all the same

    model: Any
    nodes: int
    by_data: bool = False  # whether its score includes the derivatives in the data

    @property
    def lag(self) -> int:
        """The log-variance of day t is the state on row t + lag. Its return belongs to row t."""
        return 0

    @property
    def approximate(self) -> bool:
        """Whether the moves are approximate. A problem's exact chains follow all such ones."""
        return False

    @property
    def batches_well(self) -> bool:
        """Whether a row is so little work that a CPU gains by taking many parameters at once."""
        return False

    def resized(self, nodes: int) -> Self:
        """The same chain on a grid of another size."""
        return dataclasses.replace(self, nodes=nodes)

    def scales(self, params: Params, data: Data, ends: Float[Array, " 2"]) -> Scales:
        """The scales over an interval of states. If it is NaN, the first day's means stand in."""
        raise NotImplementedError

    def first(self, params: Params, grid: Grid) -> Distribution:
        """The predicted distribution of row 0."""
        raise NotImplementedError

    def block(self, params: Params, grid: Grid, rows: Rows) -> Block:
        """The terms of one block."""
        raise NotImplementedError

    def read_filter(
        self, params: Params, grid: Grid, rows: Rows, found: Filter
    ) -> tuple[Float[Array, "B K N"], Float[Array, "B K N"], Float[Array, " B"]]:
        """Each day's predicted and filtered distribution, and log p(y[t] | earlier returns)."""
        raise NotImplementedError

    def markov_states(
        self, scales: Scales, x: Float[np.ndarray, "R N"], weights: Float[np.ndarray, "R K N"]
    ) -> Predicted:
        """Convert the log-variances x on R rows to the model's states, with unscaled weights."""
        raise NotImplementedError

    def centred(self, params: Params, rows: Rows) -> Rows:
        """If the first state is not random, centre row 0 on it."""
        return rows

    def approximation_error(self, derivatives: Block) -> Float[Array, "B 2"] | None:
        """For approximate moves, an estimate of each row's error and a bound on the rest."""
        return None

    def least_reach(
        self, params: Params, means: Float[Array, " rows"], deviation: Scalar, surprise: Scalar
    ) -> Scalar:
        """How far the grid must reach from the posterior `means`, whatever the posterior shows.

        `deviation` is the largest posterior standard deviation of any day. `surprise` is the
        largest -log p(y[t] | earlier returns), with y[t] in units of its volatility.
        """
        return jnp.zeros((), means.dtype)

    def offsets(self, grid: Grid) -> Float[Array, " N"]:
        """The distance of each node from the centre of its row."""
        return grid.spacing * (jnp.arange(self.nodes, dtype=grid.spacing.dtype) - grid.middle)

    def layout(self, data: Data) -> tuple[int, int]:
        """The number of blocks, and of rows in each."""
        return block_layout(len(data.y) + self.lag)

    def in_blocks(self, data: Data, days: Day) -> Day:
        """The days of the series as (blocks, B) arrays. The added days are missing."""
        blocks, size = self.layout(data)
        padding = 0, blocks * size - len(data.y)
        y, shift = (jnp.pad(x, padding, "edge") for x in (days.y, days.shift))
        days = Day(y, jnp.pad(days.observed, padding), shift)
        return jax.tree.map(lambda x: x.reshape(blocks, size), days)

    def rows(self, data: Data, days: Day, grid: Grid) -> Rows:
        """Every row, given the days `in_blocks`."""
        index, count = jnp.arange(len(grid.centres), dtype=jnp.int32), data.length + self.lag
        last = grid.centres[count - 1]
        centres = jnp.where(index < count, grid.centres, last)
        previous, following = jnp.append(centres[0], centres[:-1]), jnp.append(centres[1:], last)
        columns = previous, centres, following, index, index < count, index < count - 1
        return Rows(days, *(x.reshape(days.y.shape) for x in columns))


def blocks_used(rows: Rows) -> Int[Array, ""]:
    """The number of blocks that are not all padding."""
    return rows.used[:, 0].sum()


def forward(
    chain: Chain, params: Params, grid: Grid, rows: Rows, read: Callable[[Rows, Filter], Result]
) -> Result:
    """Run the filter, and stack `read(rows, filter)` of every block."""

    def step(predicted: Distribution, rows: Rows) -> tuple[Distribution, Result]:
        block = chain.block(params, grid, rows)
        leaving, found = recursion.forward(block, rows.used, predicted)
        return leaving, read(rows, found)

    first = chain.first(params, grid)
    return scan_blocks(step, first, rows, blocks_used(rows), forgets=True)


def forward_then_back(
    chain: Chain,
    params: Params,
    grid: Grid,
    rows: Rows,
    step: Callable[[Array, Rows, Filter], tuple[Array, Result]],
    last: Array,
) -> tuple[Float[Array, "blocks B"], Result]:
    """Run the filter, then `carry, result = step(carry, rows, filter)` from the last block back.

    The filter of an ordinary series is kept. For a longer one only the start of each block is
    kept, and the block is filtered again, so that the memory hardly grows with the length. A GPU
    holds many series at once, so it keeps no weights, which it can compute again without a loop.

    Returns:
        Each row's term of the log-likelihood, and the stacked results.
    """
    keep = rows.used.size <= (LONGEST_KEPT if is_parallel() else ORDINARY_LENGTH + BLOCK_DAYS)

    def kept(_: Rows, found: Filter) -> Filter:
        predicted = found.predicted if keep else found.predicted[0]
        weights: Any = found.weights if keep and not is_parallel() else None
        return Filter(predicted, weights, found.log_totals)

    def back(carry: Array, inputs: tuple[Rows, Filter]) -> tuple[Array, Result]:
        rows, found = inputs
        if not keep:
            found = recursion.forward(chain.block(params, grid, rows), rows.used, found.predicted)[
                1
            ]
        elif found.weights is None:
            log_weights = chain.block(params, grid, rows).log_weights - found.log_totals[:, None]
            found = found._replace(
                weights=jnp.exp(jnp.where(rows.used[:, None], log_weights, -jnp.inf))
            )
        return step(carry, rows, found)

    found = forward(chain, params, grid, rows, kept)
    scan = partial(scan_blocks, reverse=True, forgets=True)
    return found.log_totals, scan(back, last, (rows, found), blocks_used(rows))


def no_ratio(chain: Chain, grid: Grid) -> Distribution:
    """What the backward recursion starts from: no row follows the last block."""
    return jnp.zeros((chain.model.regime_count, chain.nodes), grid.spacing.dtype)


def at_nodes(
    function: Callable[[Day, Scalar], Result], days: Day, h: Float[Array, "B N"]
) -> Result:
    """`function(day, h)` at every node of every row."""
    return jax.vmap(jax.vmap(function, (None, 0)))(days, h)


def edge_mass(probabilities: Float[Array, "*rows N"]) -> Float[Array, "*rows 2"]:
    """Cautious estimates of the probability below the grid and above it.

    Each is that of the outermost node, or of a geometric tail where the nodes fall off slowly.
    """
    edge = jnp.stack([probabilities[..., 0], probabilities[..., -1]], -1)
    inner = jnp.stack([probabilities[..., 1], probabilities[..., -2]], -1)
    ratio = jnp.where(inner > 0, jnp.clip(edge / inner, 0.5, 0.99), 0.5)
    return edge * ratio / (1 - ratio)
