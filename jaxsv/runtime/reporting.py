"""The warnings of the high-level API, and a way to collect them instead of issuing them."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

R = TypeVar("R")

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class FitWarning(UserWarning):
    """A result was returned, but it needs attention. The message says why, and what to do."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line. Inside `quietly`, collect it."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxsv.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def is_quiet() -> bool:
    """Return whether `quietly` is collecting the warnings, so that they do not reach the user."""
    return _collected.get() is not None


def quietly(verb: Callable[..., R], *args: Any, **keywords: Any) -> tuple[R, list[str]]:
    """Call `verb`, and return its result with the warnings that it would have issued."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        return verb(*args, **keywords), collected
    finally:
        _collected.reset(token)
