"""An error that is observed with added normal noise: x = e + N(0, noise_variance).

Measurement noise and jumps both lead to this form. Each class here holds one value of x, and has
the same three methods. With z the standard normal behind e (see `ErrorLaw`), they are

    log_density()                log p(x)
    log_tilted(mean, variance)   log p(x) when z is N(mean, variance), as it is under leverage
    draw_normal(randoms)         a draw of z given x

The classes differ in how they integrate e out. `ErrorLaw.with_noise` chooses among them.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsv.core.types import Params, Scalar
from jaxsv.numerics.special import LOG_2PI, fast_exp, fast_log, log_normal

if TYPE_CHECKING:
    from jaxsv.distributions.errors.base import ErrorLaw

Terms = Float[Array, " n"]


class RandomNumbers(NamedTuple):
    """The random numbers for a draw of z given x."""

    uniform: Scalar
    normal: Scalar
    errors: PyTree[Array]  # from the error distribution's `draw_noise`


def _log_sum(weights: Terms, log_values: Terms) -> Scalar:
    """log(sum(weights * exp(log_values))), without overflow."""
    top = jax.lax.stop_gradient(log_values).max()
    return top + fast_log(jnp.sum(weights * fast_exp(log_values - top)))


def _pick(weights: Terms, log_values: Terms, uniform: Scalar) -> Array:
    """Draw a node, with a probability proportional to its term in `_log_sum`."""
    total = jnp.cumsum(weights * fast_exp(log_values - log_values.max()))
    return jnp.sum(total[:-1] <= uniform * total[-1])


class Noiseless(NamedTuple):
    """Any error distribution without added noise, so that x = e."""

    distribution: "ErrorLaw"
    params: Params
    x: Scalar

    def log_density(self) -> Scalar:
        return self.distribution.log_density(self.params, self.x)

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        return self.log_density() + self.distribution.log_tilt(self.params, self.x, mean, variance)

    def draw_normal(self, randoms: RandomNumbers) -> Scalar:
        return self.distribution.to_normal(self.params, self.x, randoms.errors)


class Scaled(NamedTuple):
    """A normal error e = scale * z, for which everything has a closed form.

    The methods also work elementwise on an array of scales.
    """

    x: Scalar
    noise_variance: Scalar
    scale: float | Array

    def log_density(self) -> Array:
        return self.log_tilted(0.0, 1.0)

    def log_tilted(self, mean: float | Array, variance: float | Array) -> Array:
        total = self.scale**2 * variance + self.noise_variance
        square = (self.x - self.scale * mean) ** 2
        return -0.5 * (LOG_2PI + fast_log(total)) - square * (0.5 / total)

    def draw_normal(self, randoms: RandomNumbers) -> Array:
        total = self.scale**2 + self.noise_variance
        return self.scale * self.x / total + jnp.sqrt(self.noise_variance / total) * randoms.normal


class ScaleMixture(NamedTuple):
    """e = scale * z with a random scale, which is integrated out over n nodes. The t is one."""

    given: Scaled  # holds the scale at each node
    weights: Terms
    log_prior: Terms  # the log-density of the variable of integration at each node

    def log_density(self) -> Scalar:
        return _log_sum(self.weights, self.log_prior + self.given.log_density())

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        return _log_sum(self.weights, self.log_prior + self.given.log_tilted(mean, variance))

    def draw_normal(self, randoms: RandomNumbers) -> Scalar:
        node = _pick(self.weights, self.log_prior + self.given.log_density(), randoms.uniform)
        return self.given._replace(scale=jnp.asarray(self.given.scale)[node]).draw_normal(randoms)


class Nodes(NamedTuple):
    """Any error distribution, with e integrated out over the nodes of `convolution.error_rule`."""

    distribution: "ErrorLaw"
    params: Params
    e: Terms
    weights: Terms
    log_values: Terms  # log p(e) + log p(x | e)

    def log_density(self) -> Scalar:
        return _log_sum(self.weights, self.log_values)

    def log_tilted(self, mean: Scalar, variance: Scalar) -> Scalar:
        z = jax.vmap(lambda e: self.distribution.normal_score(self.params, e))(self.e)
        if z is None:
            tilt = jax.vmap(lambda e: self.distribution.log_tilt(self.params, e, mean, variance))(
                self.e
            )
            return _log_sum(self.weights, self.log_values + tilt)
        untilted = self.log_values - log_normal(z)
        return _log_sum(self.weights, untilted + log_normal(z, mean, variance))

    def draw_normal(self, randoms: RandomNumbers) -> Scalar:
        e = self.e[_pick(self.weights, self.log_values, randoms.uniform)]
        return self.distribution.to_normal(self.params, e, randoms.errors)


NoisyError = Noiseless | Scaled | ScaleMixture | Nodes
