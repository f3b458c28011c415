"""The generalised method of moments (Melino and Turnbull, 1990; Andersen and Sorensen, 1996).

The moments are those of u: the return less its known mean, over the regressors' effect on its
volatility. The first step weighs each by its own variance alone, and later ones by their Newey-West
covariance at the last estimate.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import host, is_traced, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params
from jaxsv.estimators.estimate import Estimate
from jaxsv.estimators.matching import distance
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.matching.distance import Gap, Metric
from jaxsv.estimators.matching.moments import Factor, Moment, expectations
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import days_of, traits_of
from jaxsv.models.space import Space, set_up
from jaxsv.numerics.long_run import long_run_covariance
from jaxsv.optimize.newton import Descent, Rules

TOLERANCES = 1e-8, 2e-3
SETTLED, MAX_STEPS = 1e-5, 50  # the squared move, in standard errors, that ends the iteration
SIZE, RETURN = Factor(1), Factor(1, signed=True)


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

    def describe(self, model: Any) -> str:
        return f"GMM, with {self.weights.replace('_', '-')} Newey-West weights"

    def unsupported_reason(self, model: Any) -> str | None:
        if not isinstance(model, GaussianStateModel) or model.scaled_law is None:
            return "its moments have no closed form"
        return "it is not stationary" if outline(model).known_start else None

    def moments(self, model: Any) -> list[Moment]:
        """The chosen ones, and one for each parameter of the mean and of skewness."""
        mean, law = model.mean_equation, model.scaled_law
        powers = ((1, 1.5, 2) if law.parameters else (1, 2)) if self.powers is None else self.powers
        leaning = (1, 2, 4, 8) * (outline(model).signal > 1)
        return [
            *[Moment(RETURN)] * mean.constant,
            *(Moment(RETURN, RETURN, lag + 1) for lag in range(mean.lags)),
            *[Moment(Factor(2, signed=True))] * (not law.symmetric),
            *(Moment(Factor(power)) for power in powers),
            *(Moment(SIZE, SIZE, lag) for lag in self.absolute_lags),
            *(Moment(Factor(2), Factor(2), lag) for lag in self.squared_lags),
            *(
                Moment(SIZE, RETURN, k)
                for k in (leaning if self.leverage_lags is None else self.leverage_lags)
            ),
        ]

    def moment_names(self, model: Any, data: Data) -> list[str]:
        names = [str(moment) for moment in self.moments(model)]
        for name, x in data.regressors.items():
            factor = (RETURN if name == "beta_mean" else SIZE).spelled("u[t]")
            names += [f"{factor} x{name[4:]}[{column}]" for column in range(x.shape[1])]
        return names

    def concerns(self, model: Any, params: Params) -> list[str]:
        power = max(moment.now.power for moment in self.moments(model))
        if (index := float(model.scaled_law.tail_index(params))) > 2 * power:
            return []
        return [
            f"the errors have moments only below the power {index:.2f}, so the moment of power"
            f" {power:g} has no variance, and the standard errors and the test do not hold; use"
            " lower powers= and no squared_lags="
        ]

    def _check(self, model: Any, data: Data, fixed: Params) -> None:
        moments, traits = self.moments(model), traits_of(model, fixed)
        sizes = [m for m in moments if not (m.now.signed or (m.before and m.before.signed))]
        leaning = [m for m in moments if m.now == SIZE and m.before == RETURN]
        for trait, count, options in (
            ("", len(sizes), "powers, absolute_lags or squared_lags"),
            ("leverage", len(leaning), "leverage_lags"),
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
        self, model: Any, data: Data, key: PRNGKeyArray, fixed: Params, start: list[Params]
    ) -> Estimate:
        self._check(model, data, fixed)
        space, starts = set_up(self, model, data, fixed, start)
        starts = space.fold(starts)
        rules = Rules(space.free, *space.ends(data.y.dtype), *TOLERANCES)
        # Only the moments matter to these programs.
        choice = dataclasses.replace(self, weights="two_step", bandwidth=None)
        metric_at = partial(_metric, choice, self.bandwidth, space, data)

        def measure(z: Array, _: None) -> Gap:
            return _gap(choice, space, data, z)

        def reweigh(state: tuple[Descent, Metric, Any, Any]) -> tuple[Descent, Metric, Any, Any]:
            z, steps = state[0].best.z, state[2] + 1
            metric = metric_at(z, True)
            search = distance.approach(measure, metric, z, None, rules)
            return search, metric, steps, host(_moved(z, search)) & (self.weights == "iterated")

        metric = metric_at(host(starts)[0], False)
        first = distance.nearest(measure, metric, starts, rules, len(starts))
        search, metric, _, moving = while_loop(
            lambda state: state[3] & (state[2] < MAX_STEPS),
            reweigh,
            (first, metric, np.int32(0), np.True_),
        )
        return distance.conclude(space, search.best, metric, host(search.converged) & ~moving)


@program
def _moved(z: Array, search: Descent) -> Array:
    move = search.best.z - z
    return move @ search.best.curvature @ move > SETTLED


def _terms(
    method: GMM, space: Space, data: Data, z: Array, aligned: bool = False
) -> tuple[Float[Array, "k T"], Bool[Array, "k T"]]:
    """Each day's term of each moment less its expectation, and whether the day has one."""
    model: Any = space.model
    params, moments = space.named(z), method.moments(model)
    days = days_of(model, params, data)
    u, everything = days.y * jnp.exp(-days.shift / 2), [*moments, Moment(RETURN), Moment(SIZE)]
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
def _gap(method: GMM, space: Space, data: Data, z: Array) -> Gap:
    def total(z: Array) -> tuple[Array, Array]:
        terms, counted = _terms(method, space, data, z)
        return (jnp.where(counted, terms, 0).sum(1),) * 2

    jacobian, value = jax.jacfwd(total, has_aux=True)(z)
    return Gap(value, jacobian)


@program
def _metric(method: GMM, lags: Any, space: Space, data: Data, z: Array, full: Any) -> Metric:
    """A moment's autocorrelation is low but lasting, so the bandwidth's pilot looks far."""
    pilot = jnp.sqrt(data.observed.sum())
    covariance = long_run_covariance(*_terms(method, space, data, z, True), lags, pilot)
    return distance.metric_of(jnp.where(full, covariance, jnp.diag(jnp.diag(covariance))))
