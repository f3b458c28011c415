"""Random keys, from whatever users give for one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError

Key = int | PRNGKeyArray


@program
def _seeded(seed: Any) -> PRNGKeyArray:
    return jax.random.key(seed)


def key_of(key: Key) -> PRNGKeyArray:
    """A typed JAX key."""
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


@program
def fold(key: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    """`jax.random.fold_in`, without an eager operation."""
    return jax.random.fold_in(key, index)
