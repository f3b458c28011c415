"""Factor stochastic volatility."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions import priors as laws
from jaxsv.distributions.errors.symmetric import NU_PRIOR
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.matrix import Correlations, Loadings
from jaxsv.domains.scalar import Domain, Interval, LogVariance, Positive, Real
from jaxsv.models.data import Data, Day
from jaxsv.models.panel import factor_density
from jaxsv.models.panel.base import MOST_FACTORS, Noise, Sketch, Spread, degrees, shaped_priors
from jaxsv.models.panel.factor_density import Errors
from jaxsv.models.panel.factor_start import first_loadings
from jaxsv.models.panel.gaussian_state import GaussianPanel, Signal, VectorDynamics
from jaxsv.numerics.matrices import Seen, Vector, lower_root, t_scale
from jaxsv.numerics.special import fast_exp

PATTERNS = {"shrinkage": "free", "triangular": "triangular", "superdiagonal": "superdiagonal"}


class FactorSV(GaussianPanel):
    """N series that load on K factors.

        y[t] = const + loadings @ f[t] + exp(h[t] / 2) * e[t]
        f[t] = exp(g[t] / 2) * z[t]

    Each h[i] is a stationary AR(1) with `mu`, `phi` and `sigma`, and each g[j] one with
    `factor_mu`, `factor_phi` and `factor_sigma`. The options compose, except where they say.

    Args:
        factors: K.
        mean: "constant", or "zero" to leave out `const`.
        loadings: "shrinkage" leaves them all free, under a prior that pulls them towards zero, and
            `factor_mu` is then 0. "triangular" has ones on the diagonal and zeros above it, and
            "superdiagonal" ones on the diagonal and zeros just above it (Stephens, 2006).
        idiosyncratic: "sv", or "constant" for h = mu.
        errors: "normal", or "t" for an independent t in each series, with its own `nu`.
        jumps: add to each series a N(`jump_mean`, `jump_sd`^2) jump with the chance `jump_prob`.
        correlated_shocks: those of g have the correlations `shock_correlation`, and so has g[0].
        correlated_errors: e has the correlations `correlation`. It needs normal errors and no
            jumps, and costs the cube of N.
    """

    factors: int = 1
    loadings: str = "shrinkage"
    idiosyncratic: str = "sv"
    errors: str = "normal"
    jumps: bool = False
    correlated_shocks: bool = False
    correlated_errors: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("factors", self.factors, 1, MOST_FACTORS)
        check_choice("loadings", self.loadings, PATTERNS)
        check_choice("idiosyncratic", self.idiosyncratic, ("sv", "constant"))
        check_choice("errors", self.errors, ("normal", "t"))
        for flag in ("jumps", "correlated_shocks", "correlated_errors"):
            check_choice(flag, getattr(self, flag), (False, True))
        if self.correlated_errors and self.nuisances:
            raise InputError("correlated_errors=True needs errors='normal' and jumps=False")
        if 0 < self.series <= self.factors:
            advice = "; for one series use jaxsv.SV" if self.series == 1 else ""
            raise InputError(
                f"too many factors: factors={self.factors} must be fewer than the {self.series}"
                f" series{advice}"
            )

    @property
    def per_series(self) -> str:
        return "loadings"

    @property
    def factor_axes(self) -> dict[str, tuple[int, ...]]:
        own = dict.fromkeys(("factor_mu", "factor_phi", "factor_sigma"), (0,))
        return own | {"loadings": (1,), "shock_correlation": (0, 1)}

    @property
    def factor_count(self) -> int:
        return self.factors

    @property
    def state_size(self) -> int:
        """The factors' log-variances come first."""
        return self.factors + self.series * (self.idiosyncratic == "sv")

    @property
    def signal_size(self) -> int:
        return self.state_size

    @property
    def nuisances(self) -> int:
        return self.factors * (self.errors == "t" or self.jumps)

    @property
    def noise_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        rows = 1 + (self.errors == "t") + 2 * self.jumps
        return (self.state_size,), (self.factors + rows * self.series,)

    @property
    def parameters(self) -> dict[str, Domain]:
        n, k = (self.series,), (self.factors,)
        domains = self.mean_equation.parameters
        domains["loadings"] = Loadings(shape=n + k, pattern=PATTERNS[self.loadings])
        if self.loadings != "shrinkage":
            domains["factor_mu"] = LogVariance(shape=k)
        domains |= {"factor_phi": Interval(shape=k), "factor_sigma": Positive(shape=k)}
        if self.correlated_shocks:
            domains["shock_correlation"] = Correlations(shape=k + k)
        domains["mu"] = LogVariance(shape=n)
        if self.idiosyncratic == "sv":
            domains |= {"phi": Interval(shape=n), "sigma": Positive(shape=n)}
        if self.correlated_errors:
            domains["correlation"] = Correlations(shape=n + n)
        if self.errors == "t":
            domains["nu"] = degrees(*n)
        if self.jumps:
            domains["jump_prob"] = Interval(shape=n, low=0.0, high=1.0)
            domains["jump_mean"] = Real(shape=n, units=1)
            domains["jump_sd"] = Positive(shape=n, search=(0.01, 100.0), units=1)
        return domains

    @property
    def default_priors(self) -> dict[str, Distribution]:
        shrunk = self.loadings == "shrinkage"
        priors = {
            "loadings": laws.student_t(1, scale=0.1) if shrunk else laws.student_t(3, scale=2)
        }
        own = {"mu": laws.norm(scale=10), "phi": laws.correlation(5, 1.5), "sigma": laws.halfnorm()}
        priors |= own | {f"factor_{name}": law for name, law in own.items()}
        for name, size in (("shock_correlation", self.factors), ("correlation", self.series)):
            shapes = Correlations(shape=(size, size)).concentrations
            priors[name] = laws.correlation(shapes, shapes)
        priors |= {"nu": NU_PRIOR, "jump_prob": laws.beta(2, 100), "jump_mean": laws.norm(scale=2)}
        return shaped_priors(self.parameters, priors | {"jump_sd": laws.lognorm(0.7, scale=3)})

    def starts(self, data: Data) -> list[dict[str, Any]]:
        sketch, k = Sketch.of(data), self.factors
        loadings, own = first_loadings(sketch.correlation, k, PATTERNS[self.loadings])
        loadings *= jnp.exp(sketch.level / 2)[:, None]
        leading = jnp.diag(loadings[:k]) if self.loadings != "shrinkage" else jnp.ones(k, own.dtype)
        steady = 0 * own
        start = self.mean_equation.start(data) | {
            "loadings": loadings / leading,
            "factor_mu": jnp.log(leading**2),
            "factor_phi": np.full(k, 0.97),
            "factor_sigma": np.full(k, 0.17),
            "mu": sketch.level + jnp.log(own),
            "phi": steady + 0.95,
            "sigma": steady + 0.2,
            "nu": steady + 12,
            "jump_prob": steady + 0.01,
            "jump_sd": 3 * data.scale,
        }
        return [start]

    def dynamics(self, params: Params) -> VectorDynamics:
        level, phi, sigma = (self.by_lane(params, name) for name in ("mu", "phi", "sigma"))
        root = unit = jnp.eye(len(phi), dtype=phi.dtype)
        if self.correlated_shocks:
            k = self.factors
            root = block_diag(lower_root(params["shock_correlation"]), unit[k:, k:])
        first = sigma / jnp.sqrt((1 - phi) * (1 + phi))
        return VectorDynamics(level, phi * unit, sigma[:, None] * root, first[:, None] * root, unit)

    def by_lane(self, params: Params, name: str) -> Float[Array, " m"]:
        """The "mu", "phi" or "sigma" of each log-variance that moves."""
        own = params.get(f"factor_{name}", 0 * params["factor_phi"])
        return jnp.concatenate([own, params[name]]) if self.idiosyncratic == "sv" else own

    def signal(self, params: Params, state: Array) -> Signal:
        return self.by_lane(params, "mu") + state

    def next_state(self, params: Params, state: Array, day: Day, noise: Noise) -> Array:
        shocks, k = noise.step, self.factors
        if self.correlated_shocks:
            shocks = shocks.at[:k].set(lower_root(params["shock_correlation"]) @ shocks[:k])
        return self.by_lane(params, "phi") * state + self.by_lane(params, "sigma") * shocks

    def halves(self, params: Params, h: Signal) -> tuple[Float[Array, " K"], Vector]:
        """The log-variances of the factors, and of the series' own errors."""
        return h[: self.factors], h[self.factors :] if self.idiosyncratic == "sv" else params["mu"]

    def own_errors(self, params: Params) -> Errors:
        """What the series' own errors have besides a variance."""
        jumps = [params[f"jump_{name}"] for name in ("prob", "mean", "sd") if self.jumps]
        return Errors(params["nu"] if self.errors == "t" else None, *jumps)

    def added_mean(self, params: Params) -> Any:
        return self.own_errors(params).mean

    def signal_spread(self, params: Params, h: Signal) -> Spread:
        g, own = self.halves(params, h)
        common = params["loadings"] * fast_exp(g / 2)
        if not self.correlated_errors:
            return Spread(common, fast_exp(own) + self.own_errors(params).variance)
        root = fast_exp(own / 2)[:, None] * lower_root(params["correlation"])
        return Spread.of(jnp.hstack([common, root]))

    def log_signal(self, params: Params, day: Day, h: Signal, noise: Any = None) -> Scalar:
        if self.correlated_errors:
            return Seen.of(self.signal_spread(params, h).matrix, day.y, day.observed).log_density()
        problem = params["loadings"], *self.halves(params, h), day
        if not self.nuisances:
            return factor_density.normal(*problem)
        return factor_density.estimated(*problem, self.own_errors(params), noise)

    def draw_return(self, params: Params, state: Array, day: Day, noise: Noise) -> Vector:
        (g, own), k = self.halves(params, self.signal(params, state)), self.factors
        e, *more = noise.error[k:].reshape(-1, self.series)
        if self.correlated_errors:
            e = lower_root(params["correlation"]) @ e
        if self.errors == "t":
            e *= t_scale(params["nu"], more.pop())
        y = params["loadings"] @ (fast_exp(g / 2) * noise.error[:k]) + fast_exp(own / 2) * e
        if self.jumps:
            size = params["jump_mean"] + params["jump_sd"] * more[0]
            y += jnp.where(ndtr(more[1]) < params["jump_prob"], size, 0)
        return y
