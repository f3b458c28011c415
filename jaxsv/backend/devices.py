"""The devices that a call runs on, and one function over many rows on all of them."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsv.backend.parallel import in_wide_batch, is_sequential_cpu, on_cpu
from jaxsv.core.errors import InputError

PLATFORMS = "cpu", "gpu", "tpu"
WIDE = 512  # rows, which fill a GPU without any parallelism in time

Device: TypeAlias = str | jax.Device  # a platform, or one device

# The device that `running_on_cpu` has left, to which large batches may still go.
_suspended: ContextVar[Device | None] = ContextVar("suspended", default=None)


def check_device(device: Device | None) -> None:
    """Refuse anything but None, the name of a platform, or a JAX device."""
    named = isinstance(device, str) and device in PLATFORMS
    if not (named or device is None or isinstance(device, jax.Device)):
        raise InputError(f"device must be 'cpu', 'gpu', 'tpu' or a JAX device, not {device!r:.60}")


def chosen_device(device: Device | None = None) -> Device | None:
    """`device`, or else the user's `jax.default_device`. None if neither is set."""
    check_device(device)
    return jax.default_device.value if device is None else device


@contextlib.contextmanager
def running_on(device: Device | None) -> Iterator[None]:
    """Make the chosen device JAX's default on this thread. If none is chosen, that is the CPU."""
    device = chosen_device(device)
    if isinstance(device, str) and not _is_present(device):
        raise InputError(
            f"device={device!r} was asked for, but JAX finds only {jax.local_devices()}; for an"
            " NVIDIA GPU, install jaxsv with its extra cuda12 or cuda13"
        )
    device = device or host_platform()
    # On a machine with only a CPU, leave the setting alone, since it is part of a program's key.
    unchanged = jax.default_device.value is None and device == jax.default_backend() == "cpu"
    with contextlib.nullcontext() if unchanged else jax.default_device(device):
        yield


@contextlib.contextmanager
def running_on_cpu() -> Iterator[None]:
    """Leave a GPU for work that is too small for it, unless JAX was started without its CPU."""
    if on_cpu() or not _is_present("cpu"):
        yield
        return
    token = _suspended.set(accelerator())
    try:
        with jax.default_device("cpu"):
            yield
    finally:
        _suspended.reset(token)


def accelerator() -> Device | None:
    """The default device unless it is a CPU, or else the one that `running_on_cpu` suspended."""
    return _suspended.get() if on_cpu() else jax.default_device.value or jax.default_backend()


def host_platform() -> str:
    """The platform for small jobs: the CPU, unless JAX was started without it."""
    return "cpu" if _is_present("cpu") else jax.default_backend()


@functools.cache
def _is_present(platform: str) -> bool:
    try:
        return bool(jax.local_devices(backend=platform))
    except RuntimeError:
        return False


def local_devices() -> list[Any]:
    """The default device if that is one device, and otherwise all those of its platform."""
    default = jax.default_device.value
    return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def across(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row of some stacked arrays. Call it inside a `jit`.

    The rows are shared among as many devices as divide their number. A CPU then takes its rows in
    turn, so that no loop waits for the slowest row, and any other device takes them side by side.
    """
    devices, count = local_devices(), len(jax.tree.leaves(rows)[0])
    used = max(n for n in range(1, len(devices) + 1) if count % n == 0)

    def on_one(rows: Any) -> Any:
        if is_sequential_cpu():
            return jax.lax.map(function, rows)
        with in_wide_batch(count // used >= WIDE):
            return jax.vmap(function)(rows)

    if used == 1:
        return on_one(rows)
    mesh, split = Mesh(np.array(devices[:used]), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(on_one, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(rows)
