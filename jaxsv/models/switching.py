"""Stochastic volatility whose level switches between regimes (Choi, 2011, chapter 4)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsv.core.errors import InputError, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.priors import Distribution, correlation, halfnorm, norm
from jaxsv.domains.joint import IncreasingLogVariances, Transitions
from jaxsv.domains.scalar import Domain, Interval, Positive
from jaxsv.models.data import Day
from jaxsv.models.family import Family
from jaxsv.models.nesting import INTERIOR, UNIDENTIFIED, Nesting
from jaxsv.models.scalar_state import ScalarStateModel, State
from jaxsv.models.sv import SV


class SwitchingSV(Family, ScalarStateModel):
    """Stochastic volatility around the level of a hidden regime s[t].

        y[t] = const + exp(h[t] / 2) e[t]
        h[t] = mu[s[t]] + phi (h[t-1] - mu[s[t]]) + sigma eta[t]

    `mu` is increasing, and `transition[i, j]` is P(s[t] = j | s[t-1] = i). s[0] is drawn from the
    steady state, and h[0] from N(mu[s[0]], sigma^2 / (1 - phi^2)).

    Args:
        regimes: their number.
        mean, ar, ar_start, errors: as in `SV`.
    """

    regimes: int = 2

    def __post_init__(self) -> None:
        if self.regimes == 1:
            raise InputError("with one regime nothing switches: use SV, or regimes >= 2")
        check_count("regimes", self.regimes, 2, 8)
        super().__post_init__()

    @property
    def regime_count(self) -> int:
        return self.regimes

    @property
    def multimodal(self) -> bool:
        return True

    @property
    def state_parameters(self) -> dict[str, Domain]:
        return {
            "mu": IncreasingLogVariances(shape=(self.regimes,)),
            "phi": Interval(margin=1e-3),
            "sigma": Positive(search=(0.02, 10.0)),  # a grid needs a node for every sigma of width
            "transition": Transitions(shape=(self.regimes, self.regimes)),
        }

    @property
    def state_priors(self) -> dict[str, Distribution]:
        """That of `mu` is for its average."""
        return {"mu": norm(scale=100), "phi": correlation(5, 1.5), "sigma": halfnorm()}

    def state_starts(self, level: Scalar, variance: Scalar) -> list[dict[str, Any]]:
        """Long regimes under quick volatility, the reverse, a rare violent one, and brief ones."""
        spread, unit = np.linspace(-1, 1, self.regimes), np.eye(self.regimes)
        rare = np.where(spread == 1, 0.3, 0.005)[:, None]
        brief = np.where(spread == 1, 0.95, 0.4)[:, None]
        designs: list[tuple[float, np.ndarray, float | np.ndarray]] = [
            (0.9, spread, 0.003),
            (0.3, spread, 0.02),
            (0.97, 6 * (spread + 1) - 0.5, rare),
            (0.97, 10 * spread + 4, brief),
        ]
        return [
            {
                "mu": level + (variance / 2) ** 0.5 * offsets,
                "phi": phi,
                "sigma": (variance / 2 * (1 - phi**2)) ** 0.5,
                "transition": (1 - leave) * unit + leave * (1 - unit) / (self.regimes - 1),
            }
            for phi, offsets, leave in designs
        ]

    def transition(self, params: Params) -> Float[Array, "K K"]:
        matrix = params["transition"]
        return matrix / matrix.sum(1, keepdims=True)

    def first_law(self, params: Params, regime: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        phi = params["phi"]
        return params["mu"][regime], params["sigma"] / jnp.sqrt((1 - phi) * (1 + phi))

    def move(
        self, params: Params, x: Scalar, regime: Int[Array, ""], day: Day
    ) -> tuple[Scalar, Scalar]:
        mu = params["mu"][regime]
        return mu + params["phi"] * (x - mu), params["sigma"]

    def variances_ahead(
        self, params: Params, state: State, shifts: Float[Array, " n"]
    ) -> Float[Array, " n"] | None:
        """h[t+k] is phi^k h[t], plus a normal, plus (1 - phi) phi^(k-j) mu[s[t+j]] for j to k."""
        if not self.stock:
            return None
        phi, transition = params["phi"], self.transition(params)

        def step(carry: Any, shift: Scalar) -> tuple[Any, Scalar]:
            reach, spread, regimes = carry
            value = regimes[state.regime] * jnp.exp(shift + reach * state.x + spread / 2)
            regimes = transition @ (jnp.exp((1 - phi) * reach * params["mu"]) * regimes)
            return (phi * reach, spread + (reach * params["sigma"]) ** 2, regimes), value

        start = jnp.ones_like(phi), jnp.zeros_like(phi), jnp.ones_like(params["mu"])
        return jax.lax.scan(step, start, shifts)[1]

    def has_volatility_moment(self, params: Params, power: Scalar) -> Scalar:
        return jnp.full_like(power, 1 if self.stock else jnp.nan)

    def state_nests(self, smaller: Any) -> Nesting | None:
        if isinstance(smaller, SwitchingSV) and smaller.regimes <= self.regimes:
            return INTERIOR if smaller.regimes == self.regimes else UNIDENTIFIED
        return UNIDENTIFIED if SV().state_nests(smaller) else None
