"""The generator SplitMix64 (Steele, Lea and Flood, 2014), as a kind of JAX key.

Number i of the stream with the seed s is a hash of s + i * INCREMENT. The hash is eight operations,
where JAX's Threefry is a loop of twenty rounds, so a program that draws from it compiles in half
the time and draws three times as fast. A key is split by drawing the new seeds. It needs 64-bit
integers. Forecasts use it to simulate their paths.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32, UInt64

from jaxsv.numerics.special import fast_log

INCREMENT = np.uint64(0x9E3779B97F4A7C15)

Words = UInt32[Array, " 2"]  # JAX holds a key as 32-bit words


def _hash(z: UInt64[Array, " *shape"]) -> UInt64[Array, " *shape"]:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _words(seeds: Int[Array, " *shape"]) -> UInt32[Array, "*shape 2"]:
    return jax.lax.bitcast_convert_type(seeds.astype(jnp.uint64), jnp.uint32)


def _bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
    counts = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    numbers = _hash(jax.lax.bitcast_convert_type(key, jnp.uint64) + counts * INCREMENT)
    return (numbers >> (64 - width)).astype(f"uint{width}")


def _split(key: Words, shape: tuple[int, ...]) -> UInt32[Array, "*shape 2"]:
    return _words(_bits(key, 64, shape))


def _fold_in(key: Words, index: int | UInt32[Array, ""]) -> Words:
    """As in JAX's own generator, this is key number `index` of a split."""
    seed = jax.lax.bitcast_convert_type(key, jnp.uint64)
    return _words(_hash(seed + (jnp.uint64(index) + 1) * INCREMENT))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_words,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="splitmix",
)


def key(words: Words) -> PRNGKeyArray:
    """The key whose seed has these two halves."""
    return jax.random.wrap_key_data(words, impl=_SPLITMIX)


def chisquares(
    key: PRNGKeyArray, dfs: Sequence[Float[Array, ""]], shape: tuple[int, ...]
) -> tuple[Float[Array, " *shape"], ...]:
    """An array of chi-squared draws for each of some degrees of freedom, which are at least 2.

    With a SplitMix key, the rejection method of Marsaglia and Tsang (2000) runs on all the arrays
    at once. JAX's sampler gives each element a key and a loop of its own, and takes a second to
    compile. Keys of other generators still use JAX's sampler, because it has a derivative.
    """
    if jax.random.key_impl(key) != _SPLITMIX:
        pairs = zip(jax.random.split(key, len(dfs)), dfs, strict=True)
        return tuple(jax.random.chisquare(own, df, shape, df.dtype) for own, df in pairs)
    d = jnp.stack(dfs).reshape(-1, *(1,) * len(shape)) / 2 - 1 / 3
    stacked = len(dfs), *shape

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, draws = state  # a draw is negative until it is accepted
        z = jax.random.normal(jax.random.fold_in(key, count), stacked, d.dtype)
        u = 1 - jax.random.uniform(jax.random.fold_in(key, count + 1), stacked, d.dtype)
        v = (1 + z * jax.lax.rsqrt(9 * d)) ** 3
        # Written as a rejection, so that a NaN df ends the loop with NaN draws.
        rejected = (v <= 0) | (fast_log(u) > z**2 / 2 + d * (1 - v + fast_log(v)))
        return count + 2, jnp.where((draws < 0) & ~rejected, jnp.abs(2 * d * v), draws)

    start = jnp.uint32(0), jnp.full(stacked, -1, d.dtype)
    return tuple(jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1])
