"""The linear model of the log squares, given the signs s[t] of the returns.

    x[t] = intercept + slope h[t] + error[t]

Given s[t], the shocks eta[t] have the mean k s rho with k = E|z| = sqrt(2 / pi), the covariance
I - k^2 rho rho', and the covariance g s rho with the error, where g = cov(z, error | e > 0). This
is Harvey and Shephard's form, for any number of shocks. A missing or zero return has s = 0.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.parallel import is_parallel
from jaxsv.core.errors import check_share
from jaxsv.core.types import Params
from jaxsv.engines.base import Search
from jaxsv.engines.kalman import passes
from jaxsv.engines.kalman.passes import Gains, System, each
from jaxsv.engines.log_squares.transform import Regression, Series, Squares
from jaxsv.engines.prepared import PreparedEngine
from jaxsv.models.data import Data
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.numerics.scans import affine_scan, riccati_scan
from jaxsv.numerics.small import dot, mul

HALF_NORMAL = math.sqrt(2 / math.pi)


class Setup(NamedTuple):
    """Nothing is searched for beforehand."""

    key: PRNGKeyArray
    warm_start: None = None


class LogSquaresEngine(PreparedEngine):
    """An engine for a return that is exp(h / 2) times a symmetric error."""

    search: ClassVar[Search] = Search.TWO_STEP

    offset: float = 0.0

    def __post_init__(self) -> None:
        check_share("offset", self.offset, zero=True, one=True)
        object.__setattr__(self, "offset", float(self.offset))

    @property
    def usual_failure(self) -> str:
        zero = "a return equals its mean and has no log square, which offset=0.02 cures"
        return super().usual_failure if self.offset else zero

    def unsupported_reason(self, model: Any) -> str | None:
        if not isinstance(model, GaussianStateModel):
            return "its state is not Gaussian"
        law = getattr(model, "return_law", None)
        if law is None:
            return "it has no return_law to say that a return is exp(h / 2) times an error"
        terms = {"an in-mean term": law.in_mean, "noise": law.noise, "jumps": law.jumps}
        if added := [name for name, present in terms.items() if present]:
            return f"with {added[0]}, a log squared return is not h plus an error"
        if not law.errors.symmetric:
            return "log squares need errors that are symmetric"
        return None

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        return Setup(key)


class Shocks(NamedTuple):
    """The law of each day's shocks and error."""

    mean: Float[Array, "T r"]
    covariance: Float[Array, "T r r"]
    cross: Float[Array, "T r"]  # with the error
    variance: Series  # of the error


def shocks_given(dynamics: Dynamics, sign: Series, fit: Regression) -> Shocks:
    """Their law given the signs."""
    unit, zero = jnp.eye(dynamics.impact.shape[1], dtype=sign.dtype), jnp.zeros_like(sign)
    if dynamics.leverage is None:
        none = zero[:, None] * unit[0]
        return Shocks(none, zero[:, None, None] + unit, none, zero + fit.variance)
    signed = sign[:, None] * dynamics.leverage
    mean = HALF_NORMAL * signed
    covariance = unit - mean[:, None] * mean[..., None]
    return Shocks(mean, covariance, fit.covariance * signed, zero + fit.variance)


class Run(NamedTuple):
    """The Kalman filter on the log squares, whose means have one column."""

    system: System
    gains: Gains
    predicted: Float[Array, "T m 1"]
    whitened: Float[Array, "T 1 1"]
    logliks: Series  # of x


@jax.jit
def run_filter(
    dynamics: Dynamics, squares: Squares, intercept: Any, slope: Any, shocks: Shocks
) -> Run:
    """Filter. Where h[t] holds its own day's shocks, they join the observation's noise."""
    R, root = dynamics.impact, dynamics.first_root

    def matrices(day: Shocks) -> tuple[Array, ...]:
        cross, variance, known = day.cross, day.variance, jnp.zeros_like(day.variance)
        if dynamics.lead is not None:
            lead = slope * dynamics.lead
            cross = day.cross + mul(day.covariance, lead)
            variance, known = variance + dot(lead, cross + day.cross), dot(lead, day.mean)
        Z, H, G = slope * dynamics.loading[None], variance[None, None], mul(R, cross)[:, None]
        return dynamics.transition, mul(R, day.covariance, R.T), Z, H, G, mul(R, day.mean), known

    T, Q, Z, H, G, drift, known = jax.vmap(matrices)(shocks)
    seen = squares.observed[:, None]
    system = System(T, Q, Z, H, G, mul(root, root.T)).masked(seen)
    y = squares.x - intercept - slope * (dynamics.level + squares.shift) - known
    gains, y = passes.gains_of(system), jnp.where(squares.observed, y, 0)[:, None, None]
    predicted, whitened = passes.forward(gains, 0 * root[:, :1], drift[..., None], y)
    logliks = passes.log_scales(gains, seen) - whitened[:, 0, 0] ** 2 / 2
    return Run(system, gains, predicted, whitened, logliks)


class LogVariances(NamedTuple):
    """The mean and variance of each day's h."""

    predicted: tuple[Series, Series]
    filtered: tuple[Series, Series]
    smoothed: tuple[Series, Series]


def log_variances(
    dynamics: Dynamics, squares: Squares, intercept: Any, slope: Any, shocks: Shocks
) -> LogVariances:
    """h[t] may hold shocks as well as a[t], so carry it into the next state as a last element."""
    lead = 0 * dynamics.impact[0] if dynamics.lead is None else dynamics.lead
    wider = dynamics._replace(
        transition=jnp.pad(jnp.vstack([dynamics.transition, dynamics.loading]), ((0, 0), (0, 1))),
        impact=jnp.vstack([dynamics.impact, lead]),
        first_root=jnp.pad(dynamics.first_root, (0, 1)),
        loading=jnp.pad(dynamics.loading, (0, 1)),
    )
    # One more day, a missing one, holds the last h.
    longer, shocks = jax.tree.map(
        lambda x: jnp.concatenate([x, jnp.zeros_like(x[:1])]) if x.ndim else x, (squares, shocks)
    )
    run = run_filter(wider, longer, intercept, slope, shocks)
    P, level, Z = run.gains.P, dynamics.level + squares.shift, wider.loading
    smoothed = passes.smoothed_means(run.gains, run.predicted, run.whitened)

    def carried(means: Array, covariances: Array) -> tuple[Series, Series]:
        return level + means[1:, -1, 0], jnp.maximum(covariances[1:, -1, -1], 0)

    return LogVariances(
        (level + run.predicted[:-1, :, 0] @ Z, P[:-1] @ Z @ Z + lead @ lead),
        carried(run.predicted, P),
        carried(smoothed, passes.smoothed_covariances(run.gains)),
    )


def smoothed_errors(run: Run) -> Series:
    """The mean of each day's observation noise, given every day: H v / F + (G - K H)' r."""
    _, r = passes.backward(run.gains, run.whitened)
    return (each(run.system.H, run.gains.W, run.whitened) + each(_passed_on(run).mT, r))[:, 0, 0]


def _passed_on(run: Run) -> Float[Array, "T m 1"]:
    """The covariance of a day's noise with the next day's error in predicting the state."""
    return run.system.G - run.gains.K * run.system.H


def error_deviations(run: Run, normals: Float[Array, "T S"]) -> Float[Array, "T S"]:
    """S draws of that noise less its mean, by de Jong and Shephard's simulation smoother.

    It goes backwards, and each draw acts on the earlier days as one more observation.
    """
    gains, H = run.gains, run.system.H[:, 0, 0]
    scaled = H * gains.W[:, 0, 0]
    alone = H * each(gains.WZ, gains.P, gains.WZ.mT)[:, 0, 0]  # the variance given days up to t
    days = gains.L, gains.WZ[:, 0], _passed_on(run)[..., 0], scaled, alone
    if is_parallel():
        return _scanned_deviations(days, normals)
    later = passes.iterate(_inform, jnp.zeros_like(gains.P[0]), days, reverse=True)
    deviation, pull, _ = jax.vmap(_condition)(later, days)

    def step(r: Float[Array, "m S"], day: Any) -> tuple[Array, Array]:
        L, passed, deviation, pull, normal = day
        return mul(L.T, r) - pull[:, None] * normal, deviation * normal + mul(passed[None], r)[0]

    start = jnp.zeros((gains.P.shape[1], normals.shape[1]), normals.dtype)
    return jax.lax.scan(step, start, (gains.L, days[2], deviation, pull, normals), reverse=True)[1]


def _scanned_deviations(days: Any, normals: Float[Array, "T S"]) -> Float[Array, "T S"]:
    L, _, passed, *_ = days
    zero = jnp.zeros_like(L)
    _, later = riccati_scan(_expanded_inform, None, zero[0], days, zero, reverse=True)
    deviation, pull, _ = jax.vmap(_condition)(later, days)
    pushes = -pull[..., None] * normals[:, None]
    _, r = affine_scan(L.mT, pushes, jnp.zeros_like(pushes[0]), reverse=True)
    return deviation[:, None] * normals + each(passed[:, None], r)[:, 0]


def _condition(N: Float[Array, "m m"], day: Any) -> tuple[Array, Float[Array, " m"], Array]:
    """The deviation of a draw given the later ones, its pull on r, and 1 / deviation or else 0."""
    L, WZ, passed, scaled, alone = day
    variance = alone - dot(passed, mul(N, passed))
    live = variance > 100 * jnp.finfo(N.dtype).eps * jnp.abs(alone)
    inverse = jnp.where(live, jax.lax.rsqrt(jnp.where(live, variance, 1)), 0)
    return variance * inverse, (scaled * WZ + mul(L.T, N, passed)) * inverse, inverse


def _inform(_: None, N: Array, day: Any) -> Array:
    (L, WZ, *_rest), pull = day, _condition(N, day)[1]
    return mul(L.T, N, L) + WZ[:, None] * WZ + pull[:, None] * pull


def _expanded_inform(_: None, N: Array, day: Any) -> tuple[Array, Array, Array]:
    _deviation, pull, inverse = _condition(N, day)
    L, lean = day[0], day[2] * inverse
    return _inform(None, N, day), L.T + pull[:, None] * lean, -lean[:, None] * lean
