"""What the high-level API asks of JAX: float64 and our compiler options."""

import contextlib
from collections.abc import Iterator

import jax

from jaxsv.backend.memory import table
from jaxsv.backend.options import tuned
from jaxsv.backend.programs import compiling_with


@contextlib.contextmanager
def front_door() -> Iterator[None]:
    """Compute in float64 with our compiler options, on this thread and for this call alone."""
    table.check_occasionally()
    with jax.enable_x64(True), compiling_with(tuned):
        yield
