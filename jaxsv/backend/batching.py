"""How many independent series, or likelihoods, one call of a program takes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxsv.backend.devices import accelerator, local_devices
from jaxsv.backend.parallel import chosen_form, on_cpu

Item = TypeVar("Item")
Result = TypeVar("Result")

CPU_BATCH = 8  # series in one call, enough to make the call's overhead negligible
GPU_BATCHES = 16, 4096  # the fewest and the most series in one call on any other device
# Generous bounds on the memory that a fit needs for each day. The compiler reports about 130 floats
# for quadrature with leverage, and 4 for each path of EIS.
FLOATS_PER_DAY, FLOATS_PER_PATH = 512, 8
MEMORY_SHARE = 0.4  # of the device, for each of the two batches that may be on it at once
LIKELIHOODS = 128  # the most that a sampler sends to a GPU in one call
LIKELIHOOD_DAYS = 2**20  # the most days in all those likelihoods together


def batch_size(count: int, days: int, width: int) -> int:
    """How many of `count` series one call takes, on all the local devices together.

    A CPU holds only one series in memory at a time, so its batch has a fixed size. Any other device
    gets a power of two that fits its memory, so that similar jobs share a program.

    Args:
        count: The number of series in the job.
        days: The padded length of each.
        width: The number of states that the method simulates for each day.
    """
    devices = local_devices()
    if on_cpu():
        return CPU_BATCH * len(devices)
    memory = MEMORY_SHARE * (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
    limit = _power_of_two_below(memory / (8 * days * max(FLOATS_PER_DAY, FLOATS_PER_PATH * width)))
    wanted = 2 ** int(np.ceil(np.log2(np.clip(count / len(devices), *GPU_BATCHES))))
    return min(wanted, limit) * len(devices)


def likelihoods_at_once(days: int) -> int:
    """How many likelihoods of one series to send to a GPU in one call, or 0 if there is no GPU."""
    if accelerator() is None and not chosen_form():
        return 0
    return min(LIKELIHOODS, _power_of_two_below(LIKELIHOOD_DAYS / days))


def _power_of_two_below(bound: float) -> int:
    """The largest power of two that is at most `bound`, and at least 1."""
    return 1 << (max(int(bound), 1).bit_length() - 1)


def in_batches(run: Callable[[list[Item]], Result], items: Sequence[Item], size: int) -> Result:
    """Call `run` on lists of exactly `size` items, and concatenate the results in NumPy.

    `run` returns a pytree with a row for each item. The last list is filled up with copies of its
    last item, so that it needs no other program. If the device runs out of memory, the remaining
    items go in lists of half the size.
    """
    parts, done = [], 0
    while done < len(items):
        batch = list(items[done : done + size])
        try:
            parts.append(jax.device_get(run(batch + batch[-1:] * (size - len(batch)))))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            size //= 2
        else:
            done += size
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(items)], *parts)
