"""The univariate stochastic volatility family."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsv.backend.control import array_module
from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.distributions.priors import Distribution, correlation, halfnorm, norm
from jaxsv.domains.joint import Ball, Decreasing, Stationary
from jaxsv.domains.scalar import Domain, Interval, LogVariance, Positive
from jaxsv.models.data import Data, Day, leverage_moment
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.family import Family
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.nesting import INTERIOR, UNIDENTIFIED, Nesting
from jaxsv.models.returns import IN_MEAN, ReturnLaw


class SV(Family, GaussianStateModel):
    """Stochastic volatility.

        y[t]   = const + exp(h[t] / 2) e[t]
        h[t+1] = mu + phi (h[t] - mu) + sigma eta[t]

    e has mean 0 and variance 1, and h[0] is drawn from its stationary law. The options compose.

    Args:
        mean: "constant", or "zero" to leave out `const`.
        ar: the number of lagged returns in the mean, with the coefficients `ar`.
        ar_start: "predicted" puts the returns' mean in place of the lags before the first day;
            "stationary" gives the first `ar` returns the density of a stationary autoregression.
        in_mean: "volatility" adds `premium * exp(h / 2)` to the mean; "variance" adds
            `premium * exp(h)`.
        errors: the law of e: "normal", "t" or "ged" (with `nu`), "skew_normal" (with `skew`),
            "skew_t" (with both), or an `ErrorLaw` of your own.
        noise: add independent normal noise with the standard deviation `noise`.
        jumps: add a N(`jump_mean`, `jump_sd`^2) jump with the probability `jump_prob`.
        leverage: True correlates e[t] with eta[t], which moves tomorrow's volatility, and
            "same_day" with the shock that formed h[t]. `rho` is the correlation with the normal
            behind e: the numerator of a t, or otherwise its normal score.
        order: h - mu is an autoregression of this order; `phi` is then a vector.
        factors: h - mu is a sum of this many AR(1) factors, the most persistent first; `phi`,
            `sigma` and `rho` are then vectors.
        random_walk: phi is 1, and h starts at the parameter `h0`.
    """

    in_mean: str | None = None
    noise: bool = False
    jumps: bool = False
    leverage: bool | str = False
    order: int = 1
    factors: int = 1
    random_walk: bool = False

    def __post_init__(self) -> None:
        check_choice("in_mean", self.in_mean, (None, *IN_MEAN))
        check_choice("leverage", self.leverage, (False, True, "same_day"))
        for flag in ("noise", "jumps", "random_walk"):
            check_choice(flag, getattr(self, flag), (False, True))
        check_count("order", self.order, 1, 8)
        check_count("factors", self.factors, 1, 5)
        if self.order > 1 and self.factors > 1:
            raise InputError(
                "order and factors cannot both exceed 1: each factor is an AR(1), and both"
                " options define phi"
            )
        if self.random_walk and (self.order > 1 or self.factors > 1):
            raise InputError("random_walk=True sets phi to 1, so order and factors must be 1")
        super().__post_init__()

    @property
    def return_law(self) -> ReturnLaw:
        return ReturnLaw(
            errors=self.error_law, in_mean=self.in_mean, noise=self.noise, jumps=self.jumps
        )

    @property
    def state_parameters(self) -> dict[str, Domain]:
        each = (self.factors,) if self.factors > 1 else ()
        domains: dict[str, Domain] = {"h0" if self.random_walk else "mu": LogVariance()}
        if self.order > 1:
            domains["phi"] = Stationary(shape=(self.order,))
        elif not self.random_walk:
            domains["phi"] = Decreasing(shape=each) if each else Interval()
        domains["sigma"] = Positive(shape=each)
        if self.leverage:
            domains["rho"] = (Ball if each else Interval)(shape=each, margin=0.01)
        return domains

    @property
    def state_priors(self) -> dict[str, Distribution]:
        """With several factors, the density of `rho` is proportional to (1 - rho @ rho)^3."""
        priors = {"mu": norm(scale=100), "phi": correlation(5, 1.5), "sigma": halfnorm()}
        if later := [2] * (self.order - 1):
            priors["phi"] = correlation([5, *later], [1.5, *later])
        shape = 4 + np.arange(self.factors)[::-1].squeeze() / 2
        priors["rho"] = correlation(shape, shape)
        return {name: law for name, law in priors.items() if name in self.state_parameters}

    @property
    def state_traits(self) -> dict[str, Any]:
        return {"rho": "leverage"}

    def starts(self, data: Data) -> list[dict[str, Any]]:
        """With one shock, the first start also has a guess at its leverage."""
        first, *others = super().starts(data)
        if self.leverage and self.factors == 1 and "sigma" in first:
            # Over ten days, the moment is about half of rho times sigma.
            rho = 2 * leverage_moment(data.y - first["const"], 10) / first["sigma"]
            first = {"rho": array_module(rho).clip(rho, -0.7, 0.7)} | first
        return [first, *others]

    def state_starts(self, level: Scalar, variance: Scalar) -> list[dict[str, Any]]:
        """Several degrees of persistence, each with the same variance of h."""
        if self.random_walk:
            return [{"h0": level, "sigma": sigma} for sigma in (0.1, 0.4)]
        if self.factors > 1:
            shares = np.array([2.0] + [1.0] * (self.factors - 1)) / (self.factors + 1)
            ends = (0.01, 0.3), (0.02, 1.0), (0.003, 0.08)
            phis = [1 - np.geomspace(slow, fast, self.factors) for slow, fast in ends]
            return [
                {"mu": level, "phi": phi, "sigma": (variance * shares * (1 - phi**2)) ** 0.5}
                for phi in phis
            ]
        return [
            {
                "mu": level,
                "phi": phi * np.eye(self.order)[0] if self.order > 1 else phi,
                "sigma": (variance * (1 - phi**2)) ** 0.5,
            }
            for phi in (0.97, 0.6, -0.5)
        ]

    def dynamics(self, params: Params) -> Dynamics:
        sigma, rho = params["sigma"], params["rho"] if self.leverage else None
        if self.random_walk:
            dynamics = Dynamics.random_walk(params["h0"], sigma, rho)
        else:
            make = Dynamics.autoregression if self.order > 1 else Dynamics.factors
            dynamics = make(params["mu"], params["phi"], sigma, rho)
        return dynamics.same_day() if self.leverage == "same_day" else dynamics

    @property
    def regular(self) -> bool:
        return not (self.noise or self.jumps or (self.in_mean and self.error_law.cusped))

    @property
    def scaled_law(self) -> ErrorLaw | None:
        plain = self.return_law == ReturnLaw(errors=self.error_law)
        return self.error_law if self._has_own_densities and plain else None

    @property
    def _has_own_densities(self) -> bool:
        """Whether no subclass has replaced a density, so that `return_law` describes them all."""
        densities = "log_observation", "log_coupling", "log_signal"
        return all(getattr(type(self), name) is getattr(SV, name) for name in densities)

    def state_nests(self, smaller: Any) -> Nesting | None:
        if not isinstance(smaller, SV) or smaller.random_walk != self.random_walk:
            return None
        if smaller.leverage not in (False, self.leverage) or smaller.order > self.order:
            return None
        if smaller.factors != self.factors:
            return UNIDENTIFIED if smaller.factors < self.factors else None
        return INTERIOR

    def expected_return(self, params: Params, shift: Scalar) -> Scalar:
        dynamics = self.dynamics(params)
        h = dynamics.level + shift  # the median: the mean of exp(h) explodes as phi nears 1
        mean = self.return_law.mean(params, h)
        if dynamics.lead is None or dynamics.leverage is None:
            return mean
        # E[exp(h / 2) e] when the two are correlated, to first order.
        return mean + jnp.exp(h / 2) * (dynamics.lead @ dynamics.leverage) / 2

    def log_coupling(self, params: Params, h: Scalar, w: Scalar, day: Day) -> Scalar:
        return self.return_law.log_tilt(params, h, day.y, w, 1 - jnp.sum(params["rho"] ** 2))

    def draw_normal(self, params: Params, h: Scalar, day: Day, errors: Any) -> Scalar:
        return self.return_law.to_normal(params, h, day.y, errors)

    def normal_score(self, params: Params, h: Scalar, day: Day) -> Scalar | None:
        return self.return_law.normal_score(params, h, day.y)

    def normal_cumulants(self, params: Params, h: Scalar, day: Day) -> tuple[Scalar, ...] | None:
        if not self._has_own_densities:
            return None
        return self.return_law.normal_cumulants(params, h, day.y)
