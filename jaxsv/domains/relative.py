"""Parameters whose range, or whose natural size, depends on other parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from jaxtyping import Array, Float

from jaxsv.domains.scalar import Domain

Named = Mapping[str, Any]


class Relative(Domain):
    """The parameter is origin + unit * b, where b lies in `base`.

    A subclass's `frame` gives the origin and the unit. It may use the parameters that it `needs`,
    each of which is either not relative, or listed earlier by the model.
    """

    needs: ClassVar[tuple[str, ...]]
    measure: ClassVar[str]  # b, in words
    tied: ClassVar[bool] = False  # whether an equality binds it to them
    restricted: ClassVar[bool] = False  # whether they limit its range, as `excess` then says

    base: Domain

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", self.base.shape)

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def boxes(self) -> list[tuple[float, float] | None]:
        return self.base.boxes

    @property
    def closed(self) -> bool:
        return self.base.closed

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        """The origin and the unit."""
        raise NotImplementedError

    def excess(self, value: Any, params: Named) -> Any:
        """Above zero if the others rule this value out. It works on NumPy and JAX arrays alike."""
        return -1.0

    def floors(self, value: Array, params: Named) -> dict[str, Array]:
        """The least values that others need, if this one is held at `value`."""
        return {}

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        """b, not the parameter."""
        return self.base.constrain(z, scale)


def in_order(items: Iterable[tuple[str, Domain]]) -> list[tuple[str, Domain]]:
    """Named domains, each after those that it needs."""
    return sorted(items, key=lambda item: isinstance(item[1], Relative))


def constrained(domain: Domain, z: Float[Array, " size"], scale: Array, params: Named) -> Array:
    """The parameter at the coordinates `z`, given those that it needs."""
    if not isinstance(domain, Relative):
        return domain.constrain(z, scale)
    origin, unit = domain.frame(params, scale)
    return origin + unit * domain.base.constrain(z, scale)


def unconstrained(domain: Domain, value: Array, scale: Array, params: Named) -> Array:
    """The inverse of `constrained`."""
    if not isinstance(domain, Relative):
        return domain.unconstrain(value, scale)
    origin, unit = domain.frame(params, scale)
    return domain.base.unconstrain((value - origin) / unit, scale)


def excesses(domains: Mapping[str, Domain], params: Named) -> dict[str, Any]:
    """`excess` of each restricted parameter that is given with all that it needs."""
    return {
        name: domain.excess(params[name], params)
        for name, domain in domains.items()
        if isinstance(domain, Relative) and domain.restricted
        if all(other in params for other in (name, *domain.needs))
    }
