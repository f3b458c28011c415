"""What the front door asks of JAX: float64, our compiler options, and few distinct shapes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsv.backend.programs import compiling_with, current_compiler, is_heavy

OPTIONS = {
    # Our operations take microseconds. On two threads they end no sooner, at twice the CPU time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,  # compiles sooner, and runs no slower
}
# XLA's older emitters compile in 60% of the time, but can halve the speed of a long inner loop.
LIGHT_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


class Compiler:
    """How the front door compiles: with which options, and for which lengths."""

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return tuned(function)


def _compiler() -> Compiler:
    current = current_compiler()
    return current if isinstance(current, Compiler) else Compiler()


@contextlib.contextmanager
def front_door() -> Iterator[None]:
    """Compute in float64 with our compiler options, on this thread and for this call alone."""
    _keep_scratch_memory()
    with jax.enable_x64(True), compiling_with(_compiler()):
        yield


@functools.cache
def _keep_scratch_memory() -> None:
    """Allocate and free one large block, untouched.

    glibc then keeps freed blocks up to that size. Otherwise it hands each evaluation's scratch
    memory back to the system, and faulting it in again takes as long as the arithmetic.
    """
    np.empty(30 << 20, np.uint8)


@functools.cache
def tuned(function: Callable[..., Any]) -> Any:
    """`jax.jit` with our compiler options."""
    wanted = OPTIONS if is_heavy(function) else OPTIONS | LIGHT_OPTIONS
    return jax.jit(function, compiler_options=accepted(wanted))


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this XLA has."""
    return {name: value for name, value in options.items() if _accepts(name, value)}


@functools.cache
def _accepts(name: str, value: Any) -> bool:
    """Whether this is a CPU whose XLA has the option. Options come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
