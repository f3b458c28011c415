"""The warnings of the high-level API, and a way to collect them without issuing them."""

import sys
import warnings
from contextvars import ContextVar
from typing import Any

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class FitWarning(UserWarning):
    """A result came back, but it needs attention: the message says why, and what to do."""


def warn(message: str) -> None:
    """Issue a `FitWarning` at the user's own line, or pass it to `quietly`."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxsv.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def is_quiet() -> bool:
    """Whether warnings are being passed to `quietly`, and so do not reach the user."""
    return _held.get() is not None


def quietly(verb: Any, *args: Any, **keywords: Any) -> tuple[Any, list[str]]:
    """A call's result, and the warnings that it would have issued."""
    held: list[str] = []
    token = _held.set(held)
    try:
        return verb(*args, **keywords), held
    finally:
        _held.reset(token)
