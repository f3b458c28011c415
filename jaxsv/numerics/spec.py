"""Immutable specifications that pass through JAX transformations as static values."""

import dataclasses
from typing import Any, dataclass_transform

import jax


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Frozen:
    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        jax.tree_util.register_static(cls)


class Spec(_Frozen):
    """Every subclass is a frozen dataclass and a pytree without leaves.

    Equal specifications therefore share their compiled programs. Fields must be hashable.
    """

    def __repr__(self) -> str:
        """The call that makes it, without the arguments that are at their defaults."""
        given = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(given)})"
