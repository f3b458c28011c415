"""What the front door asks of JAX: float64 and our compiler options."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np

from jaxsv.backend.options import tuned
from jaxsv.backend.programs import compiling_with


@contextlib.contextmanager
def front_door() -> Iterator[None]:
    """Compute in float64 with our compiler options, on this thread and for this call alone."""
    _keep_scratch_memory()
    with jax.enable_x64(True), compiling_with(tuned):
        yield


@functools.cache
def _keep_scratch_memory() -> None:
    """Allocate and free one large block, untouched.

    glibc then keeps freed blocks up to that size. Otherwise it hands each evaluation's scratch
    memory back to the system, and faulting it in again takes as long as the arithmetic.
    """
    np.empty(30 << 20, np.uint8)
