"""Where tasks run: on this machine's cores, or on a Dask cluster."""

import concurrent.futures as futures
import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxsv.backend.devices import Device, core_count, local_devices, running_on
from jaxsv.backend.parallel import chosen_form, on_cpu, parallel_in_time
from jaxsv.core.errors import InputError

WAITING = 3  # tasks for each worker that are sent ahead. It keeps the memory flat


def check_client(client: Any) -> None:
    """Refuse anything but None or a Dask client."""
    if client is not None and not (hasattr(client, "get_executor") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r:.60}")


def local_threads() -> int:
    """A thread for each core that one CPU device may use. Several devices share a batch instead."""
    return core_count() if on_cpu() and len(local_devices()) == 1 else 1


def completed(work: Callable[[Any], Any], tasks: Iterable[Any], client: Any) -> Iterator[Any]:
    """`work(task)` of each, in the order in which they end. Dask repeats a lost worker's tasks."""
    run: Any = functools.partial(_in_form, chosen_form(), jax.default_device.value, work)
    if client is None:
        count, context, plain = local_threads(), contextvars.copy_context(), run
        pool: Any = futures.ThreadPoolExecutor(count)
        run = lambda task: context.copy().run(plain, task)  # noqa: E731
    else:
        pool = client.get_executor(pure=False)
    tasks, running = iter(tasks), set[Any]()
    try:
        while True:
            if client is not None:  # workers come and go
                count = max(sum(client.nthreads().values()), 1)
            room = max(WAITING * count - len(running), 0)
            running |= {pool.submit(run, one) for one in itertools.islice(tasks, room)}
            if not running:
                return
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            yield from (one.result() for one in done)
    finally:
        for one in running:
            one.cancel()
        with contextlib.suppress(RuntimeError):
            pool.shutdown(wait=False)


def _in_form(
    form: bool | None, device: Device | None, work: Callable[[Any], Any], task: Any
) -> Any:
    with parallel_in_time(form), running_on(device):
        return work(task)
