"""A fence against XLA's fusion.

On a CPU, XLA recomputes a cheap-looking array inside each of its consumers, and a consumer that
pads or gathers then runs the whole chain unvectorised, ten times slower. It fuses straight through
`optimization_barrier`, but not through a conditional.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

S = TypeVar("S")


def stored(values: S, anchor: Array) -> S:
    """`values`, computed once and written to memory. `anchor` is any traced array."""
    first = anchor.ravel()[0].astype(jnp.float32)  # XLA knows that an integer equals itself
    always = (first == first) | (first != first)
    return jax.lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))
