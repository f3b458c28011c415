"""Where a batch of independent series runs, and how many of them one call takes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxsv.backend.devices import accelerator, local_devices
from jaxsv.backend.parallel import chosen_form, on_cpu

Item = TypeVar("Item")
Result = TypeVar("Result")

IN_TURN = 8  # series that a CPU takes in one call, which then costs nothing beside them
SIDE_BY_SIDE = 16, 4096  # the fewest and the most, on any other device
NUMBERS = 2048  # that one series holds for each day: about 16 arrays on a grid of 128 nodes
MEMORY_SHARE = 0.4  # of the device, for each of the two batches that may be on it at once
LIKELIHOODS, DAYS = 128, 2**20  # the most of one series that a GPU takes at once, and their days
WORTHWHILE = 2_000_000  # days in all series together, from which a GPU repays its compilation


def device_for(days: int) -> str:
    """The platform for a job whose series have so many days together."""
    return jax.default_backend() if days >= WORTHWHILE else "cpu"


def batch_size(count: int, days: int, width: int) -> int:
    """How many of `count` series one call takes, on all the local devices together.

    A CPU holds one series at a time. Any other device gets a power of two, so that similar jobs
    share a program. `width` is the number of states that a method simulates for each day.
    """
    devices = local_devices()
    if on_cpu():
        return IN_TURN * len(devices)
    memory = MEMORY_SHARE * (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(memory / (8 * days * max(NUMBERS, 16 * width)), 1)
    wanted = np.clip(count / len(devices), *SIDE_BY_SIDE)
    return 2 ** int(min(np.ceil(np.log2(wanted)), np.log2(fitting))) * len(devices)


def likelihoods_at_once(days: int) -> int:
    """How many likelihoods of one series an accelerator takes at once, or 0 if there is none."""
    if accelerator() is None and not chosen_form():
        return 0
    return min(LIKELIHOODS, 2 ** max(DAYS // days, 1).bit_length() // 2)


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
