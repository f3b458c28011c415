"""The prior of each parameter, on the unconstrained coordinates that a sampler moves."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.domains import Domain


class Prior(Protocol):
    """A pytree that holds one parameter's law, and maps all of R^size onto its support."""

    domain: Domain

    def constrain(self, z: Float[Array, " size"]) -> Array:
        """The parameter at the coordinates z."""

    def unconstrain(self, value: Array) -> Float[Array, " size"]:
        """The inverse of `constrain`."""

    def log_density(self, z: Float[Array, " size"]) -> Float[Array, ""]:
        """The normalised log-density of z."""

    def draw(self, key: PRNGKeyArray) -> Float[Array, " size"]:
        """A draw of z."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Independent:
    """The same NumPyro distribution for each element."""

    law: Any
    domain: Domain = dataclasses.field(metadata={"static": True})

    @property
    def _map(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.law.support)

    def constrain(self, z: Float[Array, " size"]) -> Array:
        return self._map(z).reshape(self.domain.shape)

    def unconstrain(self, value: Array) -> Float[Array, " size"]:
        return self._map.inv(value.ravel())

    def log_density(self, z: Float[Array, " size"]) -> Float[Array, ""]:
        value = self._map(z)
        return jnp.sum(self.law.log_prob(value) + self._map.log_abs_det_jacobian(z, value))

    def draw(self, key: PRNGKeyArray) -> Float[Array, " size"]:
        return self._map.inv(self.law.sample(key, (self.domain.size,)))


def priors_of(
    model: Model, data: Data, domains: dict[str, Domain], given: Mapping[str, Any]
) -> dict[str, Prior]:
    """A prior for each of `domains`: the one given, or the default."""
    import numpyro.distributions as dist
    from numpyro.distributions.transforms import AffineTransform

    def moved(law: Any, shift: float, factor: float) -> Any:
        return dist.TransformedDistribution(law, AffineTransform(shift, factor, law.support))

    laws = {
        "const": dist.Normal(0.0, 10 * data.scale),
        "mu": dist.Normal(2 * jnp.log(data.scale), 100.0),
        "phi": moved(dist.Beta(5.0, 1.5), -1.0, 2.0),
        "sigma": dist.HalfNormal(1.0),
        "rho": moved(dist.Beta(4.0, 4.0), -1.0, 2.0),
        "nu": moved(dist.Exponential(0.1), 2.0, 1.0),
    } | dict(given)
    return {name: Independent(laws[name], domain) for name, domain in domains.items()}
