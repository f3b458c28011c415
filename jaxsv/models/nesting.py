"""When one model is a special case of another, and what that implies for a likelihood ratio.

The ratio has its usual chi-squared distribution only if the restriction is in the interior of the
parameter space and leaves every other parameter identified. `Nesting` records how a restriction
departs from that. Each family's `nests` method says which models it contains.
"""

from typing import NamedTuple


class Nesting(NamedTuple):
    """The effect on a larger model's parameters of the restriction that gives a smaller one."""

    boundaries: int = 0  # the number of parameters that it puts on the boundary of their range
    unidentified: bool = False  # whether it leaves some parameters without any effect

    def then(self, other: "Nesting | None") -> "Nesting | None":
        """Combine two restrictions. The result is None, for "not nested", if `other` is None."""
        if other is None:
            return None
        return Nesting(self.boundaries + other.boundaries, self.unidentified or other.unidentified)


INTERIOR, BOUNDARY, UNIDENTIFIED = Nesting(), Nesting(1), Nesting(unidentified=True)
