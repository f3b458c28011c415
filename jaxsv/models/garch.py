"""The GARCH family (Engle, 1982; Bollerslev, 1986), as one model that serves every kind.

    y[t] = const + u[t],    u[t] = sigma[t] e[t]
    v[t] = omega + sum over i = 1..p of news[i](t - i) + sum over j = 1..q of beta[j] v[t - j]

v is a power of the volatility sigma, or the log-variance. In plain GARCH, v = sigma^2 and
news[i](t) = alpha[i] u[t]^2. This module has the model's options, and the others have its parts:

    garch_kinds.py       the parameters and the news impact function of each kind
    garch_recursion.py   the state, its step, and its value on the first day
    garch_start.py       the starting values of a fit
    garch_theory.py      the stationary moments, and when they exist
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.parallel import is_parallel
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.spec import is_built_in
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.scalar import Domain
from jaxsv.models import garch_theory
from jaxsv.models.data import Data, Day, Start
from jaxsv.models.family import Family
from jaxsv.models.garch_kinds import KINDS, WIDER_KINDS, Kind
from jaxsv.models.garch_recursion import TYPICAL_PERSISTENCE, Recursion, State, recursion_class
from jaxsv.models.garch_start import recursion_starts
from jaxsv.models.known_state import KnownStateModel
from jaxsv.models.markov import Limit, Traits
from jaxsv.models.measurement import Measurement
from jaxsv.models.nesting import INTERIOR, UNIDENTIFIED, Nesting
from jaxsv.models.returns import IN_MEAN, ReturnDistribution
from jaxsv.models.theory import Stationary
from jaxsv.numerics.recurrence import recur, recur_in_parallel

BACKCAST_DECAY, BACKCAST_DAYS = 0.94, 75  # as in the `arch` package


class GARCH(Family, KnownStateModel):
    """Generalised autoregressive conditional heteroskedasticity, and its variants.

        y[t]       = const + u[t],    u[t] = sigma[t] e[t]
        sigma[t]^2 = omega + alpha @ u[t-1 .. t-p]^2 + beta @ sigma[t-1 .. t-q]^2

    e has mean 0 and variance 1. This is the default kind. The manual's page on the models gives
    the recursion of each of the others.

    The model's parameters are:

    - `const`: the mean return.
    - `omega`: the intercept of the recursion.
    - `alpha`: the p coefficients of past shocks.
    - `beta`: the q coefficients of past variances. It is absent if q is 0.
    - `gamma`: the p asymmetry coefficients of "egarch", "gjr", "tarch", "aparch" and "gqarch".
    - `delta`: the power of the volatility in "aparch".
    - `xi`, `psi`, `tau`, `sigma_u`: the measurement equation of "realised", which also describes a
      realised measure x of each day's variance. Every verb then takes x as `realised=`. With h the
      log of sigma^2 and w[t] an independent standard normal, that kind is

          h[t]     = omega + alpha @ log x[t-1 .. t-p] + beta @ h[t-1 .. t-q]
          log x[t] = xi + psi h[t] + tau[0] e[t] + tau[1] (e[t]^2 - 1) + sigma_u w[t]

    - Those that `ar`, `errors` and `in_mean` add.

    Except in "egarch" and "realised", `omega` is positive and `alpha` and `beta` are not negative.
    "gjr" and "tarch" also need alpha + gamma >= 0, "aparch" needs -1 < gamma < 1, and "gqarch"
    needs sum(gamma^2 / alpha) <= 4 omega. To fix the `beta` of "igarch", fix its `alpha`. A
    simulation starts from `initial` if that is a number, and otherwise from the unconditional
    means. If those do not exist, it starts from 100 times `omega`.

    The default priors, for returns with a standard deviation of 1, are:

    - `omega`: lognormal, with the median 0.05 and the shape 2.
    - `alpha`, `beta`: HalfNormal(0.5) and Uniform(0, 1). In "igarch" they are jointly uniform.
    - `gamma`: alpha + gamma is HalfNormal(0.5) in "gjr" and "tarch". It is Beta(2, 2) on (-1, 1) in
      "aparch", and uniform over its range in "gqarch".
    - `delta`: lognormal, with the median 1.5 and the shape 0.4.
    - In "egarch": Normal(0, 1) for `omega`, Normal(0, 0.5) for `alpha` and `gamma`, and the prior
      of SV's `phi` for `beta`.
    - In "realised": Normal(0, 1) for `omega`, `alpha` and `tau`, and Beta(2, 2) on (-1, 1) for the
      partial autocorrelations of `beta`.

    A prior of your own is truncated to the conditions above. `priors=` also takes:

    - "stationary", which truncates the prior to a persistence below 1. NUTS reports divergences at
      the edge of a truncated prior.
    - "fourth_moment", which truncates it to a finite fourth moment of the returns, in "arch",
      "garch", "gjr" and "gqarch".
    - A Dirichlet on the coefficients and on what they leave of 1, such as
      `{"alpha,beta": stats.dirichlet([2, 20, 1])}`. It makes "arch", "garch" and "gqarch"
      stationary.
    - "stephens", the families of Stephens (2006): a flat Dirichlet, and Normal(0, 5) for the log of
      `omega`. This set does not follow the scale of the data.

    Args:
        p: The number of lagged shocks, from 1 to 30.
        q: The number of lagged variances, from 0 to 10. `kind="arch"` sets it to 0.
        kind: "arch", "garch", "igarch", "egarch", "gjr", "tarch", "aparch", "gqarch" or
            "realised".
        initial: The presample values from which the recursion starts. "sample" uses the mean square
            and the average news of the residuals. "backcast" uses an exponentially weighted average
            of the first 75 squared returns. "unconditional" uses the model's own stationary means.
            A positive number is taken as the presample variance. Under the first two, the predicted
            volatility of the early days depends a little on later returns.
        mean: "constant", or "zero" to leave out `const`.
        ar: The number of lagged returns in the mean, as in `SV`.
        ar_start: "predicted" or "stationary", as in `SV`.
        errors: The distribution of e, as in `SV`.
        in_mean: None, "volatility" or "variance", as in `SV`.

    Raises:
        InputError: If an option is unknown or out of range, or two options conflict.

    Example:
        >>> list(jaxsv.GARCH(kind="gjr", errors="t").parameters)
        ['const', 'omega', 'alpha', 'beta', 'gamma', 'nu']
        >>> params = {"const": 0.0, "omega": 0.01, "alpha": [0.05], "beta": [0.93]}
        >>> jaxsv.volatility(jaxsv.GARCH(), params, y).shape
        (400, 3)
    """

    # If a subclass sets this, EGARCH clips |e| at it before computing the news.
    largest_error: ClassVar[float | None] = None

    p: int = dataclasses.field(default=1, kw_only=False)
    q: int = dataclasses.field(default=1, kw_only=False)
    kind: str = dataclasses.field(default="garch", kw_only=False)
    in_mean: str | None = None
    initial: str | float = "sample"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("in_mean", self.in_mean, (None, *IN_MEAN))
        check_count("p", self.p, 1, 30)
        check_count("q", self.q, self.kind == "igarch", 10)
        if self.kind == "arch":
            if self.q > 1:
                raise InputError(
                    f"kind='arch' has no beta, so q cannot be {self.q}; set its order with p"
                )
            object.__setattr__(self, "q", 0)
        if isinstance(self.initial, str):
            check_choice("initial", self.initial, ("sample", "backcast", "unconditional"))
        elif isinstance(self.initial, bool) or not (
            isinstance(self.initial, int | float | np.number) and 0 < self.initial < math.inf
        ):
            raise InputError(f"initial must be a name or a positive variance, not {self.initial!r}")
        else:
            object.__setattr__(self, "initial", float(self.initial))
        if (self.kind, self.initial) == ("igarch", "unconditional"):
            raise InputError("kind='igarch' has no unconditional variance to start from")
        super().__post_init__()

    @property
    def _kind(self) -> Kind:
        return KINDS[self.kind]

    @property
    def _recursion(self) -> Recursion:
        return recursion_class(self._kind)(
            kind=self._kind,
            p=self.p,
            q=self.q,
            errors=self.error_distribution,
            in_mean=self.in_mean,
            largest_error=self.largest_error,
        )

    @property
    def return_distribution(self) -> ReturnDistribution:
        return ReturnDistribution(errors=self.error_distribution, in_mean=self.in_mean)

    @property
    def measurement(self) -> Measurement | None:
        return self._kind.measurement

    @property
    def state_parameters(self) -> dict[str, Domain]:
        domains = self._kind.domains(self.p, self.q)
        return {name: domain for name, domain in domains.items() if domain.shape != (0,)}

    @property
    def state_priors(self) -> dict[str, Distribution]:
        return self._kind.priors(self.p, self.q)

    @property
    def state_traits(self) -> Traits:
        return {"gamma": "leverage"}

    @property
    def smooth(self) -> bool:
        return self._kind.smooth and not self.error_distribution.cusped

    @property
    def multimodal(self) -> bool:
        return self.q > 1

    @property
    def special_cases(self) -> tuple[dict[str, float], ...]:
        """If the power `delta` is estimated, the model nests GJR (2) and TARCH (1)."""
        return () if self._kind.power else ({"delta": 2.0}, {"delta": 1.0})

    def starts(self, data: Data) -> list[Start]:
        scale = data.scale
        common = self.mean_equation.start(data) | self.return_distribution.start(scale)
        return [common | own for own in recursion_starts(self._kind, self.p, self.q, data, scale)]

    # The states of a whole series.

    def initial_state(self, params: Params, days: Day, opening: Bool[Array, " T"]) -> State:
        recursion = self._recursion
        if self.initial == "unconditional":
            return recursion.stationary_state(params, math.nan)
        if not isinstance(self.initial, str):
            return recursion.state_at_variance(params, self.initial)
        y = days.y / jnp.exp(days.shift / 2)
        weights = opening.astype(y.dtype)
        weights /= weights.sum()
        if self.initial == "sample":
            return recursion.state_at_sample(params, y, weights)
        rank = jnp.cumsum(opening)
        y -= weights @ y if self.mean == "constant" else 0
        weights = jnp.where(opening & (rank <= BACKCAST_DAYS), BACKCAST_DECAY**rank, 0)
        power = 1 if self.kind == "tarch" else 2
        size = weights.astype(y.dtype) @ jnp.abs(y) ** power / weights.sum()
        return recursion.state_at_variance(params, size.astype(y.dtype) ** (2 / power))

    @property
    def _has_own_step(self) -> bool:
        """Whether a subclass replaced `next_state`, which the fast recursions below bypass."""
        return not is_built_in(type(self).next_state)

    def advance(self, params: Params, state: State, days: Day) -> tuple[State, Float[Array, "T m"]]:
        if self._has_own_step:
            return super().advance(params, state, days)
        recursion = self._recursion
        terms, inputs = recursion.terms(params), recursion.inputs(params, days)
        return recur(recursion.step, terms, state, inputs, False)

    def states(
        self, params: Params, days: Day, opening: Bool[Array, " T"], length: Int[Array, ""]
    ) -> Float[Array, "T m"]:
        if self._has_own_step or not is_parallel():
            return super().states(params, days, opening, length)
        recursion, first = self._recursion, self.initial_state(params, days, opening)
        inputs = recursion.inputs(params, days), jnp.arange(len(days.y)) < length
        terms = recursion.terms(params)
        return recur_in_parallel(recursion.path, recursion.padded_step, terms, first, inputs)[1]

    # Analytical results.

    def persistence(self, params: Params) -> Scalar:
        """The persistence: the sum of the autoregressive coefficients of v's expectation.

        v has a stationary mean if it is below 1.
        """
        return self._recursion.persistence(params)

    def _fourth_moment_growth(self, params: Params) -> Scalar:
        return garch_theory.square_growth(self._recursion.process(params))

    def variances_ahead(
        self, params: Params, state: State, shifts: Float[Array, " n"]
    ) -> Float[Array, " n"] | None:
        """If v is the variance, its forecast is the recursion run over missing days."""

        def step(state: State, shift: Scalar) -> tuple[State, Scalar]:
            day = Day(jnp.zeros_like(shift), jnp.bool_(False), shift)
            return self.next_state(params, state, day, None), state[0] * jnp.exp(shift)

        has_closed_form = self.is_unmodified and self._kind.power == 2
        return jax.lax.scan(step, state, shifts)[1] if has_closed_form else None

    def finite_ahead(self, params: Params) -> Bool[Array, ""]:
        # A premium on the variance makes the return grow like the square of the volatility.
        return self._recursion.has_moment_ahead(params, 4.0 if self.in_mean == "variance" else 2.0)

    def has_volatility_moment(self, params: Params, power: Scalar) -> Scalar:
        return self._recursion.has_moment(params, power) * (1 if self.is_unmodified else jnp.nan)

    def shock_memory(self, params: Params, lags: int) -> Float[Array, " lags+1"] | None:
        if not self.is_unmodified:
            return None
        recursion = self._recursion
        slope = recursion.news_slope(recursion.terms(params))
        matrix = recursion.process(params)._replace(expected=slope).matrix
        return garch_theory.responses(matrix, np.eye(len(slope))[0], lags)

    def stationary_moments(self, params: Params, lags: int) -> Stationary:
        if self.is_unmodified and self._kind.power == 2:
            return garch_theory.stationary(self._recursion.process(params), lags)
        return Stationary()

    def state_nests(self, smaller: Family) -> Nesting | None:
        if not isinstance(smaller, GARCH) or smaller.initial != self.initial:
            return None
        extra_p, extra_q = self.p - smaller.p, self.q - smaller.q
        kinds = smaller.kind, *WIDER_KINDS.get(smaller.kind, ())
        if min(extra_p, extra_q) < 0 or self.kind not in kinds:
            return None
        if self._kind.logarithmic:  # its coefficients may have either sign
            return INTERIOR
        if extra_p and self.kind in ("aparch", "gqarch"):
            return UNIDENTIFIED  # where alpha is zero, gamma has no effect or must be zero too
        bounds_per_lag = 2 if self.kind in ("gjr", "tarch") else 1  # alpha, and alpha + gamma
        return Nesting(boundaries=extra_p * bounds_per_lag + extra_q)

    def leaves_unidentified(self, fixed: Mapping[str, ArrayLike]) -> bool:
        """If all news is fixed at zero, the variance is constant and `beta` is unidentified."""
        news = {"alpha"} if self.kind == "aparch" else {"alpha", "gamma"} & self.parameters.keys()
        no_news = all(name in fixed and not np.any(fixed[name]) for name in news)
        return no_news and bool(self.q or self.kind == "aparch")

    @property
    def limits(self) -> dict[str, Limit]:
        if self.kind == "igarch":
            return {}
        limits: dict[str, Limit] = {"stationary": self.persistence}
        if self._kind.power == 2:
            limits["fourth_moment"] = self._fourth_moment_growth
        return limits

    def expected_return(self, params: Params, shift: Scalar) -> Scalar:
        if not self.in_mean:
            return jnp.zeros_like(shift)
        h = self._recursion.typical_log_variance(params)
        return self.return_distribution.mean(params, h + shift)

    # The Markov steps.

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        keys = jax.random.split(key)
        z = jax.random.normal(keys[0], shape, params["omega"].dtype)
        return self.error_distribution.from_normal(
            params, z, self.draw_errors(params, keys[1], shape)
        )

    def first_state(self, params: Params, key: PRNGKeyArray) -> State:
        if isinstance(self.initial, str):
            return self._recursion.stationary_state(params, TYPICAL_PERSISTENCE)
        return self._recursion.state_at_variance(params, self.initial)

    def next_state(self, params: Params, state: State, day: Day, noise: Scalar | None) -> State:
        recursion = self._recursion
        return recursion.step(recursion.terms(params), state, recursion.inputs(params, day))

    def draw_return(self, params: Params, state: State, day: Day, noise: Scalar) -> Scalar:
        h = self.log_variance(params, state, day)
        return self.return_distribution.mean(params, h) + jnp.exp(h / 2) * noise

    def log_density(self, params: Params, state: State, day: Day) -> Scalar:
        return self.log_observation(params, self.log_variance(params, state, day), day)

    def log_variance(self, params: Params, state: State, day: Day) -> Scalar:
        return self._recursion.log_variance(params, state[0]) + day.shift
