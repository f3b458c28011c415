"""What a sampler explores: a model, a series, and priors over one flat vector of coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.domains.relative import Relative, excesses
from jaxsv.mcmc.priors import Framed, Prior, Priors, frame_of, priors_of
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.models.space import Layout

TRIES = 100_000

Position = Float[Array, " p"]


class Limits(Spec):
    """The names of those of the model's `limits` to which the prior is confined."""

    names: tuple[str, ...] = ()


class Target(NamedTuple):
    """A posterior. A position is any vector of p real numbers, and holds the free parameters."""

    model: Model
    data: Data
    layout: Layout  # of the free parameters
    priors: dict[str, Prior]
    fixed: Params
    limits: Limits = Limits()

    @property
    def size(self) -> int:
        """p."""
        return sum(domain.size for _, domain in self.layout.items)

    def params(self, position: Position) -> Params:
        """Every parameter, the fixed ones too."""
        places, params = self.layout.slices, dict(self.fixed)
        for name in sorted(places, key=lambda name: isinstance(self.priors[name], Framed)):
            origin, unit = frame_of(self.priors[name], params)
            params[name] = origin + unit * self.priors[name].constrain(position[places[name]])
        return params

    def position(self, params: Params) -> Position:
        """The inverse of `params`. It is not finite outside the priors' support."""
        parts = []
        for name in self.layout.slices:
            origin, unit = frame_of(self.priors[name], self.fixed | params)
            parts.append(self.priors[name].unconstrain((params[name] - origin) / unit))
        return jnp.concatenate(parts)

    @property
    def _restricted(self) -> dict[str, Relative]:
        """The parameters that their priors, or their fixed values, could put out of range."""
        return {
            name: domain
            for name, domain in self.model.parameters.items()
            if isinstance(domain, Relative) and domain.restricted and not domain.tied
            if getattr(self.priors.get(name), "frame", None) != domain
        }

    @property
    def confined(self) -> bool:
        """Whether some of the priors' mass is cut off."""
        return bool(self.limits.names or self._restricted)

    def excess(self, position: Position) -> Float[Array, ""]:
        """Above zero at a position that is cut off."""
        params = self.params(position)
        parts = [self.model.limits[name](params) - 1 for name in self.limits.names]
        return jnp.stack([*parts, *excesses(self._restricted, params).values()]).max()

    def log_unconfined(self, position: Position) -> Float[Array, ""]:
        """The normalised prior density of a position, with the Jacobian, before any cut."""
        places = self.layout.slices.items()
        return jnp.stack([self.priors[name].log_density(position[at]) for name, at in places]).sum()

    def log_prior(self, position: Position) -> Float[Array, ""]:
        """`log_unconfined`, or minus infinity where that is cut off. It is not rescaled."""
        value = self.log_unconfined(position)
        if not self.confined:
            return value
        return jnp.where(self.excess(jax.lax.stop_gradient(position)) <= 0, value, -jnp.inf)

    def weighed(self, position: Position, loglik: Array) -> Float[Array, ""]:
        """The log of prior times likelihood. Where the prior is zero the likelihood may be NaN."""
        prior = self.log_prior(position)
        return jnp.where(prior == -jnp.inf, prior, prior + loglik)

    def draw_unconfined(self, key: PRNGKeyArray) -> Position:
        """A position drawn from the priors before any cut."""
        pairs = zip(self.layout.slices, jax.random.split(key, len(self.priors)), strict=True)
        return jnp.concatenate([self.priors[name].draw(key) for name, key in pairs])

    def draw_prior(self, key: PRNGKeyArray) -> Position:
        """A position drawn from the prior. NaN if the cut leaves next to nothing."""
        if not self.confined:
            return self.draw_unconfined(key)

        def again(state: tuple[Position, Any]) -> tuple[Position, Any]:
            position = self.draw_unconfined(jax.random.fold_in(key, state[1]))
            return jnp.where(self.excess(position) <= 0, position, jnp.nan), state[1] + 1

        nothing = jnp.full(self.size, jnp.nan, self.data.y.dtype), 0
        return jax.lax.while_loop(lambda s: jnp.isnan(s[0][0]) & (s[1] < TRIES), again, nothing)[0]


def target_of(model: Model, data: Data, priors: Priors, fixed: Params) -> Target:
    """The posterior of the parameters that are not `fixed`."""
    free = {name: kind for name, kind in parameters_of(model, data).items() if name not in fixed}
    layout = Layout(items=tuple(free.items()))
    laws, limits = priors_of(model, data, free, priors)
    return Target(model, data, layout, laws, fixed, Limits(names=limits))
