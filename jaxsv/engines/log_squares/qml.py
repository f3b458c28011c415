"""Quasi-maximum likelihood on the log squares (Harvey, Ruiz and Shephard, 1994).

The error of the linear model is treated as normal, so one Kalman filter gives the likelihood. The
states are then the best linear estimates, not the posterior's.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsv.core.errors import check_choice
from jaxsv.core.types import Params
from jaxsv.domains.scalar import Domain, Positive
from jaxsv.engines.log_squares.linear import (
    HALF_NORMAL,
    LogSquaresEngine,
    Shocks,
    log_variances,
    run_filter,
    shocks_given,
)
from jaxsv.engines.log_squares.transform import Squares, regression, squares_of
from jaxsv.engines.results import Band, Filtered, Likelihood, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import outline
from jaxsv.models.markov import Model


class Linear(NamedTuple):
    """The linear model, as the arguments of `run_filter` and `log_variances`."""

    dynamics: Dynamics
    squares: Squares
    intercept: Any
    slope: Any
    shocks: Shocks


class QML(LogSquaresEngine):
    """The Gaussian quasi-likelihood of the log squares, given the signs if there is leverage.

    Args:
        offset: Fuller's s over the variance of the returns net of their mean. With 0, a return
            equal to its mean has no log square, and the result is NaN.
        variance: "fixed" takes the error's variance from the model's error law: without an offset,
            pi^2 / 2 for normal errors, plus trigamma(nu / 2) for t errors. "free" makes it the
            parameter `error_variance`.
        adjust: allow for what the offset does to the error's moments. False treats Fuller's
            transform as a plain log square, as is usual, which biases every estimate.
    """

    name: ClassVar[str] = "qml"
    description: ClassVar[str] = "Gaussian quasi-likelihood of the log squares"
    filter_description: ClassVar[str] = "the Kalman filter on log squares (an approximation)"
    smoother_description: ClassVar[str] = "the Kalman smoother on log squares (an approximation)"

    offset: float = 0.02
    variance: str = "fixed"
    adjust: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, ("fixed", "free"))
        check_choice("adjust", self.adjust, (False, True))

    def describe(self, model: Any) -> str:
        offset = f", with Fuller's offset {self.offset:g}" if self.offset else ""
        return self.description + ", given the signs" * (outline(model).signal > 1) + offset

    def is_quasi(self, model: Any) -> bool:
        return True

    def unsupported_reason(self, model: Any) -> str | None:
        if reason := super().unsupported_reason(model):
            return reason
        if self.variance == "free" and (shape := list(model.return_law.errors.parameters)):
            return (
                f"log squares identify {shape[0]!r} only through the error's variance, so"
                " variance='free' needs normal errors"
            )
        return None

    def domains(self, model: Model, data: Data) -> dict[str, Domain]:
        own = {"error_variance": Positive(search=(0.01, 100.0))} if self.variance == "free" else {}
        return super().domains(model, data) | own

    def starts(self, model: Model, data: Data) -> list[dict[str, Any]]:
        return [start | {"error_variance": 4.0} for start in model.starts(data)]

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        value = _logliks(self._linear(model, params, data)).sum()
        return Likelihood(value, 0 * jnp.abs(value))

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        linear = self._linear(model, params, data)
        logliks, h = _logliks(linear), log_variances(*linear)
        predicted, filtered = (Band.lognormal(*law, level) for law in (h.predicted, h.filtered))
        return Filtered(predicted, filtered, logliks, 0 * jnp.abs(logliks.sum()))

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        band = Band.lognormal(*log_variances(*self._linear(model, params, data)).smoothed, level)
        return Smoothed(band, 0 * band.mean.sum())

    def _linear(self, model: Any, params: Params, data: Data) -> Linear:
        dynamics, squares = model.dynamics(params), squares_of(model, params, data, self.offset)
        rho, law = dynamics.leverage, model.return_law.errors
        adjusted = squares if self.adjust and self.offset else None
        fit = regression(law, params, data.y.dtype, rho is not None, adjusted)
        if self.variance == "free":
            # The part of the error that the shocks explain is the least variance it can have.
            least, variance = 0.0, params["error_variance"]
            if rho is not None:
                least = fit.covariance**2 * (rho @ rho) / (1 - HALF_NORMAL**2 * (rho @ rho))
            fit = fit._replace(variance=variance * jnp.where(variance > least, 1, jnp.nan))
        shocks = shocks_given(dynamics, squares.sign, fit)
        return Linear(dynamics, squares, fit.intercept, fit.slope, shocks)


def _logliks(linear: Linear) -> Array:
    return run_filter(*linear).logliks + linear.squares.jacobians
