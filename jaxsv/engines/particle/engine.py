"""The particle filter and the importance sampler from the prior, as engines."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from jaxsv.backend.control import is_traced
from jaxsv.backend.programs import program
from jaxsv.core.errors import check_choice, check_count, check_share
from jaxsv.core.types import Params
from jaxsv.engines.base import GivesScore, Search
from jaxsv.engines.eis import EIS
from jaxsv.engines.gaussian import Sites
from jaxsv.engines.particle import states
from jaxsv.engines.particle.cloud import normalise
from jaxsv.engines.particle.continuity import is_continuous, without_derivative
from jaxsv.engines.particle.gaussian_proposals import AcceptReject, Guided, is_concave
from jaxsv.engines.particle.proposals import Auxiliary, Bootstrap
from jaxsv.engines.particle.sweep import sweep
from jaxsv.engines.prepared import PreparedEngine, PreparedPaths
from jaxsv.engines.results import Drawn, Filtered, Likelihood, Predicted, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.known_state import KnownStateModel

# The proposals whose weights are those of the filtering law, and what each filter is called.
FILTERS = {"bootstrap": Bootstrap, "auxiliary": Auxiliary, "accept_reject": AcceptReject}
NAMES = {name: name.replace("_", "-") for name in FILTERS} | {"guided": "EIS-guided"}
SMOOTHED = "simulated; a fit maximises a smoothed version"
BLOCK = 50  # days
FEWEST_PATHS = 5  # below this effective number, the weights cannot show their own variance


class Setup(NamedTuple):
    """The key, and the sites of the importance density if the proposal is guided."""

    key: PRNGKeyArray
    sites: Sites | None = None
    warm_start: None = None


class MarkovEngine(PreparedEngine):
    """An engine that needs only the Markov steps."""

    simulated: ClassVar[bool] = True
    search: ClassVar[Search] = Search.SURFACE

    def unsupported_reason(self, model: Any) -> str | None:
        return "it has no latent state" if isinstance(model, KnownStateModel) else None

    def pilot(self, model: Any) -> GivesScore | None:
        from jaxsv.engines import registry  # which imports this module

        return registry.cheap_engine(model)

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        return Setup(key)


class Particle(MarkovEngine, PreparedPaths):
    """A particle filter. exp(loglik) is unbiased, whatever the options.

    Args:
        particles: their number.
        proposal: "bootstrap" or "auxiliary" for any model. "accept_reject" needs a Gaussian state
            and a log-density that is concave in h. "guided" needs a Gaussian state, and draws from
            the EIS density; as that has seen every return, `filter` uses the bootstrap instead.
            "auto" is "guided" for a regular Gaussian state, and otherwise "bootstrap".
        threshold: resample when the effective sample size is below this share of the particles.
        lag: the days over which the smoother, and the estimate of the error, follow a particle's
            descendants: at least this many, and at most twice as many.
    """

    name: ClassVar[str] = "particle"
    description: ClassVar[str] = f"particle filter ({SMOOTHED})"
    filter_description: ClassVar[str] = "a particle filter (simulated)"
    smoother_description: ClassVar[str] = (
        "a fixed-lag particle smoother (simulated; a day is not weighed by returns more than"
        " `lag` to twice `lag` days later)"
    )
    predicts: ClassVar[bool] = True

    particles: int = 2000
    proposal: str = "auto"
    threshold: float = 0.5
    lag: int = BLOCK

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 10, 1_000_000)
        check_choice("proposal", self.proposal, ("auto", *NAMES))
        check_count("lag", self.lag, 5, 1000)
        check_share("threshold", self.threshold, zero=False, one=True)

    def _chosen(self, model: Any) -> str:
        if self.proposal != "auto":
            return self.proposal
        return "guided" if isinstance(model, GaussianStateModel) and model.regular else "bootstrap"

    def describe(self, model: Any) -> str:
        return f"{NAMES[self._chosen(model)]} {self.description}"

    def unsupported_reason(self, model: Any) -> str | None:
        if reason := super().unsupported_reason(model):
            return reason
        if self.proposal in ("auto", "bootstrap", "auxiliary"):
            return None
        if not isinstance(model, GaussianStateModel):
            reason = "a Gaussian state"
        elif self.proposal == "guided":
            return EIS().unsupported_reason(model)
        elif outline(model).same_day:
            reason = "a return that depends on h alone, and not also on the shock that formed it"
        elif not is_concave(model):
            reason = "a log-density that is concave in h, so that a tangent bounds it"
        else:
            return None
        return f"proposal {self.proposal!r} needs {reason} ('bootstrap' and 'auxiliary' do not)"

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        if self._chosen(model) != "guided":
            return Setup(key)
        if is_traced((params, data)):
            params, data = stop_gradient((params, data))
        engine = EIS()
        setup = engine.prepare_afresh(model, params, data, key)
        return _setup(engine, model, params, data, setup, key)

    def evaluate(self, model: Any, params: Params, data: Data, setup: Setup) -> Likelihood:
        def run(params: Params, data: Data) -> Likelihood:
            proposal = self._proposal(model, params, data, setup.sites)
            return Likelihood(*sweep(proposal, setup.key, self.threshold, self.lag)[:2])

        smooth = setup.sites is not None or is_continuous(model, params, data.y.dtype)
        return run(params, data) if smooth else _rough(run, params, data)

    def filter(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Filtered:
        def run(params: Params, data: Data) -> Filtered:
            proposal = self._proposal(model, params, data, None)
            return states.filtered(proposal, setup.key, self.threshold, self.lag, level)

        return _rough(run, params, data)

    def smooth(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Smoothed:
        def run(params: Params, data: Data) -> Smoothed:
            proposal = self._proposal(model, params, data, setup.sites)
            return states.fixed_lag(proposal, setup.key, self.threshold, self.lag, level)

        return _rough(run, params, data)

    def predict(self, model: Any, params: Params, data: Data, setup: Setup, rows: Any) -> Predicted:
        proposal = Bootstrap(model, params, data, self.particles)
        return states.predicted(proposal, setup.key, self.threshold, self.lag, rows)

    def draw(
        self, model: Any, params: Params, data: Data, setup: Setup, key: PRNGKeyArray
    ) -> Drawn:
        proposal = self._proposal(model, params, data, setup.sites)
        return states.lineages(proposal, setup.key, self.threshold, self.lag, key)

    def _proposal(self, model: Any, params: Params, data: Data, sites: Sites | None) -> Bootstrap:
        if sites is not None:
            return Guided(model, params, data, self.particles, sites)
        return FILTERS.get(self.proposal, Bootstrap)(model, params, data, self.particles)


class Prior(MarkovEngine):
    """Importance sampling of whole paths from the model's own transitions: a baseline.

    Its weights degenerate within some hundred days. The error is then reported as infinite.

    Args:
        draws: the number of paths.
    """

    name: ClassVar[str] = "prior"
    description: ClassVar[str] = f"importance sampling from the prior ({SMOOTHED})"
    filter_description: ClassVar[str] = "weighted paths from the prior (simulated)"
    smoother_description: ClassVar[str] = filter_description

    draws: int = 10_000

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 10, 1_000_000)

    @property
    def paths(self) -> int:
        return self.draws

    def evaluate(self, model: Any, params: Params, data: Data, setup: Setup) -> Likelihood:
        def run(params: Params, data: Data) -> Likelihood:
            outcome = sweep(Bootstrap(model, params, data, self.draws), setup.key, 0, BLOCK)
            degenerate = FEWEST_PATHS * jnp.sum(normalise(outcome.log_weights)[0] ** 2) > 1
            error = jnp.where(degenerate, jnp.inf, outcome.error)
            return Likelihood(outcome.loglik, error, outcome.log_weights)

        smooth = is_continuous(model, params, data.y.dtype)
        return run(params, data) if smooth else _rough(run, params, data)

    def filter(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Filtered:
        def run(params: Params, data: Data) -> Filtered:
            proposal = Bootstrap(model, params, data, self.draws)
            return states.filtered(proposal, setup.key, 0, BLOCK, level)

        return _rough(run, params, data)

    def smooth(self, model: Any, params: Params, data: Data, setup: Setup, level: Any) -> Smoothed:
        def run(params: Params, data: Data) -> Smoothed:
            proposal = Bootstrap(model, params, data, self.draws)
            return states.whole_paths(proposal, setup.key, BLOCK, level)

        return _rough(run, params, data)


def _rough(run: Any, params: Params, data: Data) -> Any:
    """`run(params, data)`, with NaN for a derivative that would be wrong."""
    return without_derivative(run(*stop_gradient((params, data))), (params, data))


@program
def _setup(
    engine: EIS, model: Any, params: Params, data: Data, setup: Any, key: PRNGKeyArray
) -> Setup:
    """The filter's key is not one that EIS may have used, or the estimate would be biased."""
    sites, _ = engine.density(model, params, data, setup)
    return Setup(jax.random.fold_in(key, 2**31 - 1), stop_gradient(sites))
