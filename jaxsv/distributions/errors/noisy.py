"""An error seen through added normal noise: x = e + N(0, spread).

Each form holds one value of x, and gives its density and the law of the normal z behind e.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.numerics.special import LOG_2PI, fast_exp, fast_log, log_normal

Terms = Float[Array, " n"]


class Chance(NamedTuple):
    """The random numbers for a draw of z given x."""

    uniform: Scalar
    normal: Scalar
    errors: Any  # from the law's `draw_noise`


def _log_sum(weights: Terms, log_heights: Terms) -> Scalar:
    top = jax.lax.stop_gradient(log_heights).max()
    return top + fast_log(jnp.sum(weights * fast_exp(log_heights - top)))


def _pick(weights: Terms, log_heights: Terms, uniform: Scalar) -> Array:
    total = jnp.cumsum(weights * fast_exp(log_heights - log_heights.max()))
    return jnp.sum(total[:-1] <= uniform * total[-1])


class Sharp(NamedTuple):
    """Any law, with nothing added."""

    law: Any
    params: Params
    x: Scalar

    def log_density(self) -> Scalar:
        """log p(x)."""
        return self.law.log_density(self.params, self.x)

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        """log p(x) when z is N(mean, variance)."""
        return self.log_density() + self.law.log_tilt(self.params, self.x, mean, variance)

    def draw_normal(self, chance: Chance) -> Scalar:
        """A draw of z given x."""
        return self.law.to_normal(self.params, self.x, chance.errors)


class Scaled(NamedTuple):
    """e = scale * z. The methods work on an array of scales too."""

    x: Scalar
    spread: Scalar
    scale: Any

    def log_density(self) -> Array:
        return self.log_tilted(0.0, 1.0)

    def log_tilted(self, mean: Any, variance: Any) -> Array:
        total = self.scale**2 * variance + self.spread
        square = (self.x - self.scale * mean) ** 2
        return -0.5 * (LOG_2PI + fast_log(total)) - square * (0.5 / total)

    def draw_normal(self, chance: Chance) -> Array:
        total = self.scale**2 + self.spread
        return self.scale * self.x / total + jnp.sqrt(self.spread / total) * chance.normal


class ScaleMixture(NamedTuple):
    """e = scale * z, with the scale at the nodes of a rule."""

    given: Scaled
    weights: Terms
    log_prior: Terms

    def log_density(self) -> Scalar:
        return _log_sum(self.weights, self.log_prior + self.given.log_density())

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        return _log_sum(self.weights, self.log_prior + self.given.log_tilted(mean, variance))

    def draw_normal(self, chance: Chance) -> Scalar:
        node = _pick(self.weights, self.log_prior + self.given.log_density(), chance.uniform)
        return self.given._replace(scale=self.given.scale[node]).draw_normal(chance)


class Nodes(NamedTuple):
    """Any law, with e at the nodes of a rule."""

    law: Any
    params: Params
    e: Terms
    weights: Terms
    log_heights: Terms  # log p(e) + log p(x | e)

    def log_density(self) -> Scalar:
        return _log_sum(self.weights, self.log_heights)

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        z = jax.vmap(lambda e: self.law.normal_score(self.params, e))(self.e)
        if z is None:
            tilt = jax.vmap(lambda e: self.law.log_tilt(self.params, e, mean, variance))(self.e)
            return _log_sum(self.weights, self.log_heights + tilt)
        untilted = self.log_heights - log_normal(z)
        return _log_sum(self.weights, untilted + log_normal(z, mean, variance))

    def draw_normal(self, chance: Chance) -> Scalar:
        e = self.e[_pick(self.weights, self.log_heights, chance.uniform)]
        return self.law.to_normal(self.params, e, chance.errors)


Blur = Sharp | Scaled | ScaleMixture | Nodes
