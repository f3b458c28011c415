"""The exceptions of jaxsv, and the checks of arguments that the public functions share.

Each check raises `InputError`. Its argument `what` names the checked value in the message.
"""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

MOST_RETURNS = 10**7
MOST_NUMBERS = 10**9  # in one array whose size is a product of counts that the user chose


class InputError(ValueError):
    """Raised for data, a parameter or an option that jaxsv cannot use.

    The message names the cause.
    """


class NumericalError(ArithmeticError):
    """Raised, in place of an inaccurate result, when an engine cannot reach its accuracy."""


class UnknownArgument(InputError, TypeError):
    """Raised for an unknown keyword argument. It is also a `TypeError`, as Python's own is."""

    name: str


def _suggestion(value: object, choices: Iterable[object], similarity: float = 0.6) -> str:
    """A clause that suggests the choice spelt most like `value`, or "" if none is close."""
    near = difflib.get_close_matches(str(value), list(map(str, choices)), 1, similarity)
    return f" (did you mean {near[0]!r}?)" if near and near[0] != str(value) else ""


def _unknown_message(what: str, value: object, choices: Sequence[object]) -> str:
    listed = f"choose from {', '.join(map(repr, choices))}" if choices else "there are none"
    return f"unknown {what} {value!r}{_suggestion(value, choices)}; {listed}"


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Check that `value` is among `choices`. The message suggests the closest one."""
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(_unknown_message(what, value, choices))


def check_keywords(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Check that every name in `given` is among `known`, or raise `UnknownArgument`."""
    known = list(known)
    for name in given:
        if name not in known:
            error = UnknownArgument(_unknown_message(what, name, known))
            error.name = name
            raise error


def check_count(what: str, value: Any, least: int, most: int) -> None:
    """Check that `value` is a whole number from `least` to `most`, inclusive."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least:,} to {most:,}, not {value!r}")


def check_share(what: str, value: Any, *, zero: bool, one: bool) -> None:
    """Check that `value` lies between 0 and 1. `zero` and `one` say whether each end is allowed."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and (0 < value < 1 or (zero and value == 0) or (one and value == 1))):
        if zero:
            span = "from 0 to 1" if one else "from 0 to below 1"
        else:
            span = "above 0 and at most 1" if one else "above 0 and below 1"
        raise InputError(f"{what} must be a number {span}, not {value!r}")


def check_length(what: str, values: object) -> None:
    """Check that a series or table is not too large, without copying it."""
    shape: tuple[int, ...] | None = getattr(values, "shape", None)
    if shape is None:
        shape = (len(values),) if isinstance(values, Sized) else ()
    if max(shape, default=0) > MOST_RETURNS:
        raise InputError(f"{what} is over the limit of {MOST_RETURNS:,} rows")
    if len(shape) > 1:
        check_size(f"rows of {what}", shape[0], math.prod(shape[1:]), "pass fewer columns")


def check_size(what: str, count: int, each: int, advice: str) -> None:
    """Check that `count` items of `each` numbers stay within `MOST_NUMBERS` in all."""
    if int(count) * int(each) > MOST_NUMBERS:
        raise InputError(
            f"{count:,} {what}, of {each:,} numbers each, are over the limit of"
            f" {MOST_NUMBERS:,} numbers; {advice}"
        )


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function so that a misspelt keyword's error suggests the right one.

    If the function forwards `**options` to a model or a method, an unknown option is also compared
    with the function's own arguments.
    """
    parameters = inspect.signature(function).parameters
    known = [name for name, p in parameters.items() if p.kind != p.VAR_KEYWORD and name != "self"]
    forwards_keywords = any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        if not forwards_keywords:
            check_keywords(f"argument of {function.__name__}:", keywords, known)
        try:
            return function(*args, **keywords)
        except UnknownArgument as error:
            unexplained = error.name in keywords and "did you mean" not in str(error)
            # Only a close match is worth replacing the message, which lists all the options.
            if unexplained and (suggestion := _suggestion(error.name, known, 0.7)):
                error.args = (
                    f"unknown argument of {function.__name__}: {error.name!r}{suggestion}",
                )
            raise

    return checked


def public_methods(cls: C) -> C:
    """Apply `public` to each method of a class whose name does not start with an underscore."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, public(method))
    return cls
