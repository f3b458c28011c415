"""The independent streams of random numbers behind one key."""

import enum

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsv.backend.programs import program


class Stream(enum.IntEnum):
    """The uses of a key. They stay independent when a user gives each the same seed."""

    WARM_UP = 0
    CHAINS = 1
    FILTER = 2
    EVIDENCE = 3
    PRIOR = 4
    SERIES = 5
    PARAMETERS = 6
    FUTURE = 7
    PATHS = 8
    BOOTSTRAP = 9


@program
def _subkey(key: PRNGKeyArray, stream: Array, index: Array) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, stream), index)


def subkey(key: PRNGKeyArray, stream: Stream, index: int = 0) -> PRNGKeyArray:
    """One of a stream's keys."""
    return _subkey(key, np.uint32(stream), np.uint32(index))  # type: ignore[arg-type]
