"""The options with which XLA compiles the programs of the high-level API."""

import functools
from collections.abc import Mapping
from typing import Any

import jax

from jaxsv.backend.parallel import on_cpu

Options = Mapping[str, Any]  # strings, booleans and integers

LIBRARY = "xla_cpu_experimental_ynn_fusion_type"  # the operations that XLA hands to a library
OPTIONS: Options = {
    # Our operations take microseconds. On two threads they end no sooner, at twice the CPU time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    LIBRARY: "",
    "xla_backend_optimization_level": 1,  # compiles sooner, and runs no slower
}
# XLA's older emitters compile in 60% of the time, but can halve the speed of a long inner loop.
# Summing in two levels adds a kernel to every long sum, and gains nothing in float64.
LIGHT_OPTIONS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}

_unknown: set[str] = set()  # the options that this XLA has refused


def tuned(heavy: bool) -> Options:
    """The options for a program that is marked `heavy`, or for any other. They suit a CPU alone."""
    if not on_cpu():
        return {}
    return OPTIONS if heavy else {**OPTIONS, **LIGHT_OPTIONS}


def excludes_library(options: Options) -> bool:
    """Whether XLA will generate all code itself under these options."""
    return options.get(LIBRARY) == "" and _accepts(LIBRARY, "")


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compile with those of the options that this XLA has, as they come and go between releases.

    The options are probed one by one only after XLA has refused them together.
    """
    known = {name: value for name, value in options.items() if name not in _unknown}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError:
        if (fewer := accepted(known)) == known:
            raise
    _unknown.update(known.keys() - fewer.keys())
    return lowered.compile(fewer)


def accepted(options: Options) -> dict[str, Any]:
    """Those of the options that this XLA has. Each costs one empty compilation in a process."""
    return {name: value for name, value in options.items() if _accepts(name, value)}


@functools.cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
