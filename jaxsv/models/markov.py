"""The Markov protocol, which every model meets."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.control import array_module
from jaxsv.core.errors import InputError
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.relative import excesses
from jaxsv.domains.scalar import Domain, Real
from jaxsv.models.data import Data, Day
from jaxsv.models.mean import MeanEquation, Schedule
from jaxsv.models.theory import Theory

Limit = Callable[[Params], Scalar]  # a condition on the parameters, which holds below 1


class Model(Theory):
    """A latent Markov state and the law of a return given it. It holds no parameter values.

    On day t the state is x[t], the return y[t] follows p(y[t] | x[t]), and x[t+1] follows
    p(x[t+1] | x[t], y[t]). A state is any pytree. The steps are deterministic: their random numbers
    come from `draw_noise`, which lets an engine draw them in bulk and hold them fixed.
    """

    takes_x_vol: ClassVar[bool] = False  # whether the steps add `day.shift` to the log-variance

    @property
    def parameters(self) -> dict[str, Domain]:
        """The range of each parameter, in the order in which results list them."""
        raise NotImplementedError

    def starts(self, data: Data) -> list[dict[str, Any]]:
        """Starting values for a fit, the most promising first.

        A parameter that a start leaves out begins in the middle of its range.
        """
        return [{}]

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """Priors for returns with a standard deviation of 1, where a domain's own will not do."""
        return {}

    @property
    def multimodal(self) -> bool:
        """Whether a fit should try every start, even when the first leads to a firm maximum."""
        return False

    @property
    def special_cases(self) -> tuple[dict[str, float], ...]:
        """Restrictions that give nested models. A weakly curved fit tries their estimates too."""
        return ()

    @property
    def limits(self) -> dict[str, Limit]:
        """Conditions, by name, to which a prior may be confined."""
        return {}

    @property
    def discrete(self) -> tuple[str, ...]:
        """The parameters that drive a discrete draw. A simulation has no derivative in them."""
        return ()

    @property
    def traits(self) -> dict[str, Any]:
        """For a parameter, or for each of its elements, the one feature of returns that shows it.

        They are "a constant mean", "autocorrelation", "a risk premium", "leverage" and "skewness".
        Parameters of the variance's dynamics and of the tails are left out.
        """
        return {}

    @property
    def mean_equation(self) -> MeanEquation:
        """The known part of the mean. Its parameters must be among `parameters`."""
        return MeanEquation()

    def expected_return(self, params: Params, shift: Scalar) -> Scalar:
        """The mean of `day.y` on a typical day, which goes into the prediction of a missing lag."""
        return jnp.zeros_like(shift)

    @property
    def regime_count(self) -> int:
        """The number of regimes whose probabilities the engines report, if more than one."""
        return 1

    def transition(self, params: Params) -> Float[Array, "K K"]:
        """P(s[t] = j | s[t-1] = i) of the regimes s, in row i and column j."""
        return jnp.ones((1, 1), jnp.result_type(float, *params.values()))

    def regime(self, state: Any) -> Int[Array, ""]:
        """The regime of a state, from 0."""
        raise NotImplementedError

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """One day's random numbers, as a pytree of arrays whose leading axes are `shape`.

        `draw_return` and `next_state` must use independent parts of them.
        """
        raise NotImplementedError

    def first_state(self, params: Params, key: PRNGKeyArray) -> Any:
        """A draw of x[0]."""
        raise NotImplementedError

    def next_state(self, params: Params, state: Any, day: Day, noise: Any) -> Any:
        """A draw of x[t+1] given x[t] and day t, whose return may be missing."""
        raise NotImplementedError

    def draw_return(self, params: Params, state: Any, day: Day, noise: Any) -> Scalar:
        """A draw of y[t] given x[t]."""
        raise NotImplementedError

    def log_density(self, params: Params, state: Any, day: Day) -> Scalar:
        """log p(y[t] | x[t]). Engines discard it on a missing day."""
        raise NotImplementedError

    def log_variance(self, params: Params, state: Any, day: Day) -> Scalar:
        """h[t]. The volatility is exp(h[t] / 2)."""
        raise NotImplementedError


class LogVarianceModel(Model):
    """A model whose return depends on the state through the log-variance h."""

    takes_x_vol: ClassVar[bool] = True

    @property
    def sees_only_h(self) -> bool:
        return True

    def log_observation(self, params: Params, h: Scalar, day: Day) -> Scalar:
        """log p(y[t] | h[t])."""
        raise NotImplementedError

    def draw_errors(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """Any random numbers that a return needs besides one standard normal."""
        return None

    def draw_observation(
        self, params: Params, h: Scalar, day: Day, z: Scalar, errors: Any
    ) -> Scalar:
        """y[t] given h[t] and the standard normal z[t] behind it."""
        raise NotImplementedError

    def log_day(self, params: Params, day: Day, h: Scalar) -> Scalar:
        """`log_observation`, and zero on a missing day."""
        return jnp.where(day.observed, self.log_observation(params, h, day), 0)


def check_model(model: Any) -> None:
    """Refuse anything but an instance of a model."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as jaxsv.SV(), not {model!r:.60}")


def parameters_of(model: Model, data: Data) -> dict[str, Domain]:
    """The model's parameters, then the coefficients of the data's regressors."""
    coefficients = {name: Real(shape=x.shape[1:], units=1) for name, x in data.regressors.items()}
    return model.parameters | coefficients


def traits_of(model: Model, fixed: Params) -> dict[str, list[str]]:
    """For each trait, or "" for none, the name of the parameter behind each free coordinate."""
    found: dict[str, list[str]] = {}
    for name, domain in model.parameters.items():
        if name not in fixed:
            for trait in np.broadcast_to(model.traits.get(name, ""), domain.size):
                found.setdefault(str(trait), []).append(name)
    return found


def schedule_of(model: Model, params: Params, data: Data) -> tuple[Schedule, Float[Array, " T"]]:
    """The mean equation on each day, and the shift of each day's log-variance."""
    shift = jnp.zeros_like(data.y) if data.x_vol is None else data.x_vol @ params["beta_vol"]
    expected = jax.vmap(model.expected_return, (None, 0))(params, shift)
    schedule = model.mean_equation.schedule(params, data, expected)
    return schedule, shift + schedule.inflation


def days_of(model: Model, params: Params, data: Data) -> Day:
    """The days of a series, stacked."""
    (schedule, shift), observed = schedule_of(model, params, data), data.observed
    stand_in = jnp.nan_to_num(jnp.nanmean(jnp.abs(jax.lax.stop_gradient(data.y))), nan=1.0)
    return Day(jnp.where(observed, schedule.residuals(data.y, observed), stand_in), observed, shift)


def in_range(model: Model, params: Params) -> Scalar:
    """Whether every parameter is finite and in its domain."""
    xp = array_module(params)
    checks = [xp.isfinite(value).all() for value in params.values()]
    checks += [domain.contains(params[name]) for name, domain in model.parameters.items()]
    checks += [excess <= 0 for excess in excesses(model.parameters, params).values()]
    return xp.stack([np.True_, *checks]).all()
