"""A `lax.scan` for steps of a few dozen scalar operations, compiled to one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body separately unless the body is tiny, and
the dispatch then costs ten times the arithmetic. A call marked `xla_cpu_small_call` is emitted
whole instead. The mark does not survive transposition, so the adjoint scan is spelled out here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

Carry = TypeVar("Carry")
Step = Callable[[Any, Carry, Any], tuple[Carry, Any]]


def recur(
    step: Step, shared: Any, first: Carry, xs: Any, reverse: bool = False
) -> tuple[Carry, Any]:
    """Scan `step(shared, carry, x) -> (carry, y)` over the leading axis of `xs`.

    The step must close over no traced value and use only the operations of `small`. All leaves
    are floats. Reverse-mode derivatives work, and forward-mode ones on top of them.
    """
    return _recur(step, reverse, shared, first, xs)


def forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each `recur` in it opened to forward-mode derivatives."""
    return lambda *args: jax.vjp(function, *args)[0]


def _kernel(step: Step, reverse: bool, shared: Any, first: Any, xs: Any) -> Any:
    def scan(shared: Any, first: Any, xs: Any) -> Any:
        return jax.lax.scan(partial(step, shared), first, xs, reverse=reverse)

    compiled = jax.jit(scan)

    def marked(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    return jax.lax.platform_dependent(shared, first, xs, cpu=marked, default=compiled)


def _forward(step: Step, reverse: bool, shared: Any, first: Any, xs: Any) -> Any:
    def remembering(shared: Any, carry: Any, x: Any) -> Any:
        following, y = step(shared, carry, x)
        return following, (carry, y)

    last, (carries, ys) = _kernel(remembering, reverse, shared, first, xs)
    return (last, ys), (shared, carries, xs)


def _backward(step: Step, reverse: bool, saved: Any, cotangents: Any) -> Any:
    shared, carries, xs = saved
    d_last, d_ys = cotangents

    def adjoint(shared: Any, running: Any, inputs: Any) -> Any:
        total, d_following = running
        carry, x, d_y = inputs
        d_shared, d_carry, d_x = jax.vjp(step, shared, carry, x)[1]((d_following, d_y))
        return (jax.tree.map(jnp.add, total, d_shared), d_carry), d_x

    start = jax.tree.map(jnp.zeros_like, shared), d_last
    (d_shared, d_first), d_xs = _kernel(adjoint, not reverse, shared, start, (carries, xs, d_ys))
    return d_shared, d_first, d_xs


_recur = jax.custom_vjp(_kernel, nondiff_argnums=(0, 1))
_recur.defvjp(_forward, _backward)
