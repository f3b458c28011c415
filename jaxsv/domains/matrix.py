"""The ranges of matrix parameters. `scale` holds the standard deviation of each series."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.domains.scalar import Domain, Interval, Positive, Real
from jaxsv.numerics.matrices import normalised

SLACK = 1e-5  # in a symmetry or a held entry, for values that were rounded


def _arrays(value: Any) -> Any:
    return np if isinstance(value, np.ndarray) else jnp


def _positive_definite(value: Any) -> Any:
    xp = _arrays(value)
    sizes = xp.sqrt(abs(xp.diag(value))) + xp.finfo(xp.result_type(value, 1.0)).tiny ** 0.25
    unit = value / sizes / sizes[:, None]
    return (abs(unit - unit.T) < SLACK).all() & (xp.linalg.eigvalsh(unit)[0] > 0)


class Assembled(Domain):
    """A matrix that is made from a vector of `elements`. A prior is on those."""

    @property
    def elements(self) -> Domain:
        """Their range."""
        return Real(shape=(self.size,), units=1)

    @property
    def size(self) -> int:
        return int(self.distinct.sum())

    @property
    def boxes(self) -> list[tuple[float, float] | None]:
        return self.elements.boxes

    def assemble(self, elements: Float[Array, " size"]) -> Array:
        """The matrix."""
        return jnp.asarray(self.held, elements.dtype).at[np.nonzero(self.distinct)].set(elements)

    def parts(self, value: Array) -> Float[Array, " size"]:
        """The inverse of `assemble`."""
        return value[np.nonzero(self.distinct)]

    @property
    def held(self) -> np.ndarray:
        """The entries that are not `distinct`."""
        return np.zeros(self.shape)

    def units(self, scale: Float[Array, " N"]) -> Any:
        """The natural size of each entry."""
        return 1

    def against(self, scale: Array) -> Float[Array, " size"]:
        return (jnp.ones(self.shape, scale.dtype) * self.units(scale))[np.nonzero(self.distinct)]

    def contains(self, value: Any) -> Any:
        return (self.distinct | (abs(value - self.held) < SLACK)).all()

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        return self.assemble(self.elements.constrain(z, scale))

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        return self.elements.unconstrain(self.parts(value), scale)


class Correlations(Assembled):
    """A correlation matrix. Its elements are those of i and j < i, given the series before j."""

    @property
    def distinct(self) -> Bool[np.ndarray, "N N"]:
        return np.tri(self.shape[0], k=-1, dtype=bool)

    @property
    def elements(self) -> Domain:
        return Interval(shape=(self.size,))

    @property
    def requirement(self) -> str:
        return "a positive definite correlation matrix"

    @property
    def concentrations(self) -> Float[np.ndarray, " size"]:
        """Symmetric beta laws of the elements with these shapes make the matrix uniform."""
        return (self.shape[0] - np.nonzero(self.distinct)[1]) / 2

    def contains(self, value: Any) -> Any:
        return _positive_definite(value) & (abs(value.diagonal() - 1) < SLACK).all()

    def assemble(self, elements: Float[Array, " size"]) -> Array:
        partials, unit = super().assemble(elements), np.eye(self.shape[0], dtype=bool)
        logs = jnp.log1p(-(partials**2)) / 2
        root = jnp.where(unit, 1, partials) * jnp.exp(logs.cumsum(1) - logs)
        return jnp.where(unit, 1, root @ root.T)

    def parts(self, value: Array) -> Float[Array, " size"]:
        root = jnp.linalg.cholesky(value)
        left = (root**2)[:, ::-1].cumsum(1)[:, ::-1]
        return super().parts(root) / jnp.sqrt(super().parts(left))


class Covariances(Domain):
    """A positive definite matrix, in the units of y y' raised to `power`."""

    power: int = 1

    @property
    def _halves(self) -> tuple[Positive, Correlations]:
        deviations = Positive(shape=self.shape[:1], search=(1e-4, 1e2), units=self.power)
        return deviations, Correlations(shape=self.shape)

    @property
    def distinct(self) -> Bool[np.ndarray, "N N"]:
        return np.tri(self.shape[0], dtype=bool)

    @property
    def size(self) -> int:
        return int(self.distinct.sum())

    @property
    def requirement(self) -> str:
        return "a symmetric, positive definite matrix"

    @property
    def boxes(self) -> list[tuple[float, float] | None]:
        return [box for half in self._halves for box in half.boxes]

    def against(self, scale: Array) -> Array:
        return scale

    def contains(self, value: Any) -> Any:
        return _positive_definite(value)

    def constrain(self, z: Float[Array, " size"], scale: Array) -> Array:
        (deviations, correlations), n = self._halves, self.shape[0]
        sizes = deviations.constrain(z[:n], scale)
        return sizes * sizes[:, None] * correlations.constrain(z[n:], scale)

    def unconstrain(self, value: Array, scale: Array) -> Float[Array, " size"]:
        deviations, correlations = self._halves
        sizes = deviations.unconstrain(jnp.sqrt(jnp.diag(value)), scale)
        return jnp.concatenate([sizes, correlations.unconstrain(normalised(value), scale)])


class Coefficients(Assembled):
    """Matrices whose entry (i, j) has the units of y[i] / y[j], raised to `power`."""

    power: int = 0

    def units(self, scale: Float[Array, " N"]) -> Any:
        return (scale[:, None] / scale) ** self.power if self.power else 1


class Stable(Coefficients):
    """The matrix of a stationary VAR(1). A search that leaves the range finds no likelihood."""

    @property
    def requirement(self) -> str:
        return "a matrix whose eigenvalues lie inside the unit circle"

    def contains(self, value: Any) -> Any:
        power = value * 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(24):
                power = power @ power
        return abs(power).max() < 1e-8


class Loadings(Assembled):
    """The loadings of N series on K factors.

    Args:
        pattern: "free"; "lower", with zeros above the diagonal; "triangular", which also has ones
            on it; or "superdiagonal", with ones on it and zeros just above it.
        scaled: whether the factors move the returns themselves.
    """

    pattern: str = "free"
    scaled: bool = True

    @property
    def distinct(self) -> Bool[np.ndarray, "N K"]:
        i, j = np.indices(self.shape)
        beside = (j != i) & (j != i + 1)
        patterns = {"free": i >= 0, "lower": j <= i, "triangular": j < i, "superdiagonal": beside}
        return patterns[self.pattern]

    @property
    def held(self) -> np.ndarray:
        return np.eye(self.shape[0], self.shape[1]) * ~self.distinct

    @property
    def requirement(self) -> str:
        return {
            "free": "finite",
            "lower": "zero above the diagonal",
            "triangular": "1 on the diagonal, and zero above it",
            "superdiagonal": "1 on the diagonal, and zero just above it",
        }[self.pattern]

    def units(self, scale: Float[Array, " N"]) -> Any:
        if not self.scaled:
            return 1
        return scale[:, None] / (scale[: self.shape[1]] if self.held.any() else 1)
