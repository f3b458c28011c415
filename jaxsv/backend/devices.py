"""The local devices and cores, and one function over many rows on all of those devices."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def across(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row of some stacked arrays. Call it inside a `jit`.

    The rows are shared among as many devices as divide their number. A CPU then takes its rows in
    turn, so that no loop waits for the slowest row, and any other device takes them side by side.
    """
    devices, count = jax.local_devices(), len(jax.tree.leaves(rows)[0])
    used = max(n for n in range(1, len(devices) + 1) if count % n == 0)

    def on_one(rows: Any) -> Any:
        cpu = devices[0].platform == "cpu"
        return jax.lax.map(function, rows) if cpu else jax.vmap(function)(rows)

    if used == 1:
        return on_one(rows)
    mesh, split = Mesh(np.array(devices[:used]), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(on_one, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(rows)
