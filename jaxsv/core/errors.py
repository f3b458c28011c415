"""The error for bad input, and the checks that every public function shares."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sized
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

MOST_RETURNS = 10**7
MOST_NUMBERS = 10**9  # in any one array that the user's counts multiply up to


class InputError(ValueError):
    """Data, a parameter or an option that jaxsv cannot use. The message names the cause."""


class NumericalError(ArithmeticError):
    """An engine could not compute a result to its accuracy. No number is returned."""


class UnknownArgument(InputError, TypeError):
    """A keyword that nothing takes. It is also what Python itself would raise."""

    name: str


def _nearest(value: Any, choices: Iterable[Any], likeness: float = 0.6) -> str:
    near = difflib.get_close_matches(str(value), list(map(str, choices)), 1, likeness)
    return f" (did you mean {near[0]!r}?)" if near and near[0] != str(value) else ""


def _unknown(what: str, value: Any, choices: list[Any]) -> str:
    listed = f"choose from {', '.join(map(repr, choices))}" if choices else "there are none"
    return f"unknown {what} {value!r}{_nearest(value, choices)}; {listed}"


def check_choice(what: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(_unknown(what, value, choices))


def check_keywords(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    """The same for the names of arguments."""
    known = list(known)
    for name in given:
        if name not in known:
            error = UnknownArgument(_unknown(what, name, known))
            error.name = name
            raise error


def check_count(what: str, value: Any, least: int, most: int) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least:,} to {most:,}, not {value!r}")


def check_share(what: str, value: Any, *, zero: bool, one: bool) -> None:
    """Refuse anything but a number between 0 and 1. The flags say which ends are allowed."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and (0 < value < 1 or (zero and value == 0) or (one and value == 1))):
        if zero:
            span = "from 0 to 1" if one else "from 0 to below 1"
        else:
            span = "above 0 and at most 1" if one else "above 0 and below 1"
        raise InputError(f"{what} must be a number {span}, not {value!r}")


def check_length(what: str, values: Any) -> None:
    """Refuse a series or a table that is too long, before anything is copied."""
    shape: Any = getattr(values, "shape", None)
    if shape is None:
        shape = (len(values),) if isinstance(values, Sized) else ()
    if max(shape, default=0) > MOST_RETURNS:
        raise InputError(f"{what} is over the limit of {MOST_RETURNS:,} rows")
    if len(shape) > 1:
        check_size(f"rows of {what}", shape[0], math.prod(shape[1:]), "pass fewer columns")


def check_size(what: str, count: int, each: int, advice: str) -> None:
    """Refuse `count` of something that would hold too many numbers together."""
    if int(count) * int(each) > MOST_NUMBERS:
        raise InputError(
            f"{count:,} {what}, of {each:,} numbers each, are over the limit of"
            f" {MOST_NUMBERS:,} numbers; {advice}"
        )


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the nearest, of the function's own or those it passes on."""
    parameters = inspect.signature(function).parameters
    known = [name for name, p in parameters.items() if p.kind != p.VAR_KEYWORD and name != "self"]
    passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        if not passes_on:
            check_keywords(f"argument of {function.__name__}:", keywords, known)
        try:
            return function(*args, **keywords)
        except UnknownArgument as error:
            ours = error.name in keywords and "did you mean" not in str(error)
            if ours and (hint := _nearest(error.name, known, 0.7)):  # it replaces a fuller message
                error.args = (f"unknown argument of {function.__name__}: {error.name!r}{hint}",)
            raise

    return checked


def public_methods(cls: C) -> C:
    """`public`, for each method without an underscore that a class defines."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, public(method))
    return cls
