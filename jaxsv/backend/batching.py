"""Where a batch of independent series runs, and how many of them one call takes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxsv.backend.devices import accelerator, host_platform, local_devices
from jaxsv.backend.parallel import chosen_form, on_cpu

Item = TypeVar("Item")
Result = TypeVar("Result")

CPU_BATCH = 8  # series in one call, enough to make the call's overhead negligible
GPU_BATCHES = 16, 4096  # the fewest and the most series in one call on any other device
MIN_GPU_DAYS = 2_000_000  # in all series together, from which a GPU should repay its compilation
# The memory of a fit for each day. The compiler reports about 130 floats for quadrature with
# leverage, and 4 for each path of EIS.
FLOATS_PER_DAY, FLOATS_PER_PATH = 512, 8
MEMORY_SHARE = 0.4  # of the device, for each of the two batches that may be on it at once
LIKELIHOODS = 128  # the most that a sampler sends to a GPU in one call
LIKELIHOOD_DAYS = 2**20  # the most days in all those likelihoods together


def device_for(days: int) -> str:
    """The platform for a job whose series have so many days together."""
    return jax.default_backend() if days >= MIN_GPU_DAYS else host_platform()


def batch_size(count: int, days: int, width: int) -> int:
    """How many of `count` series one call takes, on all the local devices together.

    A CPU holds one series at a time. Any other device gets a power of two, so that similar jobs
    share a program. `width` is the number of states that a method simulates for each day.
    """
    devices = local_devices()
    if on_cpu():
        return CPU_BATCH * len(devices)
    memory = MEMORY_SHARE * (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
    limit = _power_of_two_below(memory / (8 * days * max(FLOATS_PER_DAY, FLOATS_PER_PATH * width)))
    wanted = 2 ** int(np.ceil(np.log2(np.clip(count / len(devices), *GPU_BATCHES))))
    return min(wanted, limit) * len(devices)


def likelihoods_at_once(days: int) -> int:
    """How many likelihoods of one series an accelerator takes at once, or 0 if there is none."""
    if accelerator() is None and not chosen_form():
        return 0
    return min(LIKELIHOODS, _power_of_two_below(LIKELIHOOD_DAYS / days))


def _power_of_two_below(bound: float) -> int:
    """The largest that is at most `bound`, or else 1."""
    return 1 << (max(int(bound), 1).bit_length() - 1)


def in_batches(run: Callable[[list[Item]], Result], items: Sequence[Item], size: int) -> Result:
    """`run` on lists of exactly `size` items, with its stacked results joined again, in NumPy.

    The last list is filled with copies of its last item. If the device runs out of memory, the
    remaining items go in lists of half the size.
    """
    parts, done = [], 0
    while done < len(items):
        some = list(items[done : done + size])
        try:
            parts.append(jax.device_get(run(some + some[-1:] * (size - len(some)))))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            size //= 2
        else:
            done += size
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(items)], *parts)
