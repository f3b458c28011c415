"""The forward-backward recursion of a hidden Markov chain with K regimes and N nodes.

Row t of the chain has a weight w[t](i) for each node. The regime then moves from s to r with the
probability P(s, r), and the node from i to j with the weight M[t](r, i, j).

    forward    predicted[t+1](r, j) = sum over s, i of  filtered[t](s, i) P(s, r) M[t](r, i, j)
               filtered[t] = predicted[t] w[t] / total[t], which sums to 1
    backward   ratio[t](s, i) = w[t](i) / total[t]  sum over r, j of  P M[t] ratio[t+1](r, j)

On the last row, ratio is w / total.

The likelihood is the product of the totals, and predicted * ratio is the smoothed distribution.

The same quantities give the score (Fisher's identity). The derivative of the log-likelihood in
log w[t] is the smoothed distribution, and in P M[t] it is filtered[t] times ratio[t+1]. So no scan
is differentiated, and the score costs little more than the backward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.backend.kernels import scan_rows

Distribution = Float[Array, "K N"]
ONE_KERNEL = 128  # with more nodes, a row is enough work to hide the cost of its dispatch


class DailyMoves(Protocol):
    """M on one row, as a pytree of small arrays. The matrices are never stored for many rows."""

    @property
    def plain(self) -> bool:
        """Whether its methods are plain arithmetic, with none of the model's own code."""

    def matrices(self) -> Float[Array, "K N N"]:
        """M itself."""

    def advance(self, mixed: Float[Array, "K *rows N"]) -> Float[Array, "K *rows N"]:
        """The sum over i of mixed(r, i) M(r, i, j)."""

    def retreat(self, mixed: Distribution, later: Distribution) -> tuple[Distribution, Self]:
        """b(r, i), the sum over j of M(r, i, j) later(r, j), and the gradient of sum(mixed * b).

        The gradient is with respect to this object's own arrays.
        """


class Block(NamedTuple):
    """The terms of the chain on B consecutive rows. M is either `constant` or `daily`."""

    log_weights: Float[Array, "B N"]
    transition: Float[Array, "K K"] | None  # None without regimes
    constant: Float[Array, "K N N"] | None = None
    daily: Any = None  # `DailyMoves`, stacked


class Filter(NamedTuple):
    """The forward pass over a block. The distributions are zero on rows of padding."""

    predicted: Float[Array, "B K N"]
    weights: Float[Array, "B N"]  # w / total
    log_totals: Float[Array, " B"]

    @property
    def filtered(self) -> Float[Array, "B K N"]:
        return self.predicted * self.weights[:, None]


def advance(block: Block, today: DailyMoves, filtered: Distribution) -> Distribution:
    """One move forwards. `filtered` may have a further axis between those of regimes and nodes."""
    mixed = _mixed(block, filtered)
    return today.advance(mixed) if block.constant is None else times(mixed, block.constant)


def times(
    rows: Float[Array, "K *rows N"],
    matrices: Float[Array, "K N N"],
    multiply: Callable[[Array, Array], Array] = jnp.matmul,
) -> Array:
    """Each regime's rows times its matrix. A CPU is faster at this than at a batched product."""
    return jnp.stack([multiply(rows[regime], matrices[regime]) for regime in range(len(rows))])


def _mixed(block: Block, filtered: Distribution) -> Distribution:
    """The distribution after the regime has moved."""
    if block.transition is None:
        return filtered
    return jnp.tensordot(block.transition.T, filtered, 1)


def forward(
    block: Block, used: Bool[Array, " B"], predicted: Distribution
) -> tuple[Distribution, Filter]:
    """Filter the `used` rows. Return the predicted distribution of the next block's first row."""
    peaks = _peaks(block, used)

    def step(block: Block, predicted: Distribution, row: Any) -> tuple[Distribution, Any]:
        log_weights, peak, used, today = row
        weights = jnp.exp(log_weights - peak)
        total = jnp.where(used, (predicted @ weights).sum(), 1)
        weights = weights * (1 / total)
        return advance(block, today, predicted * weights), (predicted, weights, total)

    leaving, (rows, scaled, totals) = _scan(
        block, step, predicted, (block.log_weights, peaks, used, block.daily)
    )
    return leaving, Filter(rows, scaled, jnp.where(used, peaks, 0) + jnp.log(totals))


def forward_to_edges(
    block: Block, used: Bool[Array, " B"], predicted: Float[Array, "K 2 N"]
) -> tuple[Float[Array, "K 2 N"], tuple[Float[Array, " B"], Float[Array, " B"]]]:
    """`forward`, with a second distribution for the paths that have touched an outermost node.

    On the last row, their share is the posterior probability of touching an edge. It estimates the
    error of the grid's width, with no backward pass. With a constant M the loop runs in float32,
    which costs the log-likelihood about 1e-4. A row is NaN if its total is so small that a part of
    it may have underflowed.

    Returns:
        The next two distributions, and each row's log total and share.
    """
    peaks, nodes, full = _peaks(block, used), block.log_weights.shape[1], predicted.dtype
    edge = np.isin(np.arange(nodes), (0, nodes - 1))

    def step(block: Block, predicted: Array, row: Any) -> tuple[Array, Array]:
        log_weights, used, today = row
        weighted = jnp.where(edge, predicted[:, :1], predicted) * jnp.exp(log_weights)
        totals = jnp.where(used, weighted.sum((0, 2)), 1)
        return advance(block, today, weighted * (1 / totals[0])), totals

    block = block._replace(log_weights=block.log_weights - peaks[:, None])
    if block.daily is None:
        block, predicted = jax.tree.map(lambda x: x.astype(jnp.float32), (block, predicted))
    leaving, totals = _scan(block, step, predicted, (block.log_weights, used, block.daily))
    total, touched = jnp.where(totals[:, 0] > jnp.finfo(totals).tiny ** 0.4, totals.T, jnp.nan)
    log_totals = jnp.where(used, peaks, 0) + jnp.log(total.astype(full))
    return leaving.astype(full), (log_totals, (touched / total).astype(full))


def backward(
    block: Block, found: Filter, last: Bool[Array, " B"], ratio: Distribution
) -> tuple[Distribution, Float[Array, "B K N"], Block]:
    """Go back over a block from the `ratio` of the row after it. `last` marks the chain's end.

    Returns:
        The ratio of the block's first row, the smoothed distributions, and the derivatives of the
        log-likelihood in the block's terms.
    """

    def step(block: Block, state: tuple[Distribution, Any], row: Any) -> tuple[Any, Any]:
        (later, by_transition), (predicted, weights, last, today) = state, row
        filtered = predicted * weights
        if block.constant is None:
            reached, today = today.retreat(_mixed(block, filtered), later)
        else:
            reached = times(later, block.constant)
        if block.transition is not None:
            by_transition += (filtered[:, None] * reached).sum(2)
            reached = block.transition @ reached
        ratio = weights * (reached + last)
        return (ratio, by_transition), (ratio, today)

    rows = found.predicted, found.weights, last.astype(ratio.dtype), block.daily
    transposed = block._replace(constant=None if block.constant is None else block.constant.mT)
    first = ratio, jax.tree.map(jnp.zeros_like, block.transition)
    (_, by_transition), (ratios, by_daily) = _scan(transposed, step, first, rows, reverse=True)
    smoothed, by_constant = found.predicted * ratios, None
    if block.constant is not None:
        mixed = _mixed(block, found.filtered.swapaxes(0, 1))
        later = jnp.concatenate([ratios[1:], ratio[None]]).swapaxes(0, 1)
        by_constant = times(mixed, later, partial(jnp.tensordot, axes=(0, 0)))
    derivatives = Block(over_regimes(smoothed), by_transition, by_constant, by_daily)
    # Blocks that run in parallel start from a guess at `ratio` (see `scan_blocks`). Normalise it,
    # or the scale of that guess would reach every earlier block.
    return ratios[0] / smoothed[0].sum(), smoothed, derivatives


def over_regimes(distributions: Float[Array, "B K N"]) -> Float[Array, "B N"]:
    """The distributions of the node alone."""
    first, *others = (distributions[:, s] for s in range(distributions.shape[1]))
    return sum(others, first)


def _peaks(block: Block, used: Bool[Array, " B"]) -> Float[Array, " B"]:
    """What to subtract from each row's log weights: their largest, or on padding infinity."""
    # It cancels in every result, and the derivative of a maximum can be NaN after rounding.
    return jax.lax.stop_gradient(jnp.where(used[:, None], block.log_weights, jnp.inf)).max(1)


def _scan(
    block: Block, step: Callable[..., Any], first: Any, rows: Any, reverse: bool = False
) -> Any:
    """A scan over the rows, whose step gets the terms of the block that all rows share."""
    small = block.log_weights.shape[1] <= ONE_KERNEL and (block.daily is None or block.daily.plain)
    shared = block._replace(log_weights=None, daily=None)  # type: ignore[arg-type]
    return scan_rows(step, shared, first, rows, reverse=reverse, one_kernel=small)
