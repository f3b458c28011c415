"""The law of a scalar Gaussian state's path, at given parameters.

A path x has one node more than there are days, and is measured in units of the log-variance:

    x[0] ~ N(0, first^2),    x[t+1] = phi x[t] + sigma eta[t],    h[t] = mean[t] + g[t].

g[t] is x[t], or x[t+1] + back x[t] where the dynamics have a lead. So day t sees the nodes t and
t + 1 alone. The nodes after `length` are padding: they are zero, and enter no density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsv.core.types import Params, Scalar
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.data import Day
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of

Path = Float[Array, " T+1"]
Series = Float[Array, " T"]


class Moved(NamedTuple):
    """A path after a move."""

    path: Path
    acceptance: Scalar
    failed: Bool[Array, ""]


class PathLaw(NamedTuple):
    """A model and its days, at one position."""

    model: GaussianStateModel
    params: Params
    days: Day
    length: Int[Array, ""]
    mean: Series
    phi: Scalar
    sigma: Scalar
    first: Scalar | None  # None if x[0] is known to be zero
    rho: Scalar | None
    back: Scalar | None

    @property
    def live(self) -> Bool[Array, " T"]:
        """The days that are not padding."""
        return jnp.arange(len(self.mean)) < self.length

    @property
    def random(self) -> Bool[Array, " T+1"]:
        """The nodes that are neither padding nor known."""
        node = jnp.arange(len(self.mean) + 1)
        return (node <= self.length) & (node >= int(self.first is None))

    def signal(self, x: Path) -> tuple[Series, Series]:
        """g and eta."""
        g = x[:-1] if self.back is None else x[1:] + self.back * x[:-1]
        return g, (x[1:] - self.phi * x[:-1]) * (1 / self.sigma)

    def log_day(self, day: Day, h: Scalar, eta: Scalar) -> Scalar:
        """log p(y[t] | h[t], eta[t]), and zero on a missing day."""
        w = None if self.rho is None else self.rho * eta
        return self.model.log_signal(self.params, day, h, w)

    def log_days(self, g: Series, eta: Series) -> Series:
        """`log_day` of every day."""
        return jax.vmap(self.log_day)(self.days, self.mean + g, eta)


def path_law(target: Target, position: Position) -> PathLaw:
    """The law of the path, read off the model's dynamics."""
    model, params = target.model, target.params(position)
    assert isinstance(model, GaussianStateModel)
    dynamics, days = model.dynamics(params), days_of(model, params, target.data)
    phi, impact, unit = dynamics.transition[0, 0], dynamics.impact[0, 0], dynamics.loading[0]
    back = None
    if dynamics.lead is not None:
        unit = dynamics.lead[0] / impact
        back = dynamics.loading[0] / unit - phi
    first = None if dynamics.known_start else jnp.abs(unit * dynamics.first_root[0, 0])
    rho = None if dynamics.leverage is None else dynamics.leverage[0]
    mean, length = dynamics.level + days.shift, target.data.length
    return PathLaw(model, params, days, length, mean, phi, unit * impact, first, rho, back)
