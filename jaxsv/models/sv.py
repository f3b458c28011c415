"""The univariate stochastic volatility family."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import Dynamics, GaussianStateModel
from jaxsv.numerics.domains import Domain, Interval, LogVariance, Positive, Real
from jaxsv.numerics.errors import check_choice
from jaxsv.numerics.laws import LAWS, ErrorLaw, Params, Scalar


class SV(GaussianStateModel):
    """Stochastic volatility.

        y[t]   = const + exp(h[t] / 2) e[t]
        h[t+1] = mu + phi (h[t] - mu) + sigma eta[t]

    e has mean 0 and variance 1, and h[0] is drawn from its stationary law.

    Args:
        mean: "constant", or "zero" to leave out `const`.
        errors: the law of e, "normal" or "t" (with `nu` degrees of freedom).
        leverage: whether today's return moves tomorrow's volatility, with `rho` the correlation of
            eta[t] with e[t], or for t errors with the normal in its numerator.
    """

    mean: str = "constant"
    errors: str = "normal"
    leverage: bool = False

    def __post_init__(self) -> None:
        check_choice("mean", self.mean, ("constant", "zero"))
        check_choice("errors", self.errors, LAWS)
        check_choice("leverage", self.leverage, (False, True))

    @property
    def _law(self) -> ErrorLaw:
        return LAWS[self.errors]

    @property
    def parameters(self) -> dict[str, Domain]:
        domains: dict[str, Domain] = {"const": Real(units=1)} if self.mean == "constant" else {}
        domains |= {"mu": LogVariance(), "phi": Interval(), "sigma": Positive()}
        if self.leverage:
            domains["rho"] = Interval(margin=0.01)
        return domains | self._law.parameters

    def starts(self, data: Data) -> list[dict[str, Any]]:
        """The level and spread of h from two absolute moments, at three degrees of persistence."""
        const = jnp.nanmean(data.y) * (self.mean == "constant")
        size = jnp.abs(data.y - const)
        first, half = jnp.nanmean(size), jnp.nanmean(jnp.sqrt(size))
        # Under normal errors E|y| / (E sqrt|y|)^2 = 1.1803 exp(var(h) / 16).
        variance = jnp.clip(16 * jnp.log(first / half**2 / 1.1803), 0.1, 3)
        mu = 2 * jnp.log(first) + jnp.log(jnp.pi / 2) - variance / 4
        common = {"const": const, "mu": mu, "rho": 0.0} | self._law.start
        return [
            common | {"phi": phi, "sigma": jnp.sqrt(variance * (1 - phi**2))}
            for phi in (0.97, 0.6, -0.5)
        ]

    def dynamics(self, params: Params) -> Dynamics:
        return Dynamics.ar1(params["mu"], params["phi"], params["sigma"], params.get("rho"))

    def _error(self, params: Params, h: Scalar, day: Day) -> Scalar:
        return (day.y - params.get("const", 0.0)) * jnp.exp(-h / 2)

    def log_observation(self, params: Params, h: Scalar, day: Day) -> Scalar:
        return self._law.log_density(params, self._error(params, h, day)) - h / 2

    def draw_errors(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        return self._law.draw_noise(params, key, shape)

    def draw_observation(
        self, params: Params, h: Scalar, day: Day, z: Scalar, errors: Any
    ) -> Scalar:
        return params.get("const", 0.0) + jnp.exp(h / 2) * self._law.from_normal(params, z, errors)

    def log_coupling(self, params: Params, h: Scalar, w: Scalar, day: Day) -> Scalar:
        return self._law.log_tilt(params, self._error(params, h, day), w, 1 - params["rho"] ** 2)

    def draw_normal(self, params: Params, h: Scalar, day: Day, errors: Any) -> Scalar:
        return self._law.to_normal(params, self._error(params, h, day), errors)

    def normal_score(self, params: Params, h: Scalar, day: Day) -> Scalar | None:
        return self._law.normal_score(params, self._error(params, h, day))
