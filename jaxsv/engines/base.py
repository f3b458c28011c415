"""The protocols that engines meet.

Every `Engine` describes itself, and gives a likelihood, its score and the volatility. The other
protocols are optional, and callers test for them with `isinstance`. A result that fails, or whose
parameters are out of range, comes back as NaN. Only a `Score` leaves it to the caller to judge its
error. Most engines get their methods from `prepared.py`.
"""

import enum
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import host
from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.domains.scalar import Domain
from jaxsv.engines.results import Filtered, Likelihood, Predicted, Score, Smoothed, States
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.optimize.quasi_newton import Request


class Search(enum.Enum):
    """How a fit finds the maximum of a likelihood."""

    GRADIENT = enum.auto()  # by quasi-Newton steps
    NEWTON = enum.auto()  # by exact Newton steps, since an evaluation takes microseconds
    FIXED_DENSITY = enum.auto()  # by quasi-Newton steps with one importance density at a time
    TWO_STEP = enum.auto()  # the mean equation by least squares, and the rest by the gradient
    SURFACE = enum.auto()  # by fitting quadratics, since the value is not smooth
    DAILY_SCORES = enum.auto()  # by the outer product of each day's score, for the same reason
    NONE = enum.auto()  # it cannot be maximised

    @property
    def smooth(self) -> bool:
        """Whether the likelihood is smooth in the parameters, at a fixed key."""
        return self not in (Search.SURFACE, Search.DAILY_SCORES)


class Described(Spec):
    """A method as its user sees it. Its fields are the user's options."""

    name: ClassVar[str]
    description: ClassVar[str]  # of the likelihood; an approximation says so
    auto_options: ClassVar[dict[str, Any]] = {}  # the defaults when "auto" picks this engine

    def describe(self, model: Any) -> str:
        """What the likelihood is, for this model and these options."""
        return self.description

    def unsupported_reason(self, model: Any) -> str | None:
        """Why this engine cannot run the model, or None if it can."""
        raise NotImplementedError

    @property
    def usual_failure(self) -> str:
        """The likeliest cause of a value that is not finite, to follow "as when"."""
        return "the parameters are far from anything the returns allow"


class GivesLikelihood(Spec):
    """A log-likelihood with an estimate of its numerical error."""

    simulated: ClassVar[bool] = False
    skips_padding: ClassVar[bool] = False  # whether days after `data.length` cost it nothing

    def likelihood(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> Likelihood:
        """The log-likelihood, differentiable in `params` and `data`."""
        raise NotImplementedError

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

    @property
    def allowed_error(self) -> float:
        """The largest error at which a result is returned."""
        return float("inf")


class GivesScore(GivesLikelihood):
    """A likelihood that a fit can maximise."""

    search: ClassVar[Search] = Search.GRADIENT

    def domains(self, model: Model, data: Data) -> dict[str, Domain]:
        """The parameters of the likelihood: the model's, the regressors', and any of its own."""
        return parameters_of(model, data)

    def starts(self, model: Model, data: Data) -> list[dict[str, Any]]:
        """Starting values for them."""
        return model.starts(data)

    def pilot(self, model: Any) -> "GivesScore | None":
        """A cheaper, smooth likelihood whose maximum is a good start for this one."""
        return None

    def cold_start(self, model: Any, params: Params, data: Data) -> Any:
        """What stands in for a warm start before the first evaluation."""
        return None

    def score(
        self,
        model: Any,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Any,
        request: Request,
    ) -> Score:
        """The log-likelihood and its gradient. Only an engine that refines reads `request`."""
        raise NotImplementedError


class GivesStates(Spec):
    """The volatility on each day, with bands of probability `level`."""

    filter_description: ClassVar[str]
    smoother_description: ClassVar[str]
    predicts: ClassVar[bool] = False  # whether it has the true distribution of tomorrow's state
    smooth_by_day: ClassVar[bool] = True  # false if each day's term is rough, though the sum is not

    def describe_states(self, model: Any, kind: str) -> str:
        """What its "predicted", "filtered" or "smoothed" states are."""
        return self.smoother_description if kind == "smoothed" else self.filter_description

    def filtered(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Filtered:
        """The predicted and filtered volatility."""
        raise NotImplementedError

    def smoothed(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Smoothed:
        """The volatility given all the returns."""
        raise NotImplementedError

    def daily(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray
    ) -> Float[Array, " T"]:
        """Each day's term of the log-likelihood, log p(y[t] | earlier returns)."""
        return self.filtered(model, params, data, key, 0.5).logliks

    def predicted(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, rows: Int[np.ndarray, " R"]
    ) -> Predicted:
        """The state's predicted distribution on consecutive rows, if the engine `predicts`.

        The result has no `states` if it is not accurate. This method cannot be transformed.
        """
        raise NotImplementedError


class Engine(Described, GivesScore, GivesStates):
    """A method that users can name."""


class DrawsPaths(Spec):
    """Draws of the whole path, for a sampler of the parameters alone."""

    def drawn(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> States:
        """`PATHS` paths given all the returns. `key` is that of the likelihood they belong to.

        A simulated method picks them among the paths behind its likelihood, by their weights. They
        are exact posterior draws if `key` is the current state of a pseudo-marginal chain.
        """
        raise NotImplementedError


class LocalLikelihood(Spec):
    """A fast form of a likelihood, for parameters near some central ones."""

    batch: int  # how many evaluations are best made side by side

    def evaluate(self, model: Any, params: Params, data: Data, centre: Any) -> Likelihood:
        """The log-likelihood, with a large or NaN error where the parameters are too far off."""
        raise NotImplementedError


class HasLocalForms(Spec):
    """An engine that can save work when a sampler evaluates many similar parameters."""

    def local_forms(
        self, model: Any, params: Params, data: Data
    ) -> list[tuple[LocalLikelihood, Any]]:
        """Fast forms around `params`, the cheapest first, each with its argument `centre`."""
        raise NotImplementedError


def is_accurate(error: Scalar, allowed: Scalar | float, data: Data) -> Bool[Array, ""]:
    """Whether an error is at most `allowed`, apart from rounding. NaN is not."""
    return host(error) <= allowed + 4 * len(data.y) * float(np.finfo(data.y.dtype).eps)
