"""What every engine offers, and what it returns."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.core.spec import Spec
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.numerics.domains import Domain
from jaxsv.numerics.laws import Params

PATHS = 16  # drawn at once: they share one pass of a filter


class Likelihood(NamedTuple):
    """A log-likelihood, NaN on failure, and the engine's estimate of its own numerical error.

    `error` is the grid's error for quadrature, a standard error for a simulated method, and zero
    for a deterministic approximation, whose bias is unknown. An importance sampler adds the log
    weight of each path, up to a constant.
    """

    value: Float[Array, ""]
    error: Float[Array, ""]
    log_weights: Float[Array, " paths"] | None = None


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
    predicted_regimes: Float[Array, "T K"] | None = None  # probabilities, if the model has regimes
    filtered_regimes: Float[Array, "T K"] | None = None


class Predicted(NamedTuple):
    """The law of the Markov state on R days, each given the returns before it, as N points."""

    states: Any  # every leaf has the leading axes (R, N)
    weights: Float[Array, "R N"]  # each row sums to 1
    error: Float[Array, ""]


class Smoothed(NamedTuple):
    """The volatility given all the returns."""

    smoothed: Band
    error: Float[Array, ""]
    smoothed_regimes: Float[Array, "T K"] | None = None


class States(NamedTuple):
    """One draw of the whole path. Rows of padding hold anything."""

    h: Float[Array, " T"]  # the log-variance, with what the regressors add
    regime: Int[Array, " T"] | None = None


class Drawn(NamedTuple):
    """`PATHS` draws of the path given all the returns, stacked."""

    states: States
    error: Float[Array, ""]


class NoGuide(NamedTuple):
    """The guide of an engine that needs none. It passes a hint on."""

    hint: Any


class Engine(Spec):
    """A way to compute a likelihood and states. Its fields are the user's options.

    The work has two parts. `prepare` searches, and returns a guide: a mode, a grid, an importance
    density, a key. The other methods are straight-line code given the guide.
    """

    name: ClassVar[str]
    description: ClassVar[str]  # of the likelihood; an approximation says so
    filter_description: ClassVar[str]
    smoother_description: ClassVar[str]
    simulated: ClassVar[bool] = False
    skips_padding: ClassVar[bool] = False  # whether days after `data.length` cost it nothing
    portable: ClassVar[bool] = False  # whether a guide also serves very close parameters
    # Whether the value depends on the guide. Derivatives then pass through `prepare`, except in a
    # fit, which holds one guide for the length of a search.
    anchored: ClassVar[bool] = False
    # Whether the value is smooth in the parameters at a fixed key. If not, a fit uses no gradient.
    differentiable: ClassVar[bool] = True
    # Whether such a fit works from the `terms` of each day, and has their outer product's errors.
    by_scores: ClassVar[bool] = False
    # Whether a fit takes the mean equation from least squares, and the engine fits only the rest.
    two_step: ClassVar[bool] = False
    # Whether an evaluation takes microseconds. A fit then takes exact Newton steps.
    quick: ClassVar[bool] = False
    predicts: ClassVar[bool] = False  # whether it gives the true law of the next day's state
    fits: ClassVar[bool] = True  # whether its likelihood can be maximised
    gives_scores: ClassVar[bool] = True  # false if each day's term is rough, though the sum is not
    daily: ClassVar[Any] = None  # a method for those terms, where `filter` would do far more
    auto_options: ClassVar[dict[str, Any]] = {}  # the defaults when "auto" picks this engine

    def describe(self, model: Any) -> str:
        """What the likelihood is, for this model and these options."""
        return self.description

    def describe_states(self, model: Any, kind: str) -> str:
        """What its "predicted", "filtered" or "smoothed" states are."""
        return self.smoother_description if kind == "smoothed" else self.filter_description

    @property
    def usual_failure(self) -> str:
        """The likeliest cause of a value that is not finite, to follow "as when"."""
        return "the parameters are far from anything the returns allow"

    def is_quasi(self, model: Any) -> bool:
        """Whether the value is a quasi-likelihood, which must not be compared with others."""
        return False

    @property
    def paths(self) -> int:
        """The length of `Likelihood.log_weights`, or 0 if there are none."""
        return 0

    @property
    def width(self) -> int:
        """How many simulated states it holds for every day at once."""
        return self.paths

    def domains(self, model: Model, data: Data) -> dict[str, Domain]:
        """The parameters of the likelihood: the model's, the regressors', and any of its own."""
        return parameters_of(model, data)

    def starts(self, model: Model, data: Data) -> list[dict[str, Any]]:
        """Starting values for them."""
        return model.starts(data)

    def refusal(self, model: Any) -> str | None:
        """Why this engine cannot run the model, or None if it can."""
        raise NotImplementedError

    def pilot(self, model: Any) -> "Engine | None":
        """A cheap, smooth engine whose estimate is a good start for this one."""
        return None

    def no_hint(self, model: Any, params: Params, data: Data) -> Any:
        """What `prepare` takes as `hint` when there is no earlier guide."""
        return None

    def prepare(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any) -> Any:
        """The guide. Its `hint` attribute speeds up the next call at nearby parameters.

        It is called outside any `jit`, so its arithmetic belongs in a `program`.
        """
        raise NotImplementedError

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        """The log-likelihood, differentiable in `params` and `data`."""
        raise NotImplementedError

    def filter(self, model: Any, params: Params, data: Data, guide: Any, level: Any) -> Filtered:
        """The predicted and filtered volatility, with bands of probability `level`."""
        raise NotImplementedError

    def predict(
        self, model: Any, params: Params, data: Data, guide: Any, rows: Int[Array, " R"]
    ) -> Predicted:
        """The state's predicted law on consecutive rows. Those past the series hold anything."""
        raise NotImplementedError

    def smooth(self, model: Any, params: Params, data: Data, guide: Any, level: Any) -> Smoothed:
        """The smoothed volatility, with bands of probability `level`."""
        raise NotImplementedError

    def draw(self, model: Any, params: Params, data: Data, guide: Any, key: PRNGKeyArray) -> Drawn:
        """Paths given all the returns.

        A simulated method picks them among those behind `evaluate`, by their weights. They are
        then exact draws if the guide's key was kept in proportion to the likelihood's estimate.
        """
        raise NotImplementedError

    def nearby(self, model: Any, params: Params, data: Data, guide: Any) -> "list[Nearby]":
        """Faster ways to evaluate parameters near those of a guide, the cheapest first."""
        return []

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


class Nearby(NamedTuple):
    """An engine whose `evaluate` takes one guide for many parameters, and says where it cannot."""

    engine: Engine
    guide: Any
    lanes: int  # how many evaluations are best made side by side
