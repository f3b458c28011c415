"""What every engine offers, and what it returns."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.models.data import Data
from jaxsv.numerics.laws import Params
from jaxsv.numerics.spec import Spec


class Likelihood(NamedTuple):
    """A log-likelihood, NaN on failure, and the engine's estimate of its own numerical error.

    `error` is the grid's error for quadrature, a standard error for a simulated method, and zero
    for a deterministic approximation, whose bias is unknown.
    """

    value: Float[Array, ""]
    error: Float[Array, ""]


class Band(NamedTuple):
    """The mean and two quantiles of the volatility exp(h / 2) on each day."""

    mean: Float[Array, " T"]
    lower: Float[Array, " T"]
    upper: Float[Array, " T"]

    @classmethod
    def lognormal(cls, mean: Array, variance: Array, level: Any) -> "Band":
        """The band of a normal h."""
        half_width = ndtri((1 + level) / 2) * jnp.sqrt(variance)
        centres = mean + variance / 4, mean - half_width, mean + half_width
        return cls(*(jnp.exp(h / 2) for h in centres))


class Filtered(NamedTuple):
    """Row t of `predicted` uses the returns before t, and of `filtered` those up to t."""

    predicted: Band
    filtered: Band
    logliks: Float[Array, " T"]  # log p(y[t] | earlier returns)
    error: Float[Array, ""]


class Smoothed(NamedTuple):
    """The volatility given all the returns."""

    smoothed: Band
    error: Float[Array, ""]


class Engine(Spec):
    """A way to compute a likelihood and states. Its fields are the user's options.

    The work has two parts. `prepare` searches, is not differentiated, and returns a guide: a mode,
    a grid, random numbers. The other methods are straight-line code given the guide.
    """

    name: ClassVar[str]
    description: ClassVar[str]  # of the likelihood; an approximation says so
    filter_description: ClassVar[str]
    smoother_description: ClassVar[str]
    simulated: ClassVar[bool] = False
    portable: ClassVar[bool] = False  # whether a guide also serves very close parameters

    def refusal(self, model: Any) -> str | None:
        """Why this engine cannot run the model, or None if it can."""
        raise NotImplementedError

    def pilot(self, model: Any) -> "Engine | None":
        """A cheaper engine whose estimate is a good start for this one."""
        return None

    def no_hint(self, model: Any, params: Params, data: Data) -> Any:
        """What `prepare` takes as `hint` when there is no earlier guide."""
        return None

    def prepare(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any) -> Any:
        """The guide. Its `hint` attribute speeds up the next call at nearby parameters."""
        raise NotImplementedError

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        """The log-likelihood, differentiable in `params` and `data`."""
        raise NotImplementedError

    def filter(self, model: Any, params: Params, data: Data, guide: Any, level: Any) -> Filtered:
        """The predicted and filtered volatility, with bands of probability `level`."""
        raise NotImplementedError

    def smooth(self, model: Any, params: Params, data: Data, guide: Any, level: Any) -> Smoothed:
        """The smoothed volatility, with bands of probability `level`."""
        raise NotImplementedError

    # An engine that can trade time for accuracy overrides the rest.

    def refinements(self, traced: bool) -> tuple["Engine", ...]:
        """Versions of this engine to try in turn, cheapest first."""
        return (self,)

    def promising(self, guide: Any, task: str, last: bool) -> Any:
        """Whether to try this version, perhaps the last, on "evaluate", "filter" or "smooth"."""
        return True

    def second_opinion(self, guide: Any) -> Any:
        """A guide under which the likelihood should be the same, or None."""
        return None

    @property
    def allowed_error(self) -> float:
        """The largest error at which a result is returned."""
        return float("inf")
