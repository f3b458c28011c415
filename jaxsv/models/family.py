"""What the built-in families share: the options of the mean and of the errors."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.backend.control import array_module
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import LAWS, ErrorLaw
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.scalar import Domain
from jaxsv.models.data import Data, Day, log_variance_moments
from jaxsv.models.markov import LogVarianceModel
from jaxsv.models.mean import MeanEquation
from jaxsv.models.nesting import Nesting, common_nesting
from jaxsv.models.returns import ReturnLaw
from jaxsv.models.theory import Split

LAW_METHODS = (
    *("log_observation", "log_coupling", "log_signal", "log_density", "draw_observation"),
    *("draw_return", "next_state", "log_variance", "dynamics", "move", "transition", "states"),
)


class Family(LogVarianceModel):
    """A model made of a mean equation, a law of the log-variance and a law of the return."""

    mean: str = "constant"
    ar: int = 0
    ar_start: str = "predicted"
    errors: str | ErrorLaw = "normal"

    def __post_init__(self) -> None:
        check_choice("mean", self.mean, ("constant", "zero"))
        check_count("ar", self.ar, 0, 30)
        check_choice("ar_start", self.ar_start, ("predicted", "stationary"))
        if self.ar_start == "stationary" and not self.ar:
            raise InputError("ar_start='stationary' concerns the first lags, so it needs ar >= 1")
        if not isinstance(self.errors, ErrorLaw):
            check_choice("errors", self.errors, LAWS)
        taken = self.mean_equation.parameters | self.state_parameters
        if both := [name for name in self.error_law.parameters if name in taken]:
            raise InputError(f"the error law's parameter {both[0]!r} is also one of the model's")

    @property
    def error_law(self) -> ErrorLaw:
        """The law of e."""
        return LAWS[self.errors] if isinstance(self.errors, str) else self.errors

    @property
    def return_law(self) -> ReturnLaw:
        """The law of a return given its log-variance."""
        return ReturnLaw(errors=self.error_law)

    @property
    def mean_equation(self) -> MeanEquation:
        stationary = self.ar_start == "stationary"
        return MeanEquation(
            constant=self.mean == "constant", lags=self.ar, stationary_start=stationary
        )

    @property
    def state_parameters(self) -> dict[str, Domain]:
        """The parameters of the log-variance."""
        raise NotImplementedError

    def state_starts(self, level: Scalar, variance: Scalar) -> list[dict[str, Any]]:
        """Starts for them, given a guess at the mean and variance of h."""
        raise NotImplementedError

    @property
    def parameters(self) -> dict[str, Domain]:
        return dict(_parameters(self))

    @property
    def state_priors(self) -> dict[str, Distribution]:
        """The default priors of the log-variance's parameters."""
        return {}

    @property
    def default_priors(self) -> dict[str, Distribution]:
        mean, returns = self.mean_equation, self.return_law
        return mean.default_priors | self.state_priors | returns.default_priors

    @property
    def state_traits(self) -> dict[str, Any]:
        """The traits of the log-variance's parameters."""
        return {}

    @property
    def traits(self) -> dict[str, Any]:
        mean = {"const": "a constant mean", "ar": "autocorrelation", "premium": "a risk premium"}
        return mean | self.state_traits | self.error_law.traits | {"jump_mean": "skewness"}

    @property
    def discrete(self) -> tuple[str, ...]:
        return tuple(name for name in ("jump_prob", "transition") if name in self.parameters)

    def starts(self, data: Data) -> list[dict[str, Any]]:
        mean = self.mean_equation.start(data)
        level, variance = log_variance_moments(data.y - mean["const"])
        common = mean | self.return_law.start(array_module(level).exp(level / 2))
        return [common | start for start in self.state_starts(level, variance)]

    @property
    def stock(self) -> bool:
        """Whether no subclass from outside this package has changed a law of the model."""
        steps = (getattr(type(self), name, None) for name in LAW_METHODS)
        return all(step.__module__.startswith("jaxsv.") for step in steps if step)

    def return_split(self, params: Params) -> Split | None:
        return self.return_law.split(params) if self.stock and self.sees_only_h else None

    def in_mean_term(self, params: Params, h: Scalar) -> Scalar | None:
        return self.return_law.premium(params, h) if self.return_law.in_mean else None

    def mean_given(self, params: Params, h: Scalar) -> Scalar | None:
        return self.return_law.mean(params, h) if self.stock and self.sees_only_h else None

    def has_return_moment(self, params: Params, order: Scalar) -> Scalar:
        if not self.stock:
            return super().has_return_moment(params, order)
        power = order * (2 if self.return_law.in_mean == "variance" else 1)
        volatility = self.has_volatility_moment(params, power)
        return jnp.where(order < self.error_law.tail_index(params), volatility, 0)

    def nests(self, smaller: Any) -> Nesting | None:
        if not (isinstance(smaller, Family) and self.stock and smaller.stock):
            return super().nests(smaller)
        own = self.state_nests(smaller)
        return own and own.then(common_nesting(self, smaller))

    def state_nests(self, smaller: Any) -> Nesting | None:
        """`nests`, for the laws of the log-variance alone."""
        return None

    def log_observation(self, params: Params, h: Scalar, day: Day) -> Scalar:
        return self.return_law.log_density(params, h, day.y)

    def draw_errors(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        return self.return_law.draw_noise(params, key, shape)

    def draw_observation(
        self, params: Params, h: Scalar, day: Day, z: Scalar, errors: Any
    ) -> Scalar:
        return self.return_law.from_normal(params, h, z, errors)


@functools.lru_cache(maxsize=256)
def _parameters(model: Family) -> dict[str, Domain]:
    """A fit asks for these many times, and making them costs a tenth of a GARCH fit."""
    return model.mean_equation.parameters | model.state_parameters | model.return_law.parameters
