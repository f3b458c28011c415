"""Stochastic volatility with constant correlations (Harvey, Ruiz and Shephard, 1994)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.symmetric import NU_PRIOR
from jaxsv.distributions.priors import Distribution, correlation, halfnorm, norm
from jaxsv.domains.matrix import Correlations, Loadings, Stable
from jaxsv.domains.scalar import Domain, Interval, LogVariance, Positive
from jaxsv.models.data import Data, Day
from jaxsv.models.nesting import BOUNDARY, INTERIOR, Nesting
from jaxsv.models.panel.base import MOST_FACTORS, Sketch, Spread, degrees, shaped_priors
from jaxsv.models.panel.gaussian_state import GaussianPanel, Signal, VectorDynamics
from jaxsv.models.panel.mean import VectorMean
from jaxsv.numerics.autoregression import stationary_covariance
from jaxsv.numerics.matrices import Matrix, Seen, lower_root, summed
from jaxsv.numerics.special import fast_exp


class MultivariateSV(GaussianPanel):
    """N series, each with its own log-variance.

        y[t]   = const + exp(h[t] / 2) * e[t]               corr(e[t])   = correlation
        h[t+1] = mu + phi * (h[t] - mu) + sigma * eta[t]    corr(eta[t]) = shock_correlation

    h[0] is drawn from its stationary law. The options compose.

    Args:
        mean: "constant", or "zero" to leave out `const`.
        ar: the order of a vector autoregression in the mean. `ar[k, i, j]` is the effect on series
            i of series j, k + 1 days before.
        errors: "normal", or "t" for a multivariate t with `nu` degrees of freedom.
        spillovers: `phi` is a matrix, and `phi[i, j]` is the effect of h[j] on the next h[i].
        random_walk: phi is 1, and h starts at the parameter `h0`.
        factors: h is mu + loadings @ a, where this many factors a have independent shocks of
            variance 1, and `phi` is theirs. `loadings` is zero above its diagonal.
    """

    ar: int = 0
    errors: str = "normal"
    spillovers: bool = False
    random_walk: bool = False
    factors: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("ar", self.ar, 0, 30)
        check_choice("errors", self.errors, ("normal", "t"))
        for flag in ("spillovers", "random_walk"):
            check_choice(flag, getattr(self, flag), (False, True))
        if self.spillovers and self.random_walk:
            raise InputError("random_walk=True sets phi to 1, so it cannot have spillovers")
        if self.factors is not None:
            check_count("factors", self.factors, 1, MOST_FACTORS)
            if 0 < self.series < self.factors:
                raise InputError(
                    f"too many factors: factors={self.factors} exceeds the {self.series} series"
                )

    @property
    def per_series(self) -> str:
        return "correlation"

    @property
    def factor_axes(self) -> dict[str, tuple[int, ...]]:
        return {"ar": (0,)} | ({"loadings": (1,), "phi": (0, 1)} if self.factors else {})

    @property
    def factor_count(self) -> int:
        return self.factors or 0

    @property
    def mean_equation(self) -> VectorMean:
        return dataclasses.replace(super().mean_equation, lags=self.ar)

    @property
    def state_size(self) -> int:
        return self.factors or self.series

    @property
    def signal_size(self) -> int:
        return self.series

    @property
    def noise_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.state_size,), (self.series + 1,)

    @property
    def parameters(self) -> dict[str, Domain]:
        n, m = self.series, self.state_size
        domains = self.mean_equation.parameters
        domains["h0" if self.random_walk else "mu"] = LogVariance(shape=(n,))
        if not self.random_walk:
            domains["phi"] = Stable(shape=(m, m)) if self.spillovers else Interval(shape=(m,))
        if self.factors:
            domains["loadings"] = Loadings(shape=(n, m), pattern="lower", scaled=False)
        else:
            domains["sigma"] = Positive(shape=(n,))
            domains["shock_correlation"] = Correlations(shape=(n, n))
        domains["correlation"] = Correlations(shape=(n, n))
        return domains | ({"nu": degrees()} if self.errors == "t" else {})

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """Each correlation matrix is uniform."""
        shapes = Correlations(shape=(self.series,) * 2).concentrations
        priors = {"mu": norm(scale=100), "phi": correlation(5, 1.5), "sigma": halfnorm()}
        if self.spillovers:
            priors["phi"] = norm(loc=0.8 * np.eye(self.state_size).ravel(), scale=0.3)
        priors |= dict.fromkeys(("correlation", "shock_correlation"), correlation(shapes, shapes))
        priors |= {"loadings": norm(), "nu": NU_PRIOR} | self.mean_equation.default_priors
        return shaped_priors(self.parameters, priors)

    def starts(self, data: Data) -> list[dict[str, Any]]:
        sketch, n, m = Sketch.of(data), self.series, self.state_size
        phi, unit = np.full(m, 0.97), np.eye(n)
        sigma = 0.1 + 0 * sketch.level if self.random_walk else jnp.sqrt(0.06 * sketch.variance)
        shocks = 0.7 * unit + 0.3 * sketch.correlation**2
        common = np.linalg.cholesky(0.3 * unit + 0.7)[:, :m] + 0.1 * np.tri(n, m)
        start = self.mean_equation.start(data) | {
            "mu": sketch.level,
            "h0": sketch.early,
            "phi": np.diag(phi) if self.spillovers else phi,
            "sigma": sigma,
            "shock_correlation": shocks,
            "loadings": sigma[:, None] * common,
            "correlation": sketch.correlation,
            "nu": 12.0,
        }
        return [start]

    @property
    def scales_errors(self) -> bool:
        return True

    def error_correlation(self, params: Params) -> Matrix:
        return params["correlation"]

    def dynamics(self, params: Params) -> VectorDynamics:
        level = params["h0" if self.random_walk else "mu"]
        unit = jnp.eye(self.state_size, dtype=level.dtype)
        if self.factors:
            impact, loading = unit, params["loadings"]
        else:
            impact = params["sigma"][:, None] * lower_root(params["shock_correlation"])
            loading = unit
        if self.random_walk:
            return VectorDynamics(level, unit, impact, 0 * unit, loading)
        phi, shocks = params["phi"], impact @ impact.T
        if self.spillovers:
            settled = stationary_covariance(phi, shocks)
        else:
            settled, phi = shocks / (1 - phi * phi[:, None]), phi * unit
        return VectorDynamics(level, phi, impact, lower_root(settled), loading)

    def tail(self, params: Params) -> Scalar | None:
        return params["nu"] if self.errors == "t" else None

    def log_signal(self, params: Params, day: Day, h: Signal, noise: Any = None) -> Scalar:
        h = jnp.where(day.observed, h, 0)
        seen = Seen.of(params["correlation"], day.y * fast_exp(-h / 2), day.observed)
        return seen.log_density(self.tail(params)) - summed(h) / 2

    def signal_spread(self, params: Params, h: Signal) -> Spread:
        return Spread.of(jnp.exp(h / 2)[:, None] * lower_root(params["correlation"]))

    def nests(self, smaller: Any) -> Nesting | None:
        if type(smaller) is not type(self):
            return None
        if smaller.ar > self.ar or smaller.random_walk != self.random_walk:
            return None
        options: dict[str, Any] = {"ar": self.ar}
        options |= {"mean": self.mean} if smaller.mean == "zero" else {}
        options |= {"spillovers": self.spillovers} if not smaller.spillovers else {}
        heavier = (smaller.errors, self.errors) == ("normal", "t")
        options |= {"errors": "t"} if heavier else {}
        if dataclasses.replace(smaller, **options) != self:
            return None
        return BOUNDARY if heavier else INTERIOR
