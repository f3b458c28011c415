"""The ranges of parameters, each with a bijection from unconstrained numbers.

`scale` is the standard deviation of the returns. A domain measures its parameter against it, so the
unconstrained problem is the same for `y` and for `c * y`.

The maps compute in NumPy on concrete values, which compiles nothing, and in JAX on traced ones.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.control import array_module, is_traced
from jaxsv.core.spec import Spec


def sigmoid(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / (1 + exp(-x)), in NumPy or in JAX."""
    return jax.nn.sigmoid(x) if is_traced(x) else np.exp(-np.logaddexp(0, -np.asarray(x)))


class Domain(Spec):
    """The values that one parameter may take."""

    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of unconstrained coordinates."""
        return math.prod(self.shape)

    @property
    def requirement(self) -> str:
        """The range in words, to follow "must be"."""
        return "finite"

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of each element's range, or of each partial correlation's."""
        return -math.inf, math.inf

    @property
    def box(self) -> tuple[float, float] | None:
        """The bounds of a search, in each unconstrained coordinate."""
        return None

    @property
    def boxes(self) -> list[tuple[float, float] | None]:
        """`box` for each coordinate, which a domain overrides where they differ."""
        return [self.box] * self.size

    @property
    def closed(self) -> bool:
        """Whether the box ends on a value of the range, which a search then reaches exactly."""
        return False

    @property
    def distinct(self) -> np.ndarray:
        """Which entries are neither constants nor copies of others."""
        return np.ones(self.shape, bool)

    def against(self, scale: Float[Array, " N"]) -> Array:
        """Its `scale` in a panel whose series have these. A vector goes with the first series."""
        fitting = len(self.shape) == 1 and self.shape[0] <= len(scale)
        return scale[: self.shape[0]] if fitting else jnp.ones((), scale.dtype)

    def contains(self, value: Any) -> Any:
        """Whether a finite value is in range. It works on NumPy and JAX arrays alike."""
        return np.True_

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        """The parameter at the coordinates `z`."""
        raise NotImplementedError

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        """The inverse of `constrain`."""
        raise NotImplementedError


class Real(Domain):
    """Any number, in the units of the returns raised to the power `units`."""

    units: int = 0

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return z.reshape(self.shape) * scale**self.units

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return value.ravel() / scale**self.units


class LogVariance(Domain):
    """Any number, on the scale of the log of the returns' variance."""

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return z.reshape(self.shape) + 2 * array_module(scale).log(scale)

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return value.ravel() - 2 * array_module(scale).log(scale)


class Positive(Domain):
    """A number above `floor`. A search stays within `search`, in units of `scale ** units`."""

    floor: float = 0.0
    search: tuple[float, float] = (1e-3, 10.0)
    units: int = 0

    @property
    def requirement(self) -> str:
        return f"greater than {self.floor:g}"

    @property
    def bounds(self) -> tuple[float, float]:
        return self.floor, math.inf

    @property
    def box(self) -> tuple[float, float]:
        return math.log(self.search[0] - self.floor), math.log(self.search[1] - self.floor)

    def contains(self, value: Any) -> Any:
        return (value > self.floor).all()

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return self.floor + array_module(z).exp(z.reshape(self.shape)) * scale**self.units

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return array_module(value, scale).log((value.ravel() - self.floor) / scale**self.units)


class Interval(Domain):
    """A number strictly between `low` and `high`. A search stays `margin` away from both."""

    low: float = -1.0
    high: float = 1.0
    margin: float = 1e-5

    @property
    def requirement(self) -> str:
        return f"strictly between {self.low:g} and {self.high:g}"

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def box(self) -> tuple[float, float]:
        edge = 0.5 * math.log((self.high - self.low) / self.margin - 1)
        return -edge, edge

    def contains(self, value: Any) -> Any:
        return ((value > self.low) & (value < self.high)).all()

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return self.low + (self.high - self.low) * sigmoid(2 * z.reshape(self.shape))

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return 0.5 * array_module(value).log((value - self.low) / (self.high - value)).ravel()


class NonNegative(Domain):
    """A coefficient that may be exactly zero. Its coordinate is logarithmic only above `knee`."""

    most: float = 5.0  # of a search
    knee: float = 0.02

    @property
    def requirement(self) -> str:
        return "zero or more"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def box(self) -> tuple[float, float]:
        return 0.0, math.asinh(self.most / self.knee)

    @property
    def closed(self) -> bool:
        return True

    def contains(self, value: Any) -> Any:
        return (value >= 0).all()

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return self.knee * array_module(z).sinh(z.reshape(self.shape))

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return array_module(value).arcsinh(value.ravel() / self.knee)
