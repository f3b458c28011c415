"""What the front door asks of JAX: float64, our compiler options, and few distinct shapes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.models.data import Data
from jaxsv.numerics.programs import compiling_with, current_compiler

# Our operations take microseconds. Split over threads they finish no sooner, at twice the CPU time.
ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@contextlib.contextmanager
def front_door() -> Iterator[None]:
    """Compute in float64 with our compiler options, on this thread and for this call alone."""
    with jax.enable_x64(True), compiling_with(current_compiler() or tuned):
        yield


@functools.cache
def tuned(function: Callable[..., Any]) -> Any:
    """`jax.jit` with our compiler options."""
    return jax.jit(function, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any]:
    """`ONE_THREAD`, unless this release of XLA has dropped one of its options."""
    try:
        jax.jit(lambda: None, compiler_options=ONE_THREAD).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return ONE_THREAD


def padded_length(n: int) -> int:
    """The next of four lengths an octave. Series of similar lengths then share programs."""
    step = max(256, 2 ** (n.bit_length() - 3))
    return -(-n // step) * step


def padded(values: Float[np.ndarray, " n"]) -> Data:
    """A series as the engines take it. Padding changes no result."""
    y = np.full(padded_length(len(values)), np.nan)
    y[: len(values)] = values
    return Data(*jax.device_put((y, np.int32(len(values)))))
