"""The generalised method of moments (Melino and Turnbull, 1990; Andersen and Sorensen, 1996).

Let u[t] be the return less its known mean, divided by the regressors' effect on its volatility. The
gap of each of the k moments is

    g = sum over t of (m(u[t], u[t-lag]) - E m),

where m is a product of powers, such as |u[t]| |u[t-lag]|, and E m has a closed form (`moments.py`).
The first step weighs each moment by its own variance alone. Later steps use the Newey-West
covariance of all the moments at the last estimate. `distance.py` does the minimisation.
"""

import dataclasses
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import host, is_traced, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import BoolLike, IntLike, Params
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.estimators.estimate import Estimate
from jaxsv.estimators.matching import distance
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.matching.distance import Distance, Gap, Metric
from jaxsv.estimators.matching.moments import Factor, Moment, expectations
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import Model, days_of, traits_of
from jaxsv.models.space import Space, set_up
from jaxsv.numerics.long_run import long_run_covariance
from jaxsv.optimize.base import Flag, Minimum, Vector
from jaxsv.optimize.newton import Tolerances

TOLERANCES = Tolerances(target=1e-8, acceptable=2e-3)
# Iterated GMM ends when the squared move of the estimate, in standard errors, is below the first.
SMALL_MOVE, MAX_STEPS = 1e-5, 50
SIZE, RETURN = Factor(1), Factor(1, signed=True)  # |u| and u


class GMM(Matching):
    """Match absolute, squared and lagged cross moments to their closed forms.

    Args:
        powers: each r adds E |u[t]|^r. By default 1 and 2, and 1.5 if the errors have a shape.
        absolute_lags: each k adds E |u[t] u[t-k]|.
        squared_lags: each k adds E u[t]^2 u[t-k]^2.
        leverage_lags: each k adds E |u[t]| u[t-k]. By default 1, 2, 4 and 8 under leverage.
        weights: "two_step" or "iterated".
    """

    name: ClassVar[str] = "gmm"

    powers: tuple[float, ...] | None = None
    absolute_lags: tuple[int, ...] = (1, 2, 4, 8, 16, 32)
    squared_lags: tuple[int, ...] = ()
    leverage_lags: tuple[int, ...] | None = None
    weights: str = "two_step"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weights", self.weights, ("two_step", "iterated"))
        for name in ("powers", "absolute_lags", "squared_lags", "leverage_lags"):
            if (given := getattr(self, name)) is None and name in ("powers", "leverage_lags"):
                continue
            values = tuple(np.atleast_1d(np.asarray(given, object)).tolist())
            for value in values:
                if name != "powers":
                    check_count(f"each of {name}", value, 1, 1000)
                elif not (isinstance(value, int | float) and 1 <= value <= 8):
                    raise InputError(f"each of powers must be from 1 to 8, not {value!r}")
            if len(set(values)) < len(values):
                raise InputError(f"{name} holds a value twice: {list(values)}")
            object.__setattr__(self, name, values)

    def describe(self, model: Model) -> str:
        return f"GMM, with {self.weights.replace('_', '-')} Newey-West weights"

    def unsupported_reason(self, model: Model) -> str | None:
        if not isinstance(model, GaussianStateModel) or model.scaled_errors is None:
            return "its moments have no closed form"
        return "it is not stationary" if outline(model).known_start else None

    def moments(self, model: Model) -> list[Moment]:
        """Return the chosen moments, and one for each parameter of the mean and of skewness."""
        assert isinstance(model, GaussianStateModel)
        mean, errors = model.mean_equation, _errors_of(model)
        usual_powers = (1, 1.5, 2) if errors.parameters else (1, 2)
        usual_lags = (1, 2, 4, 8) if outline(model).signal > 1 else ()
        powers = usual_powers if self.powers is None else self.powers
        leverage_lags = usual_lags if self.leverage_lags is None else self.leverage_lags
        return [
            *[Moment(RETURN)] * mean.constant,
            *(Moment(RETURN, RETURN, lag + 1) for lag in range(mean.lags)),
            *[Moment(Factor(2, signed=True))] * (not errors.symmetric),
            *(Moment(Factor(power)) for power in powers),
            *(Moment(SIZE, SIZE, lag) for lag in self.absolute_lags),
            *(Moment(Factor(2), Factor(2), lag) for lag in self.squared_lags),
            *(Moment(SIZE, RETURN, lag) for lag in leverage_lags),
        ]

    def moment_names(self, model: Model, data: Data) -> list[str]:
        names = [str(moment) for moment in self.moments(model)]
        for name, x in data.regressors.items():
            factor = (RETURN if name == "beta_mean" else SIZE).spelled("u[t]")
            names += [f"{factor} x{name[4:]}[{column}]" for column in range(x.shape[1])]
        return names

    def concerns(self, model: Model, params: Params) -> list[str]:
        power = max(moment.now.power for moment in self.moments(model))
        if (index := float(_errors_of(model).tail_index(params))) > 2 * power:
            return []
        return [
            f"the errors have moments only below the power {index:.2f}, so the moment of power"
            f" {power:g} has no variance, and the standard errors and the test do not hold; use"
            " lower powers= and no squared_lags="
        ]

    def _check(self, model: Model, data: Data, fixed: Params) -> None:
        """Refuse too few moments for the free parameters, or a lag beyond the series."""
        moments, traits = self.moments(model), traits_of(model, fixed)
        unsigned = [m for m in moments if not (m.now.signed or (m.before and m.before.signed))]
        leverage = [m for m in moments if m.now == SIZE and m.before == RETURN]
        for trait, count, options in (
            ("", len(unsigned), "powers, absolute_lags or squared_lags"),
            ("leverage", len(leverage), "leverage_lags"),
        ):
            if len(wanted := traits.get(trait, [])) > count:
                raise InputError(
                    f"{count} moments cannot identify the {len(wanted)} numbers in"
                    f" {', '.join(dict.fromkeys(wanted))}; add {options}"
                )
        rows = len(data.y) if is_traced(data.length) else int(data.length)
        if (last := max(moment.lag for moment in moments)) >= rows:
            raise InputError(f"the lag {last} is beyond the end of the series")

    def estimate(
        self, model: Model, data: Data, key: PRNGKeyArray, fixed: Params, start: list[Params]
    ) -> Estimate:
        self._check(model, data, fixed)
        space, starts = set_up(self, model, data, fixed, start)
        starts = space.fold(starts)
        box = space.box(data.y.dtype)
        # The programs depend only on the moments, so the other options are reset to share them.
        moments_only = dataclasses.replace(self, weights="two_step", bandwidth=None)
        metric_at = partial(_metric, moments_only, self.bandwidth, space, data)
        State = tuple[Minimum, Gap, Metric, IntLike, BoolLike]

        def distance_in(metric: Metric) -> Distance:
            return Distance(
                lambda z, _: _gap(moments_only, space, data, z), metric, box, TOLERANCES
            )

        def reweigh(state: State) -> State:
            z, steps = state[0].point.x, state[3] + 1
            metric = metric_at(z, True)
            minimum, gap = distance_in(metric).minimize(z)
            again = host(_has_moved(z, minimum)) & (self.weights == "iterated")
            return minimum, gap, metric, steps, again

        metric = metric_at(host(starts)[0], False)
        minimum, gap = distance_in(metric).best_of(starts, len(starts))
        first: State = minimum, gap, metric, np.int32(0), np.True_
        minimum, gap, metric, _, still_moving = while_loop(
            lambda state: state[4] & (state[3] < MAX_STEPS), reweigh, first
        )
        minimum = minimum._replace(converged=host(minimum.converged) & ~still_moving)
        return distance.estimate_at(space, minimum, gap, metric)


def _errors_of(model: Model) -> ErrorLaw:
    """Return the error distribution of a model that GMM supports."""
    assert isinstance(model, GaussianStateModel) and model.scaled_errors is not None
    return model.scaled_errors


@program
def _has_moved(z: Vector, minimum: Minimum) -> Flag:
    move = minimum.point.x - z
    return move @ minimum.hessian @ move > SMALL_MOVE


def _terms(
    method: GMM, space: Space, data: Data, z: Vector, aligned: bool = False
) -> tuple[Float[Array, "k T"], Bool[Array, "k T"]]:
    """Return each day's term of each moment less its expectation, and whether the day has one."""
    model = space.model
    assert isinstance(model, GaussianStateModel)
    params, moments = space.named(z), method.moments(model)
    days = days_of(model, params, data)
    u = days.y * jnp.exp(-days.shift / 2)
    # The last two rows, u and |u|, are multiplied by the regressors of the mean and the variance.
    everything = [*moments, Moment(RETURN), Moment(SIZE)]
    terms, counted = map(
        jnp.stack, zip(*(m.terms(u, days.observed, aligned) for m in everything), strict=True)
    )
    powers = np.array([m.now.power + (m.before.power if m.before else 0) for m in everything])
    terms -= expectations(model, params, everything)[:, None]
    terms /= (data.scale ** powers.astype(u.dtype))[:, None]
    rows = [terms[:-2]]
    rows += [x.T * terms[-2 if name == "beta_mean" else -1] for name, x in data.regressors.items()]
    extra = jnp.tile(days.observed, (sum(map(len, rows[1:])), 1))
    return jnp.vstack(rows), jnp.vstack([counted[:-2], extra])


@program
def _gap(method: GMM, space: Space, data: Data, z: Vector) -> Gap:
    def total(z: Vector) -> tuple[Array, Array]:
        terms, counted = _terms(method, space, data, z)
        return (jnp.where(counted, terms, 0).sum(1),) * 2

    jacobian, value = jax.jacfwd(total, has_aux=True)(z)
    return Gap(value, jacobian)


@program
def _metric(
    method: GMM, lags: int | None, space: Space, data: Data, z: Vector, full: BoolLike
) -> Metric:
    """Return the metric of the Newey-West covariance at z, or unless `full` of its diagonal."""
    # The moments' autocorrelations are low but persistent, so the bandwidth rule uses many lags.
    pilot = jnp.sqrt(data.observed.sum())
    covariance = long_run_covariance(*_terms(method, space, data, z, True), lags, pilot)
    return distance.metric_of(jnp.where(full, covariance, jnp.diag(jnp.diag(covariance))))
