"""The GARCH family.

The state has m = max(p, q) numbers. The first is v[t], and the k-th is the part of v[t + k] that
earlier days have already fixed. See `garch_kinds` for v and the news.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import array_module
from jaxsv.backend.parallel import is_parallel
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.moments import half_moments
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.scalar import Domain
from jaxsv.models import garch_theory
from jaxsv.models.data import Data, Day, observed_mean
from jaxsv.models.family import Family
from jaxsv.models.garch_kinds import KINDS, Kind, News
from jaxsv.models.known_state import KnownStateModel
from jaxsv.models.markov import Limit
from jaxsv.models.nesting import Nesting, garch_nesting
from jaxsv.models.returns import IN_MEAN, ReturnLaw
from jaxsv.models.theory import Stationary
from jaxsv.numerics.path_solvers import Path, affine_path, newton_path
from jaxsv.numerics.recurrence import discounted_sums, recur, recur_in_parallel
from jaxsv.numerics.special import fast_log

BACKCAST_DECAY, BACKCAST_DAYS = 0.94, 75
TYPICAL = 0.99  # the persistence that stands in where the variance has no mean
# Sums of alpha and of beta. A fit starts at the best of the first list, and then at the others.
CANDIDATES = (0.03, 0.965), (0.055, 0.935), (0.09, 0.895), (0.13, 0.84), (0.2, 0.7), (0.12, 0.4)
OTHER_STARTS = (0.2, 0.5), (0.03, 0.96), (0.5, 0.05), (0.007, 0.99)

State = Float[Array, " m"]


class _Terms(NamedTuple):
    """What the recursion takes from the parameters. Every vector has m elements."""

    omega: State
    news: News
    beta: State
    expected: State  # the mean news: over v, or itself where v is the log-variance
    delta: Scalar | None
    premium: Scalar | None


def _best_candidate(standardised: Float[Array, " T"]) -> Float[Array, " 2"]:
    """By the normal likelihood of a GARCH(1, 1) with a variance of 1. Single precision suffices."""
    xp, candidates = array_module(standardised), np.array(CANDIDATES, np.float32)
    (alpha, beta), missing = candidates.T, xp.isnan(standardised)
    squares = xp.where(missing, 1, standardised**2).astype(np.float32)
    variances = 1 + alpha[:, None] * discounted_sums(squares - 1, beta)
    losses = xp.where(missing, 0, xp.log(variances) + squares / variances).sum(1)
    return xp.asarray(CANDIDATES, standardised.dtype)[xp.argmin(losses)]


@lru_cache(maxsize=256)
def _lag_weights(count: int, decay: float, dtype: np.dtype) -> Float[np.ndarray, " count"]:
    """Geometric weights that sum to 1."""
    weights = decay ** np.arange(count)
    return (weights / max(weights.sum(), 1)).astype(dtype)


class GARCH(Family, KnownStateModel):
    """Generalised autoregressive conditional heteroskedasticity.

        y[t]       = const + u[t],    u[t] = sigma[t] e[t]
        sigma[t]^2 = omega + alpha @ u[t-1 .. t-p]^2 + beta @ sigma[t-1 .. t-q]^2

    Args:
        p, q: the lengths of `alpha` and `beta`. With q = 0, or `kind="arch"`, there is no `beta`.
        kind: "arch", "garch", "igarch", "egarch", "gjr", "tarch", "aparch" or "gqarch". The last
            five add `gamma`, of length p, and "aparch" adds `delta`.
        initial: the days before the first. "sample" gives them the average news and variance of the
            residuals; "backcast" a weighted average of the first 75 returns; "unconditional" the
            model's own means; and a number that variance.
        mean, ar, ar_start, in_mean, errors: as in `SV`.
    """

    largest_error: ClassVar[float | None] = None  # at which EGARCH's news is cut off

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
                    f"kind='arch' has no beta, so q cannot be {self.q}; p is its order"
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
    def return_law(self) -> ReturnLaw:
        return ReturnLaw(errors=self.error_law, in_mean=self.in_mean)

    @property
    def state_parameters(self) -> dict[str, Domain]:
        domains = self._kind.domains(self.p, self.q)
        return {name: domain for name, domain in domains.items() if domain.shape != (0,)}

    @property
    def state_priors(self) -> dict[str, Distribution]:
        priors = self._kind.priors(self.p, self.q)
        return {name: law for name, law in priors.items() if name in self.state_parameters}

    @property
    def state_traits(self) -> dict[str, Any]:
        return {"gamma": "leverage"}

    @property
    def smooth(self) -> bool:
        return self._kind.smooth and not self.error_law.cusped

    @property
    def multimodal(self) -> bool:
        return self.q > 1

    @property
    def special_cases(self) -> tuple[dict[str, float], ...]:
        """If the power `delta` is estimated, the model nests GJR (2) and TARCH (1)."""
        return () if self._kind.power else ({"delta": 2.0}, {"delta": 1.0})

    def starts(self, data: Data) -> list[dict[str, Any]]:
        def spread(total: Any, count: int, decay: float) -> Array:
            return total * _lag_weights(count, decay, data.y.dtype)

        scale, starts = data.scale, []
        common = self.mean_equation.start(data) | self.return_law.start(scale)
        sums: Any = _best_candidate((data.y - observed_mean(data.y)) / scale), *OTHER_STARTS
        for (alpha, beta), decay in zip(sums, (0.3, 1.0, 0.1, 1.0, 0.3), strict=True):
            alphas = spread(alpha, self.p, decay) if self.q else spread(1 - beta / 1.5, self.p, 0.9)
            betas = spread(beta, self.q, decay)
            starts.append(common | self._kind.start(alphas, betas, scale))
        return starts

    def _power(self, terms: _Terms) -> Any:
        return self._kind.power or terms.delta

    def _terms(self, params: Params) -> _Terms:
        omega, m, news = params["omega"], max(self.p, self.q), self._kind.news(params)
        news, beta = jax.tree.map(
            lambda x: jnp.pad(x, (0, m - len(x))), (news, params.get("beta", news.up[:0]))
        )
        power, expected = self._kind.power or params["delta"], news.up
        if self._kind.power != 2 or news.down is not None:
            below, above = self._halves(params, power)
            expected = news.up * above + (news.up if news.down is None else news.down) * below
        expected += 0 if news.offset is None else news.offset
        optional = params.get("delta") if self._kind.power is None else None
        premium = params["premium"] if self.in_mean else None
        return _Terms(jnp.pad(omega[None], (0, m - 1)), news, beta, expected, optional, premium)

    def _halves(self, params: Params, power: Any) -> Array:
        dtype, squared = params["omega"].dtype, isinstance(power, int) and power == 2
        if squared and self.error_law.symmetric:
            return jnp.full(2, 0.5, dtype)
        halves = half_moments(self.error_law, params, power, dtype)
        return halves / halves.sum() if squared else halves

    def _volatility(self, terms: _Terms, v: Scalar) -> Scalar:
        if self._kind.logarithmic:
            return jnp.exp(v / 2)
        return jnp.sqrt(v) if self._kind.power == 2 else v ** (1 / self._power(terms))

    def _size(self, terms: _Terms, x: Array) -> Array:
        """|x|^power, whose derivatives at zero are taken as zero."""
        if self._kind.power:
            return x**2 if self._kind.power == 2 else jnp.abs(x)
        return jnp.where(x == 0, 0, jnp.where(x == 0, 1, jnp.abs(x)) ** self._power(terms))

    def _news(self, terms: _Terms, x: Scalar) -> State:
        up, down, linear, offset = terms.news
        news = (up if down is None else jnp.where(x < 0, down, up)) * self._size(terms, x)
        news = news if linear is None else news + linear * x
        return news if offset is None else news + offset

    def _mean_news(self, terms: _Terms, v: Scalar) -> State:
        return terms.expected if self._kind.logarithmic else terms.expected * v

    def _inputs(self, day: Day) -> tuple[Any, ...]:
        """The return over `lift`, the regressors' effect on its size; `observed`; and `lift`."""
        lift = jnp.exp(day.shift / 2)
        return day.y / lift, day.observed, lift if self.in_mean == "variance" else None

    def _step(self, terms: _Terms, state: State, inputs: Any) -> State:
        """A missing day brings its expected news."""
        (x, observed, lift), v = inputs, state[0]
        if self._kind.logarithmic:
            x *= jnp.exp(-v / 2)
        if terms.premium is not None:
            volatility = self._volatility(terms, v)
            premium = terms.premium if lift is None else terms.premium * lift * volatility
            x -= premium if self._kind.logarithmic else premium * volatility
        if self._kind.logarithmic and self.largest_error:
            x = jnp.clip(x, -self.largest_error, self.largest_error)
        news = jnp.where(observed, self._news(terms, x), self._mean_news(terms, v))
        added = terms.omega + news + terms.beta * v
        return added + jnp.pad(state[1:], (0, 1)) if len(state) > 1 else added

    def _log_variance(self, params: Params, v: Array) -> Array:
        if self._kind.logarithmic:
            return v
        return jnp.where(v > 0, 2 / (self._kind.power or params["delta"]) * fast_log(v), jnp.nan)

    def _after(self, terms: _Terms, news: State, v: Scalar) -> State:
        """The state after days that all had this news and this v."""
        return terms.omega + jnp.cumsum((news + terms.beta * v)[::-1])[::-1]

    def _at_variance(self, params: Params, terms: _Terms, variance: Any) -> State:
        if self._kind.logarithmic:
            return self._after(terms, 0 * terms.beta, jnp.log(variance))
        v, slope = variance ** (self._power(terms) / 2), self._kind.signless(params)
        return self._after(terms, jnp.pad(slope, (0, len(terms.beta) - self.p)) * v, v)

    def _at_rest(self, params: Params, otherwise: float) -> State:
        """At the mean of v. If it has none, as if the persistence were `otherwise`."""
        terms, gap = self._terms(params), 1 - self.persistence(params)
        drift = terms.expected.sum() if self._kind.logarithmic else 0
        v = (terms.omega[0] + drift) / jnp.where(gap > 3e-5, gap, 1 - otherwise)
        return self._after(terms, self._mean_news(terms, v), v)

    def initial_state(self, params: Params, days: Day, opening: Bool[Array, " T"]) -> State:
        terms, y = self._terms(params), self._inputs(days)[0]
        if self.initial == "unconditional":
            return self._at_rest(params, math.nan)
        if not isinstance(self.initial, str):
            return self._at_variance(params, terms, self.initial)
        weights = opening.astype(y.dtype)
        weights /= weights.sum()
        if self.initial == "backcast":
            rank = jnp.cumsum(opening)
            y -= weights @ y if self.mean == "constant" else 0
            weights = jnp.where(opening & (rank <= BACKCAST_DAYS), BACKCAST_DECAY**rank, 0)
            power = 1 if self.kind == "tarch" else 2
            size = weights.astype(y.dtype) @ jnp.abs(y) ** power / weights.sum()
            return self._at_variance(params, terms, size.astype(y.dtype) ** (2 / power))
        variance = weights @ y**2
        if self._kind.logarithmic:
            return self._at_variance(params, terms, variance)
        # The news is linear in these means, so its coefficients stay out of the sums over days.
        (up, down, linear, _), size = terms.news, self._size(terms, y)
        news = up * (weights @ size)
        news += 0 if down is None else (down - up) * (weights @ jnp.where(y < 0, size, 0))
        news += 0 if linear is None else linear * (weights @ y)
        return self._after(terms, news, variance ** (self._power(terms) / 2))

    def advance(self, params: Params, state: State, days: Day) -> tuple[State, Float[Array, "T m"]]:
        return recur(self._step, self._terms(params), state, self._inputs(days), False)

    def states(
        self, params: Params, days: Day, opening: Bool[Array, " T"], length: Int[Array, ""]
    ) -> Float[Array, "T m"]:
        if not is_parallel():
            return super().states(params, days, opening, length)
        first = self.initial_state(params, days, opening)
        inputs = *self._inputs(days), jnp.arange(len(days.y)) < length
        terms = self._terms(params)
        return recur_in_parallel(self._path, self._padded_step, terms, first, inputs)[1]

    def _padded_step(self, terms: _Terms, state: State, inputs: tuple[Array, ...]) -> State:
        """The state stays as it is in the padding, where an overflow would spoil the gradient."""
        return jnp.where(inputs[-1], self._step(terms, state, inputs[:-1]), state)

    def _path(self, terms: _Terms, first: State, inputs: tuple[Array, ...]) -> Path:
        """All states at once. The step is affine in the state unless the news depends on v."""
        step, (x, observed, *_) = partial(self._padded_step, terms), inputs
        if not (self._kind.logarithmic or self.in_mean):
            return affine_path(step, first, inputs)
        # Newton's method starts at the sample variance, because `first` may be far from typical.
        variance = observed_mean(jnp.where(observed, x**2, jnp.nan))
        variance = jnp.where(variance > 0, variance, 1)
        v = jnp.log(variance) if self._kind.logarithmic else variance ** (self._power(terms) / 2)
        return newton_path(
            step, first, inputs, jnp.full_like(first, v), floor=float(self._kind.logarithmic)
        )

    def persistence(self, params: Params) -> Scalar:
        """The sum of the coefficients by which v's expectation decays. Below 1, v has a mean."""
        terms = self._terms(params)
        return terms.beta.sum() + (0 if self._kind.logarithmic else terms.expected.sum())

    def _fourth_moment_growth(self, params: Params) -> Scalar:
        return garch_theory.square_growth(self._process(params))

    def _process(self, params: Params) -> garch_theory.Process:
        terms = self._terms(params)
        parts = terms.omega, terms.news, terms.beta, terms.expected, self._power(terms)
        return garch_theory.Process(*parts, self.error_law, params)

    def variances_ahead(
        self, params: Params, state: State, shifts: Float[Array, " n"]
    ) -> Float[Array, " n"] | None:
        """Where v is the variance, its mean follows the recursion of missing days."""

        def step(state: State, shift: Scalar) -> tuple[State, Scalar]:
            day = Day(jnp.zeros_like(shift), jnp.bool_(False), shift)
            return self.next_state(params, state, day, None), state[0] * jnp.exp(shift)

        closed = self.stock and self._kind.power == 2
        return jax.lax.scan(step, state, shifts)[1] if closed else None

    def finite_ahead(self, params: Params) -> Any:
        squared, process = self.in_mean == "variance", self._process(params)
        if self._kind.logarithmic:
            return garch_theory.has_exponential(process, jnp.asarray(2.0 + 2 * squared)) == 1
        return self.error_law.tail_index(params) > 2 + 2 * squared

    def has_volatility_moment(self, params: Params, power: Scalar) -> Scalar:
        test = garch_theory.has_exponential if self._kind.logarithmic else garch_theory.has_power
        return test(self._process(params), power) * (1 if self.stock else jnp.nan)

    def shock_memory(self, params: Params, lags: int) -> Float[Array, " lags+1"] | None:
        process = self._process(params)
        if self._kind.logarithmic:
            process = process._replace(expected=0 * process.beta)
        return garch_theory.responses(process.matrix, np.eye(len(process.beta))[0], lags)

    def stationary_moments(self, params: Params, lags: int) -> Stationary:
        if self.stock and self._kind.power == 2:
            return garch_theory.stationary(self._process(params), lags)
        return Stationary()

    def state_nests(self, smaller: Any) -> Nesting | None:
        return garch_nesting(self, smaller) if isinstance(smaller, GARCH) else None

    def leaves_idle(self, fixed: Mapping[str, ArrayLike]) -> bool:
        """Without news the variance is a constant, whatever `beta` is."""
        news = {"alpha"} if self.kind == "aparch" else {"alpha", "gamma"} & self.parameters.keys()
        silent = all(name in fixed and not np.any(fixed[name]) for name in news)
        return silent and bool(self.q or self.kind == "aparch")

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
        # As if the persistence were at most `TYPICAL`: the variance's mean explodes as it nears 1.
        terms, gap = self._terms(params), 1 - self.persistence(params)
        least = 0 if self._kind.logarithmic else 1 - TYPICAL
        h = self._log_variance(params, terms.omega[0] / jnp.maximum(gap, least))
        return self.return_law.mean(params, h + shift)

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        keys = jax.random.split(key)
        z = jax.random.normal(keys[0], shape, params["omega"].dtype)
        return self.error_law.from_normal(params, z, self.draw_errors(params, keys[1], shape))

    def first_state(self, params: Params, key: PRNGKeyArray) -> State:
        if isinstance(self.initial, str):
            return self._at_rest(params, TYPICAL)
        return self._at_variance(params, self._terms(params), self.initial)

    def next_state(self, params: Params, state: State, day: Day, noise: Any) -> State:
        return self._step(self._terms(params), state, self._inputs(day))

    def draw_return(self, params: Params, state: State, day: Day, noise: Any) -> Scalar:
        h = self.log_variance(params, state, day)
        return self.return_law.mean(params, h) + jnp.exp(h / 2) * noise

    def log_density(self, params: Params, state: State, day: Day) -> Scalar:
        return self.log_observation(params, self.log_variance(params, state, day), day)

    def log_variance(self, params: Params, state: State, day: Day) -> Scalar:
        return self._log_variance(params, state[0]) + day.shift
