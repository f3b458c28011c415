"""Compile a loop of tiny operations as one function on a CPU.

XLA's CPU runtime dispatches each operation of a loop by itself, which for vectors of 32 numbers
takes longer than the arithmetic. XLA compiles the very smallest loops whole, and marks them with an
attribute. Setting that attribute here makes a filter several times faster, and quicker to compile.
An XLA that ignores it gives the same results, more slowly.

Such a function cannot call YNNPACK, the library to which XLA hands matrix products. So the
attribute is set only in programs that we compile with that turned off (`options.py`), and never in
a user's `jit`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsv.backend.parallel import full_products, is_parallel

Shared = TypeVar("Shared")
Carry = TypeVar("Carry")
Outputs = TypeVar("Outputs")

allowed = jax.make_user_context(False)  # a part of the key of every `jit` cache


def scan_rows(
    step: Callable[[Shared, Carry, Any], tuple[Carry, Outputs]],
    shared: Shared,
    first: Carry,
    rows: Any,
    *,
    reverse: bool = False,
    one_kernel: bool,
) -> tuple[Carry, Outputs]:
    """`lax.scan` of `step(shared, carry, row)`, which must close over no traced array.

    A reverse-mode derivative stores only the carries. With `one_kernel`, the step must be plain
    arithmetic, with no sort, scatter or LAPACK call, so it must never run a user's code.
    """

    def scan(step: Any, shared: Shared, first: Carry, rows: Any) -> tuple[Carry, Outputs]:
        return jax.lax.scan(partial(step, shared), first, rows, reverse=reverse)

    def kernel(shared: Shared, first: Carry, rows: Any) -> tuple[Carry, Outputs]:
        return scan(step, shared, _depending_on((shared, first, rows), first), rows)

    def marked(*arguments: Any) -> tuple[Carry, Outputs]:
        result = jax.jit(kernel)(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    whole = one_kernel and allowed.value and not is_parallel()
    run = jax.custom_jvp(marked if whole else partial(scan, step))
    plain = partial(scan, jax.checkpoint(step, prevent_cse=False))
    run.defjvp(full_products(lambda primals, tangents: jax.jvp(plain, primals, tangents)))
    return run(shared, first, rows)


def _depending_on(arguments: Any, values: Carry) -> Carry:
    """`values` unchanged, with an artificial dependence on every argument.

    XLA aborts the process if a marked function ignores one of its arguments.
    """
    corners = (x[(0,) * x.ndim].astype(jnp.float32) for x in jax.tree.leaves(arguments) if x.size)
    total = sum(corners)
    always = (total == total) | (total != total)
    return jax.tree.map(lambda x: jnp.where(always, x, 0), values)
