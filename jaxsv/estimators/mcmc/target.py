"""What a sampler explores: a model, a series, and priors over one flat vector of coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.estimators.mcmc.priors import Prior, Priors, priors_of
from jaxsv.estimators.space import Layout
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.numerics.laws import Params

Position = Float[Array, " p"]


class Target(NamedTuple):
    """A posterior. A position is any vector of p real numbers, and holds the free parameters."""

    model: Model
    data: Data
    layout: Layout  # of the free parameters
    priors: dict[str, Prior]
    fixed: Params

    @property
    def size(self) -> int:
        """p."""
        return sum(domain.size for _, domain in self.layout.items)

    def params(self, position: Position) -> Params:
        """Every parameter, the fixed ones too."""
        places = self.layout.slices.items()
        return {name: self.priors[name].constrain(position[at]) for name, at in places} | self.fixed

    def position(self, params: Params) -> Position:
        """The inverse of `params`. It is not finite outside the priors' support."""
        names = self.layout.slices
        return jnp.concatenate([self.priors[name].unconstrain(params[name]) for name in names])

    def log_prior(self, position: Position) -> Float[Array, ""]:
        """The normalised prior density of a position, with the Jacobian."""
        places = self.layout.slices.items()
        return jnp.stack([self.priors[name].log_density(position[at]) for name, at in places]).sum()

    def draw_prior(self, key: PRNGKeyArray) -> Position:
        """A position drawn from the prior."""
        pairs = zip(self.layout.slices, jax.random.split(key, len(self.priors)), strict=True)
        return jnp.concatenate([self.priors[name].draw(key) for name, key in pairs])


def target_of(model: Model, data: Data, priors: Priors, fixed: Params) -> Target:
    """The posterior of the parameters that are not `fixed`."""
    free = {name: kind for name, kind in parameters_of(model, data).items() if name not in fixed}
    layout = Layout(items=tuple(free.items()))
    return Target(model, data, layout, priors_of(model, data, free, priors), fixed)
