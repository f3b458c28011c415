"""The error for bad input, and the check of a named choice."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Data, a parameter or an option that jaxsv cannot use. The message names the cause."""


def check_choice(what: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    choices = list(choices)
    if any(isinstance(value, type(choice)) and value == choice for choice in choices):
        return
    near = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
    hint = f" (did you mean {near[0]!r}?)" if near and near[0] != str(value) else ""
    listed = f"choose from {', '.join(map(repr, choices))}" if choices else "there are none"
    raise InputError(f"unknown {what} {value!r}{hint}; {listed}")


def check_count(what: str, value: Any, least: int, most: int) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}")
