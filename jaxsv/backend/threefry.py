"""JAX's default generator, Threefry-2x32 (Salmon et al., 2011), written so that XLA fuses it.

On a CPU, JAX runs the twenty rounds as a loop of small kernels, which takes half a filter's time.
Written out, they give the same bits in one kernel. Keys are still split by JAX's loop, which stops
XLA from deriving a key anew for every number.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core  # importing this later would invalidate every `jit` cache
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

S = TypeVar("S")

ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def _bits(key: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> Array:
    if width != 32 or math.prod(shape) == 1:  # scalars gain nothing, and would compile slowly
        return threefry_prng_impl.random_bits(key, width, shape)
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = keys[0], keys[1] + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for i in range(1, 6):
        for rotation in ROTATIONS[(i - 1) % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + keys[i % 3], b + (keys[(i + 1) % 3] + i)
    return a ^ b


_FUSED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    random_bits=_bits,
    fold_in=threefry_prng_impl.fold_in,
    name="fused_threefry",
    tag="fused",
)


def threefry_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of JAX's Threefry, drawn from a key of any generator."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def draw_fused(draw: Callable[[PRNGKeyArray], S], key: PRNGKeyArray) -> S:
    """`draw(key)`, with the same random numbers but computed by the fused generator.

    The key must come from `threefry_key`. If `draw` samples a gamma variable, it keeps JAX's own
    generator, because JAX vectorises its gamma sampler only for that one.
    """
    if _has_gamma(jax.make_jaxpr(draw)(key).jaxpr):
        return draw(key)
    return draw(jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED))


def _has_gamma(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name == "random_gamma"
        or any(map(_has_gamma, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
