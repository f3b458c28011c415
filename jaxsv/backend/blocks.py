"""A scan over blocks of days: sequential on a CPU, and parallel on any other device.

The parallel form is a fixed-point iteration. It groups the blocks into segments of `SEGMENT`
consecutive ones, and runs all segments at once. In the first round, each segment starts from a
guess. In each later round, it starts from the carry with which the segment before it ended. The
rounds stop when no carry changes beyond rounding.

After k rounds the first k segments are exact, so the iteration always ends with the result of the
plain scan. A filter forgets its start within a segment or two, so a few rounds usually suffice,
whatever the length of the series. A segment takes its blocks one after another, so that only one
block of each needs working memory.

A wide batch of series fills the device by itself, and every series would wait for the one that
forgets most slowly. Each series is then a single segment.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxsv.backend.control import any_element
from jaxsv.backend.padding import BLOCK_DAYS
from jaxsv.backend.parallel import in_wide_batch, is_parallel

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")

SHORT_BLOCK = 16  # days in a block, in the parallel form
SEGMENT = 8  # blocks in a segment


def block_layout(days: int) -> tuple[int, int]:
    """The number of blocks, and of days in each. Their product is the same on every device."""
    if days <= BLOCK_DAYS:
        return 1, days
    size = SHORT_BLOCK if is_parallel() else BLOCK_DAYS
    return -(-days // BLOCK_DAYS) * BLOCK_DAYS // size, size


def scan_blocks(
    step: Callable[[Array, Inputs], tuple[Array, Outputs]],
    first: Array,
    inputs: Inputs,
    used: Int[Array, ""],
    *,
    reverse: bool = False,
    forgets: bool = False,
) -> Outputs:
    """The stacked outputs of `carry, output = step(carry, inputs[b])` for the blocks b < `used`.

    Args:
        step: Processes one block. It may close over traced arrays.
        first: The carry that goes into the first block that is run.
        inputs: A pytree whose leaves have a row for each block.
        used: The number of blocks that hold data. The later ones are padding: a CPU skips them, and
            their outputs are zero.
        reverse: Whether to start from block `used - 1`, and end at block 0.
        forgets: Whether a block can start from a carry of ones, and soon forgets its start. If not,
            the blocks run sequentially on every device.
    """
    # The step is traced once, and the arrays that it closes over become arguments.
    one_block = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(first, one_block)
    count = len(jax.tree.leaves(inputs)[0])

    def closed(constants: list[Array], *arguments: Array | Inputs) -> tuple[Array, Outputs]:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def zeros(*blocks: int) -> Outputs:
        return jax.tree.map(lambda x: jnp.zeros((*blocks, *x.shape), x.dtype), shapes[1])

    def fast(constants: list[Array], first: Array, inputs: Inputs, used: Array) -> Outputs:
        step = partial(closed, constants)
        if is_parallel() and forgets and count > 1:
            return _parallel_scan(
                step, first, inputs, jnp.arange(count) < used, reverse, zeros(count)
            )
        return _sequential_scan(step, first, inputs, used, reverse, zeros(count))

    def plain(constants: list[Array], first: Array, inputs: Inputs, used: Array) -> Outputs:
        def run(carry: Array, block: tuple[Array, Inputs]) -> tuple[Array, Outputs]:
            compute = lambda: closed(constants, carry, block[1])  # noqa: E731
            return jax.lax.cond(block[0], compute, lambda: (carry, zeros()))

        return jax.lax.scan(run, first, (jnp.arange(count) < used, inputs), reverse=reverse)[1]

    # A loop of variable length has no reverse mode, so derivatives are taken of a plain scan.
    scan = jax.custom_jvp(fast)
    scan.defjvp(partial(jax.jvp, plain))
    return scan(traced.consts, first, inputs, used)


def _sequential_scan(
    step: Callable[..., tuple[Array, Outputs]],
    first: Array,
    inputs: Inputs,
    used: Int[Array, ""],
    reverse: bool,
    blank: Outputs,
) -> Outputs:
    """Run the first `used` blocks one after another, writing their outputs into `blank`."""

    def run(done: Array, state: tuple[Array, Outputs]) -> tuple[Array, Outputs]:
        b = used - 1 - done if reverse else done
        read = partial(
            jax.lax.dynamic_index_in_dim, index=b, keepdims=False, allow_negative_indices=False
        )
        write = partial(
            jax.lax.dynamic_update_index_in_dim, index=b, axis=0, allow_negative_indices=False
        )
        carry, output = step(state[0], jax.tree.map(read, inputs))
        return carry, jax.tree.map(write, state[1], output)

    return jax.lax.fori_loop(0, used, run, (first, blank))[1]


def _parallel_scan(
    step: Callable[..., tuple[Array, Outputs]],
    first: Array,
    inputs: Inputs,
    used: Bool[Array, " blocks"],
    reverse: bool,
    blank: Outputs,
) -> Outputs:
    """The fixed-point iteration that the module's docstring describes."""
    count = len(used)
    length = count if in_wide_batch.value else math.gcd(count, SEGMENT)

    def in_segments(x: Array) -> Array:
        """Reshape the axis of blocks to (position in the segment, segment)."""
        return x.reshape(-1, length, *x.shape[1:]).swapaxes(0, 1)

    def where(flags: Array, chosen: Array, others: Array | int) -> Array:
        return jnp.where(flags.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, others)

    def one_block(carries: Array, blocks: tuple[Array, Inputs]) -> tuple[Array, Outputs]:
        used, (ends, outputs) = blocks[0], jax.vmap(step)(carries, blocks[1])
        return where(used, ends, carries), jax.tree.map(lambda x: where(used, x, 0), outputs)

    blocks, active = jax.tree.map(in_segments, (used, inputs)), used[::length]
    shift = -1 if reverse else 1
    # Which segments start from another's carry: all but the first one and those of padding.
    follows = active & jnp.roll(active, shift).at[-1 if reverse else 0].set(False)
    firsts = jnp.broadcast_to(first, (len(active), *first.shape))
    inexact = jnp.issubdtype(firsts, jnp.floating)
    rounding = jnp.finfo(firsts.dtype).eps ** 0.7 if inexact else 0

    def one_round(
        state: tuple[Array, Outputs, Array, Array],
    ) -> tuple[Array, Outputs, Array, Array]:
        starts, _, _, rounds = state
        ends, outputs = jax.lax.scan(one_block, starts, blocks, reverse=reverse)
        new = where(follows, jnp.roll(ends, shift, axis=0), firsts)
        if inexact:  # a NaN would otherwise take a round to reach each later segment
            failed = jnp.isnan(new).reshape(len(new), -1).any(1).astype(jnp.int8)
            new = where(follows & (jax.lax.cummax(failed, reverse=reverse) > 0), new * jnp.nan, new)
        settled = jnp.allclose(new, starts, rtol=rounding, atol=0, equal_nan=True)
        return new, outputs, any_element(~settled & (rounds + 1 < active.sum())), rounds + 1

    guesses = where(follows, jnp.ones_like(firsts), firsts)
    start = guesses, jax.tree.map(in_segments, blank), jnp.bool_(True), jnp.int32(0)
    loop = partial(jax.lax.while_loop, lambda state: state[2], one_round)
    outputs = (one_round if length == count else loop)(start)[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(count, *x.shape[2:]), outputs)
