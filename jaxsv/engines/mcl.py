"""Monte Carlo likelihood: importance sampling around the mode (Jungbacker and Koopman, 2009).

The sites are the second-order expansions of the Laplace approximation, whose error the weights then
remove. They are held in precision form, so a density that is not log-concave needs no special step.
"""

from typing import Any, ClassVar

from jaxtyping import PRNGKeyArray

from jaxsv.engines.gaussian import Posterior, Sites, condition
from jaxsv.engines.importance import GaussianSampler
from jaxsv.engines.laplace import ModeGuide
from jaxsv.engines.mode import differentiable, expand, find_mode, prior_signal
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of
from jaxsv.numerics.laws import Params


class MCL(GaussianSampler):
    """Importance sampling from the Gaussian at the mode."""

    name: ClassVar[str] = "mcl"
    description: ClassVar[str] = "importance sampling around the mode (simulated)"
    smoother_description: ClassVar[str] = "the Gaussian at the mode (an approximation)"

    def prepare(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any) -> Any:
        mode = find_mode(model, params, data, hint)
        return ModeGuide(differentiable(model, params, data, mode), key)

    def density(
        self, model: Any, params: Params, data: Data, guide: ModeGuide
    ) -> tuple[Sites, Posterior]:
        days = days_of(model, params, data)
        sites = expand(model, params, days, guide.hint)
        return sites, condition(model.dynamics(params), prior_signal(model, params, days), sites)
