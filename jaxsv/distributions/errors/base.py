"""The protocol of an error law, and what follows from its density alone."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.convolution import error_rule
from jaxsv.distributions.errors.density import Density
from jaxsv.distributions.errors.noisy import Blur, Nodes
from jaxsv.distributions.errors.score import quantile, score
from jaxsv.distributions.errors.score_table import tabulated_score
from jaxsv.distributions.priors import Distribution
from jaxsv.numerics.special import log_normal


class ErrorLaw(Density):
    """A law with mean 0 and variance 1.

    A subclass gives `log_density`, and `parameters` if it has any. If the density has a corner or
    its peak far from 0, it also gives `kink`. The rest is then computed numerically, with z the
    normal score ndtri(cdf(e)).
    """

    @property
    def start(self) -> dict[str, float]:
        """Where a fit starts the parameters."""
        return {}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """The parameters' priors, where a domain's own will not do."""
        return {}

    @property
    def symmetric(self) -> bool:
        """Whether -e has the same law as e."""
        return False

    @property
    def cusped(self) -> bool:
        """Whether the log-density's curvature is unbounded somewhere."""
        return False

    @property
    def traits(self) -> dict[str, Any]:
        """As `Model.traits`."""
        return {"skew": "skewness"}

    def tail_index(self, params: Params) -> Any:
        """The power from which on |e| has no moment."""
        return float("inf")

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Random numbers, besides z, for `from_normal` and `to_normal`. None if z alone fixes e."""
        return None

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        """A draw of e given z."""
        return quantile(self, params, z)

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        """A draw of z given e."""
        return score(self, params, e)

    def normal_score(self, params: Params, e: Scalar) -> Scalar | None:
        """z, where it is a function of e. Grids call it, at many values of e for each law."""
        if type(self).to_normal is ErrorLaw.to_normal:
            return tabulated_score(self, params, e)
        return self.to_normal(params, e, None)

    def normal_cumulants(self, params: Params, e: Scalar) -> tuple[Scalar, ...] | None:
        """The first five cumulants of z given e, where z is then random but nearly normal."""
        return None

    def log_tilt(self, params: Params, e: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """The change in log p(e) when z is N(mean, variance) rather than standard normal."""
        z = self.to_normal(params, e, None)
        return log_normal(z, mean, variance) - log_normal(z)

    def blur(self, params: Params, x: Scalar, spread: Scalar) -> Blur:
        """What is known given x = e + N(0, spread)."""
        return Nodes(self, params, *error_rule(self, self.own(params), x, spread))
