"""Immutable specifications that pass through JAX transformations as static values."""

import dataclasses
from collections.abc import Hashable
from operator import attrgetter
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from jaxsv.core.errors import check_keywords


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Frozen:
    """Makes each subclass a frozen dataclass that is compared by its class and its fields.

    The methods are written out once here, because having `dataclasses` generate them for every
    subclass would slow the import.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _field_names: ClassVar[tuple[str, ...]]
    _identity: ClassVar["attrgetter[Hashable]"]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(kw_only=True, repr=False, eq=False)(cls)
        cls._field_names = tuple(field.name for field in dataclasses.fields(cls))
        cls._identity = attrgetter("__class__", *cls._field_names)
        jax.tree_util.register_static(cls)

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        if type(other) is not type(self):
            return NotImplemented
        return bool(self._identity(self) == self._identity(other))

    def __hash__(self) -> int:
        return hash(self._identity(self))

    def __setattr__(self, name: str, value: object) -> None:
        """Each field is set once, by `__init__`."""
        if name in vars(self) or name not in self._field_names:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")


class Spec(_Frozen):
    """The base class of models, engines, samplers and other immutable sets of options.

    Every subclass is a frozen, keyword-only dataclass: its annotated class attributes are its
    options, and their values must be hashable. It is also a pytree without leaves, so `jax.jit`
    treats it as a static argument, and equal specifications share their compiled programs.
    """

    def __new__(cls, *args: Any, **options: Any) -> Self:
        """Raise `InputError` for an unknown option, and suggest the closest one."""
        if options:
            check_keywords(f"option of {cls._title()}:", options, cls._field_names)
        return super().__new__(cls)

    @classmethod
    def _title(cls) -> str:
        """The name to use in messages: the class's, or the string that users pass as `method=`."""
        name = getattr(cls, "name", None)
        return f"method {name!r}" if isinstance(name, str) else cls.__name__

    def __repr__(self) -> str:
        """The constructor call, without the arguments that are at their defaults."""
        given = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if field.repr and getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(given)})"


class Count(Spec):
    """An integer that is static under `program`, so each value compiles its own program."""

    value: int


def is_built_in(code: object) -> bool:
    """Whether jaxsv defines this class or function. One that `exec` made may have no module."""
    return (getattr(code, "__module__", None) or "").startswith("jaxsv.")
