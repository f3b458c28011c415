"""Monte Carlo likelihood: importance sampling around the mode (Jungbacker and Koopman, 2009).

The sites are the second-order expansions of the Laplace approximation, whose error the weights then
remove. They are held in precision form, so a density that is not log-concave needs no special step.
"""

from typing import Any, ClassVar

from jaxtyping import PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Posterior, Sites, condition
from jaxsv.engines.importance import GaussianSampler
from jaxsv.engines.laplace import ModeSetup
from jaxsv.engines.mode import differentiable, expand, find_mode, prior_signal
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of


class MCL(GaussianSampler):
    """Importance sampling from the Gaussian at the mode."""

    name: ClassVar[str] = "mcl"
    description: ClassVar[str] = "importance sampling around the mode (simulated)"
    smoother_description: ClassVar[str] = "the Gaussian at the mode (an approximation)"

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        mode = find_mode(model, params, data, warm_start)
        return ModeSetup(differentiable(model, params, data, mode), key)

    def density(
        self, model: Any, params: Params, data: Data, setup: ModeSetup
    ) -> tuple[Sites, Posterior]:
        days = days_of(model, params, data)
        sites = expand(model, params, days, setup.warm_start)
        return sites, condition(model.dynamics(params), prior_signal(model, params, days), sites)
