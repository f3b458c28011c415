"""The arguments of `read_returns`, which are checked before the file is opened."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from jaxsv.core.errors import InputError, check_choice
from jaxsv.inputs.parsing.dates import ORDERS
from jaxsv.inputs.reading.limits import MOST

KINDS = "auto", "prices", "returns"
ALIGNMENTS = ("common",)
EVERY = "*"


@dataclass(frozen=True)
class Arguments:
    """The arguments of `read_returns`. `column` is split into `names` and `every`, for "*"."""

    names: list[str]
    every: bool
    kind: str
    date_column: str | Literal[False] | None
    date_order: str | None
    decimal: str | None
    separator: str | None
    missing: list[str]
    encoding: str | None
    sheet: str | None
    by: str | None
    absolute: bool
    align: str | None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        if self.date_order is not None:
            check_choice("date_order", self.date_order, ORDERS)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.align is not None:
            check_choice("align", self.align, ALIGNMENTS)
        if not isinstance(self.absolute, bool):
            raise InputError(f"absolute must be True or False, not {self.absolute!r:.40}")
        if self.absolute and self.kind == "returns":
            raise InputError("absolute= (--absolute) applies to prices, not to returns")
        if self.by is not None and len(self.names) > 1:
            raise InputError("by= (--by) reads one column of values; name only one")
        texts = {name: getattr(self, name) for name in ("separator", "encoding", "sheet", "by")}
        texts["date_column"] = None if self.date_column is False else self.date_column
        for name, value in texts.items():
            if not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {value!r:.40}")
        mark = self.separator
        if mark and (len(mark) > 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'):
            raise InputError(f"separator must be one character such as ';', or '', not {mark!r}")
        if len(self.names) > MOST["columns"]:
            raise InputError(f"column has more names than the limit of {MOST['columns']:,}")


def names_of(column: str | Sequence[str] | None) -> list[str]:
    """The names in the argument `column`."""
    if column is None or (isinstance(column, str) and column == EVERY):
        return []
    names = _listed(column)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"column must be a name, a list of names or '*', not {column!r:.60}")
    return names


def marks_of(missing: str | float | Sequence[str | float]) -> list[str]:
    """The marks in the argument `missing`, as text."""
    marks = _listed(missing)
    if not all(isinstance(mark, str | int | float) for mark in marks):
        raise InputError(f"missing must be text, a number or a list of them, not {missing!r:.60}")
    return [str(mark).strip() for mark in marks]


def _listed(value: object) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [value]
