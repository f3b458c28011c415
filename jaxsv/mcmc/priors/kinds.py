"""A distribution laid over a parameter's domain: one kind of prior for each kind of domain.

Coordinates follow the support as `Domain.constrain` follows the range: a number is measured against
the data's scale, a positive one by its logarithm, and a bounded one by half its log odds.
"""

import dataclasses
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.distributions.priors import Distribution
from jaxsv.domains.joint import TIE, Ball, Shares
from jaxsv.domains.matrix import Assembled, Correlations
from jaxsv.domains.relative import Named, Relative
from jaxsv.domains.scalar import Domain

Coordinates = Float[Array, " size"]
STATIC = {"static": True}


class Prior(Protocol):
    """A pytree that holds one parameter's law, and maps all of R^size onto its support."""

    @property
    def domain(self) -> Domain:
        """The parameter's range."""

    def constrain(self, z: Coordinates) -> Array:
        """The parameter at the coordinates z."""

    def unconstrain(self, value: Array) -> Coordinates:
        """The inverse of `constrain`."""

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        """The normalised log-density of z."""

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        """A draw of z."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Elementwise:
    """The elements, or their squares, follow `law`, whose w is offset + slope * z."""

    law: Distribution
    offset: Array
    slope: Array
    domain: Domain = dataclasses.field(metadata=STATIC)
    squared: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        law: Distribution,
        domain: Domain,
        origin: Any = 0,
        unit: Any = 1,
        squared: bool = False,
    ) -> "Elementwise":
        """With coordinates that measure an unbounded parameter from `origin`, in `unit`s."""
        zero, power = jnp.zeros(domain.shape, law.loc.dtype), 1 + squared
        if law.family.link == "line":
            offset, slope = (origin - law.loc) / law.scale, unit / law.scale
        elif law.family.link == "half":
            offset, slope = power * jnp.log(zero + unit) - jnp.log(jnp.abs(law.scale)), power
        else:
            offset, slope = 0, 2
        return cls(law, zero + offset, zero + slope, domain, squared)

    def _w(self, z: Coordinates) -> Array:
        return self.offset + self.slope * z.reshape(self.domain.shape)

    def constrain(self, z: Coordinates) -> Array:
        x = self.law.value(self._w(z))
        return jnp.sqrt(x) if self.squared else x

    def unconstrain(self, value: Array) -> Coordinates:
        w = self.law.locate(value * jnp.abs(value) if self.squared else value)
        return ((w - self.offset) / self.slope).ravel()

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.law.log_density(self._w(z)) + jnp.log(self.slope).sum()

    def terms(self, z: Coordinates) -> Coordinates:
        """Each coordinate's part of `log_density`, up to a constant, if they are independent."""
        return self.law.family.log_kernel(self._w(z), *self.law.shapes).ravel()

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return ((self.law.draw(key, self.domain.shape) - self.offset) / self.slope).ravel()

    def __str__(self) -> str:
        return f"its square ~ {self.law}" if self.squared else str(self.law)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partials:
    """The partial correlations behind a `Stationary` or a `Ball` have the prior `partials`."""

    partials: Elementwise
    domain: Domain = dataclasses.field(metadata=STATIC)

    def constrain(self, z: Coordinates) -> Array:
        return self.domain.constrain(jnp.arctanh(self.partials.constrain(z)), jnp.ones(()))

    def unconstrain(self, value: Array) -> Coordinates:
        return self.partials.unconstrain(jnp.tanh(self.domain.unconstrain(value, jnp.ones(()))))

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.partials.log_density(z)

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return self.partials.draw(key)

    def __str__(self) -> str:
        what = "correlations" if isinstance(self.domain, Ball) else "autocorrelations"
        return f"its partial {what} ~ " * (self.domain.size > 1) + str(self.partials)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """A matrix whose `elements` have an elementwise prior."""

    elements: Elementwise
    domain: Assembled = dataclasses.field(metadata=STATIC)

    def constrain(self, z: Coordinates) -> Array:
        return self.domain.assemble(self.elements.constrain(z))

    def unconstrain(self, value: Array) -> Coordinates:
        return self.elements.unconstrain(self.domain.parts(value))

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.elements.log_density(z)

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return self.elements.draw(key)

    def __str__(self) -> str:
        what = "partial correlations" if isinstance(self.domain, Correlations) else "free entries"
        return f"its {what} ~ {self.elements}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sorted:
    """Independent draws from a bounded law, the largest first.

    Element k lies the share u[k] = sigmoid(2 z[0]) ... sigmoid(2 z[k]) of the way up the support.
    """

    law: Distribution
    domain: Domain = dataclasses.field(metadata=STATIC)

    def constrain(self, z: Coordinates) -> Array:
        return self.law.loc + self.law.scale * jnp.cumprod(jax.nn.sigmoid(2 * z))

    def unconstrain(self, value: Array) -> Coordinates:
        return self._coordinates(self.law.locate(value))

    def _coordinates(self, w: Array) -> Coordinates:
        steps = jnp.diff(log_sigmoid(w), prepend=0)
        steps = jnp.where(steps == 0, -TIE, steps)
        return (steps - jnp.log(-jnp.expm1(steps))) / 2

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        log_u = jnp.cumsum(log_sigmoid(2 * z))
        log_rest = jnp.log(-jnp.expm1(jnp.minimum(log_u, -jnp.finfo(z.dtype).tiny)))
        jacobian = jnp.sum(math.log(2) + log_sigmoid(-2 * z) - log_rest)
        return self.law.log_density(log_u - log_rest) + jacobian + math.lgamma(len(z) + 1)

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return self._coordinates(jnp.sort(self.law.draw(key, self.domain.shape), descending=True))

    def __str__(self) -> str:
        return f"{self.law}, sorted"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Levels:
    """Increasing numbers, whose average and gaps are independent."""

    average: Elementwise
    gaps: Elementwise
    domain: Domain = dataclasses.field(metadata=STATIC)

    def constrain(self, z: Coordinates) -> Array:
        steps = jnp.append(0, jnp.cumsum(self.gaps.constrain(z[1:])))
        return self.average.constrain(z[:1]) + steps - steps.mean()

    def unconstrain(self, value: Array) -> Coordinates:
        gaps = self.gaps.unconstrain(jnp.diff(value))
        return jnp.append(self.average.unconstrain(value.mean()), gaps)

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.average.log_density(z[:1]) + self.gaps.log_density(z[1:])

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        first, second = jax.random.split(key)
        return jnp.append(self.average.draw(first), self.gaps.draw(second))

    def __str__(self) -> str:
        return f"its average ~ {self.average}, its gaps ~ {self.gaps}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A transition matrix with independent Dirichlet rows."""

    law: Distribution
    domain: Domain = dataclasses.field(metadata=STATIC)

    @property
    def _moves(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(~np.eye(self.domain.shape[0], dtype=bool))

    def constrain(self, z: Coordinates) -> Array:
        return self.domain.constrain(z, jnp.ones(()))

    def unconstrain(self, value: Array) -> Coordinates:
        return self.domain.unconstrain(value, jnp.ones(()))

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        """The Jacobian of a row's log odds is the product of its probabilities."""
        odds = jnp.zeros(self.domain.shape, z.dtype).at[self._moves].set(z)
        return jnp.sum(self.law.shapes[0] * jax.nn.log_softmax(odds, axis=1)) + self.law.constant

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        logs = jax.random.loggamma(key, self.law.shapes[0], dtype=self.law.loc.dtype)
        return (logs - jnp.diag(logs)[:, None])[self._moves]

    def __str__(self) -> str:
        return f"its rows ~ {self.law}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parts:
    """Parts of a whole, whose shares of what the earlier ones leave have the prior `shares`."""

    shares: Elementwise
    domain: Shares = dataclasses.field(metadata=STATIC)

    def constrain(self, z: Coordinates) -> Array:
        return self.domain.split(self.shares.constrain(z))

    def unconstrain(self, value: Array) -> Coordinates:
        return self.shares.unconstrain(self.domain.shares(value))

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.shares.log_density(z)

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return self.shares.draw(key)

    def __str__(self) -> str:
        several = "each share of what is left ~ " * (self.domain.shape[0] > 1)
        return f"{several}{self.shares}" if self.domain.size else "1"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Framed:
    """The prior of a parameter's measure relative to others. `frame_of` completes its values."""

    inner: Prior
    scale: Array
    frame: Relative = dataclasses.field(metadata=STATIC)

    @property
    def domain(self) -> Domain:
        return self.frame

    def constrain(self, z: Coordinates) -> Array:
        return self.inner.constrain(z)

    def unconstrain(self, value: Array) -> Coordinates:
        return self.inner.unconstrain(value)

    def log_density(self, z: Coordinates) -> Float[Array, ""]:
        return self.inner.log_density(z)

    def draw(self, key: PRNGKeyArray) -> Coordinates:
        return self.inner.draw(key)

    def __str__(self) -> str:
        return f"{self.frame.measure} {'~' if self.frame.size else '='} {self.inner}"


def frame_of(prior: Prior, params: Named) -> tuple[Any, Any]:
    """The parameter is the first plus the second times what its prior's `constrain` gives."""
    return prior.frame.frame(params, prior.scale) if isinstance(prior, Framed) else (0, 1)
