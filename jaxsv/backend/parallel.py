"""What depends on the device: the form of a recursion, and the precision of matrix products."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jaxsv.core.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

_choice = jax.make_user_context(None)  # a part of the key of every `jit` cache
in_wide_batch = jax.make_user_context(False)  # whether many series are being traced side by side


@contextlib.contextmanager
def parallel_in_time(choice: bool | None) -> Iterator[None]:
    """Choose the form of the linear and Gaussian recursions, on this thread, for a `with` block.

    True runs them as associative scans, False one day at a time, and None as suits the default
    device: by days on a CPU, and by scans on any other. The forms agree up to rounding. The choice
    is read when a function is traced, so put the block around the outermost transformation.
    """
    if choice is not None and not isinstance(choice, bool):
        raise InputError(f"parallel_in_time takes True, False or None, not {choice!r:.60}")
    with _choice(choice):
        yield


def chosen_form() -> bool | None:
    """The argument of the `parallel_in_time` in force, to hand to another thread or process."""
    return _choice.value


def is_parallel() -> bool:
    """Whether what is traced now takes the parallel form."""
    return not on_cpu() if _choice.value is None else _choice.value


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def is_sequential_cpu() -> bool:
    """Whether what is traced now is for a CPU, and that CPU does not stand in for a GPU."""
    return on_cpu() and not is_parallel()


def full_products(function: Callable[P, R]) -> Callable[P, R]:
    """Keep every bit in the function's matrix products, unless the user has set their precision.

    By default a GPU or TPU may round their float32 factors to 11 or 8 bits. A CPU does not, but
    one on which a form has been chosen may be tracing for another device.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.default_matmul_precision.value or (_choice.value is None and on_cpu()):
            return function(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return run
