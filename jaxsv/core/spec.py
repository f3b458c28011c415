"""Immutable specifications that pass through JAX transformations as static values."""

import dataclasses
from operator import attrgetter
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from jaxsv.core.errors import check_keywords


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Frozen:
    """Subclasses share these methods: generating them for each would slow the import."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _field_names: ClassVar[tuple[str, ...]]
    _identity: ClassVar["attrgetter[Any]"]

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

    def __setattr__(self, name: str, value: Any) -> None:
        """Each field is set once, by `__init__`."""
        if name in vars(self) or name not in self._field_names:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")


class Spec(_Frozen):
    """Every subclass is a frozen dataclass and a pytree without leaves.

    Equal specifications therefore share their compiled programs. Fields must be hashable.
    """

    def __new__(cls, *args: Any, **options: Any) -> Self:
        """Refuse an unknown option as any other bad input is refused."""
        if options:
            check_keywords(f"option of {cls._title()}:", options, cls._field_names)
        return super().__new__(cls)

    @classmethod
    def _title(cls) -> str:
        """What a user calls it. A method goes by its `name`."""
        name = getattr(cls, "name", None)
        return f"method {name!r}" if isinstance(name, str) else cls.__name__

    def __repr__(self) -> str:
        """The call that makes it, without the arguments that are at their defaults."""
        given = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if field.repr and getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(given)})"


class Count(Spec):
    """A number that a program is compiled for."""

    value: int
