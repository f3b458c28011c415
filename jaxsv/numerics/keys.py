"""JAX random keys from users' seeds or keys.

Outside a program, each `jax.random` call would be an eager operation that every new process
compiles again. So the operations on keys are programs, which are cached on disk.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray, Shaped

from jaxsv.backend.devices import running_on_cpu
from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError
from jaxsv.core.types import IntLike

Key = int | PRNGKeyArray


@program
def _seeded(seed: np.int64) -> PRNGKeyArray:
    return jax.random.key(seed)


def key_of(key: Key) -> PRNGKeyArray:
    """A typed JAX key from an integer seed, a typed key, or a raw key of two uint32 words."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    elif isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**63:
        return _seeded(np.int64(key))
    raise InputError(f"key must be a non-negative integer or one JAX key, not {key!r:.60}")


def check_key(key: Key) -> None:
    """Raise `InputError` for anything that `key_of` rejects, without using a GPU's memory."""
    with running_on_cpu():
        key_of(key)


def keys_of(keys: Sequence[Key]) -> PRNGKeyArray:
    """A vector of typed keys, from a list of integer seeds or of one key repeated."""
    if isinstance(keys[0], int | np.integer):
        return _all_seeded(np.array(keys, np.int64))
    assert all(key is keys[0] for key in keys)
    return repeated(key_of(keys[0]), np.zeros(len(keys)))


@program
def _all_seeded(seeds: Int[np.ndarray, " n"]) -> PRNGKeyArray:
    return jax.vmap(jax.random.key)(seeds)


@program
def repeated(key: PRNGKeyArray, like: Shaped[ArrayLike, " n"]) -> PRNGKeyArray:
    """One key, as many times as `like` has elements."""
    return jnp.broadcast_to(key, np.shape(like))


@program
def fold(key: PRNGKeyArray, index: IntLike) -> PRNGKeyArray:
    """`jax.random.fold_in`, without an eager operation."""
    return jax.random.fold_in(key, index)
