"""A series as the engines hold it, and one day of it as a model sees it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Data(NamedTuple):
    """Returns, NaN where missing. Rows from `length` on are padding, and are NaN too."""

    y: Float[Array, " T"]
    length: Int[Array, ""]

    @property
    def observed(self) -> Bool[Array, " T"]:
        """Which rows hold a return."""
        return ~jnp.isnan(self.y)

    @property
    def scale(self) -> Float[Array, ""]:
        """The standard deviation of the returns, or 1 if they have none."""
        deviation = jnp.nanstd(self.y)
        return jnp.where(deviation > 0, deviation, 1)

    def extended(self) -> "Data":
        """The same series with one more row of padding."""
        return self._replace(y=jnp.append(self.y, jnp.nan))


class Day(NamedTuple):
    """What a model's step may use. Engines stack days along a leading axis."""

    y: Float[Array, ""]  # a harmless stand-in where the return is missing
    observed: Bool[Array, ""]
