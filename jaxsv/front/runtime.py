"""What the front door asks of JAX: float64, few distinct shapes, and a cache for the command."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.models.data import Data


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64, on this thread and for this call alone."""
    with jax.enable_x64(True):
        yield


def padded_length(n: int) -> int:
    """The next of four lengths an octave. A slightly longer series then shares a compiled program."""
    step = max(256, 2 ** (n.bit_length() - 3))
    return -(-n // step) * step


def padded(values: Float[np.ndarray, " n"]) -> Data:
    """A series as the engines take it. Padding changes no result."""
    y = np.full(padded_length(len(values)), np.nan)
    y[: len(values)] = values
    return Data(*jax.device_put((y, np.int32(len(values)))))


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache in a private folder, unless the user has chosen one.

    A cached program is code, so a folder that others can write to is not used.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsv"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except (OSError, RuntimeError):
            return
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
