"""The Laplace approximation: a Gaussian fitted at the posterior mode of the signal.

With g[t] the second-order expansion of log p(y[t] | signal) about the mode, the likelihood is
approximated by E prod g[t] under the prior. The cost is linear in the number of days.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.engines.base import GivesScore
from jaxsv.engines.gaussian import Posterior, covariances, means
from jaxsv.engines.laplace_score import laplace_loglik
from jaxsv.engines.mode import Signal, approximate, differentiable, find_mode, no_mode
from jaxsv.engines.moment_filter import MomentPilot, moment_filter
from jaxsv.engines.prepared import PreparedEngine
from jaxsv.engines.results import Band, Filtered, Likelihood, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of


class ModeSetup(NamedTuple):
    """The posterior mode of the signal, and the key for any draws around it."""

    warm_start: Signal
    key: PRNGKeyArray


class ModeEngine(PreparedEngine):
    """An engine that starts from the mode, and reads the states off a Gaussian approximation."""

    filter_description: ClassVar[str] = "a moment-matching filter (an approximation)"

    def unsupported_reason(self, model: Any) -> str | None:
        return None if isinstance(model, GaussianStateModel) else "its state is not Gaussian"

    def cold_start(self, model: GaussianStateModel, params: Params, data: Data) -> Any:
        return no_mode(model, data)

    def pilot(self, model: Any) -> GivesScore | None:
        return gaussian_pilot(model)

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        return ModeSetup(find_mode(model, params, data, warm_start), key)

    def approximation(self, model: Any, params: Params, data: Data, setup: Any) -> Posterior:
        """The Gaussian that stands in for the posterior of the state."""
        mode = differentiable(model, params, data, setup.warm_start)
        return approximate(model, params, days_of(model, params, data), mode)

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        return moment_filter(model, params, data, level)

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        posterior = self.approximation(model, params, data, setup)
        h, variance = means(posterior).signal[:, 0], covariances(posterior)[:, 0, 0]
        return Smoothed(Band.lognormal(h, variance, level), 0 * posterior.log_normaliser)


class Laplace(ModeEngine):
    """The Laplace approximation: deterministic and fast, with a bias that it cannot estimate."""

    name: ClassVar[str] = "laplace"
    description: ClassVar[str] = "Laplace approximation"
    smoother_description: ClassVar[str] = "the Gaussian at the mode (an approximation)"

    def pilot(self, model: Any) -> GivesScore | None:
        return None if model.regular else MomentPilot()

    def evaluate(self, model: Any, params: Params, data: Data, setup: ModeSetup) -> Likelihood:
        value = laplace_loglik(model, params, data, setup.warm_start)
        return Likelihood(value, jnp.zeros_like(jax.lax.stop_gradient(value)))


def gaussian_pilot(model: GaussianStateModel) -> GivesScore:
    """A cheap, smooth approximation to the likelihood of a model with a Gaussian state."""
    return Laplace() if model.regular else MomentPilot()
