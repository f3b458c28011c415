"""Compile a job's later programs on a second core, while its first ones compile and run.

A first call is nearly all compiling, which holds no interpreter lock. A rehearsal calls the later
programs on stand-in values, and its results are dropped, so it can change no number.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxsv.numerics.backend import chosen_form, parallel_in_time
from jaxsv.numerics.control import is_traced
from jaxsv.numerics.devices import core_count
from jaxsv.numerics.programs import Compiler, compiling_with, current_compiler, signature

_rehearsed: set[Any] = set()


class _Over(Exception):
    """The job has ended, so nothing more is worth compiling."""


@contextlib.contextmanager
def rehearsing(work: Callable[..., Any], *args: Any) -> Iterator[None]:
    """Run `work(*args)` beside the block, the first time that the front door has such arguments."""
    compiler = current_compiler()
    if compiler is None or is_traced(args) or core_count() < 2 or not _is_new(work, args):
        yield
        return
    shared, over = _one_at_a_time(compiler), threading.Event()
    x64, form = jax.enable_x64.value, chosen_form()

    def while_wanted(function: Callable[..., Any]) -> Callable[..., Any]:
        if over.is_set():
            raise _Over
        return shared(function)

    def rehearse() -> None:
        with (
            contextlib.suppress(Exception),  # any error that matters meets the job itself
            jax.enable_x64(x64),
            parallel_in_time(form),
            compiling_with(while_wanted),
        ):
            work(*args)

    thread = threading.Thread(target=rehearse, name="jaxsv compiler")
    thread.start()
    try:
        with compiling_with(shared):
            yield
    finally:
        over.set()
        thread.join()


def _is_new(work: Callable[..., Any], args: Any) -> bool:
    known = len(_rehearsed)
    _rehearsed.add(signature(work, args))
    return len(_rehearsed) > known


def _one_at_a_time(compiler: Compiler) -> Compiler:
    """A thread that wants a program which the other is compiling waits for it."""
    locks: dict[Any, Any] = {}

    def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any) -> Any:
            with locks.setdefault(signature(function, args), threading.Lock()):
                return compiler(function)(*args)

        return run

    return guarded
