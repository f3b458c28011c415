"""Quasi-maximum likelihood on a panel's log squares (Harvey, Ruiz and Shephard, 1994).

log u^2 = h + xi, where normal errors with the correlation r give their xi the covariance
2 arcsin(r)^2, and a multivariate t adds trigamma(nu / 2) to every entry. That leaves the sign of r
unknown. So the quasi-likelihood also counts, for each pair, whether the two returns have the same
sign, which has the probability 1/2 + arcsin(r) / pi whatever h is.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, polygamma
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.errors import check_share
from jaxsv.core.types import Params
from jaxsv.engines import kalman
from jaxsv.engines.base import Search
from jaxsv.engines.panel.variational import Variational
from jaxsv.engines.results import Likelihood
from jaxsv.models.data import Data
from jaxsv.models.panel.base import panel_days
from jaxsv.models.panel.gaussian_state import GaussianPanel

MEAN = -np.euler_gamma - math.log(2)  # of the log of a squared standard normal


class PanelQML(Variational):
    """One Kalman filter gives the quasi-likelihood. The states are the Gaussian filter's.

    Args:
        floor: a return nearer to its mean than this many standard deviations counts as that near.
            With 0, a return equal to its mean has no log square, and the result is NaN.
    """

    name: ClassVar[str] = "qml"
    description: ClassVar[str] = "Gaussian quasi-likelihood of the log squares, with their signs"
    search: ClassVar[Search] = Search.TWO_STEP
    smooth_by_day: ClassVar[bool] = True
    predicts: ClassVar[bool] = False

    floor: float = 1e-4

    def __post_init__(self) -> None:
        check_share("floor", self.floor, zero=True, one=False)
        object.__setattr__(self, "floor", float(self.floor))

    def is_quasi(self, model: Any) -> bool:
        return True

    def unsupported_reason(self, model: Any) -> str | None:
        linear = isinstance(model, GaussianPanel) and model.scales_errors
        return None if linear else "its log squares are not linear in its state"

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        value = self.daily(model, params, data, setup.key).sum()
        return Likelihood(value, 0 * jnp.abs(value))

    @program
    def daily(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray
    ) -> Float[Array, " T"]:
        u, observed, _ = panel_days(model, params, data)
        dynamics, nu = model.dynamics(params), model.tail(params)
        apart = ~np.eye(model.series, dtype=bool)
        angles = jnp.arcsin(jnp.where(apart, model.error_correlation(params), 0))
        mean: Any = MEAN
        covariance = jnp.where(apart, 2 * angles**2, np.pi**2 / 2)
        if nu is not None:
            mean += jnp.log(nu / 2 - 1) - digamma(nu / 2)
            covariance += polygamma(1, nu / 2)
        x = jnp.log(jnp.where(observed, jnp.maximum(u**2, (self.floor * data.scale) ** 2), 1))
        linear = kalman.StateSpace(
            transition=dynamics.transition,
            state_covariance=dynamics.impact @ dynamics.impact.T,
            loading=dynamics.loading,
            observation_covariance=covariance,
            observation_intercept=dynamics.level + mean,
            first_covariance=dynamics.first_root @ dynamics.first_root.T,
        )
        logliks = kalman.kalman_filter(linear, jnp.where(observed, x, jnp.nan)).logliks

        # The sum over i and j meets each pair twice, and each time counts twice its log-ratio.
        signs = jnp.sign(u)
        agree = jnp.log1p(angles * (2 / np.pi))
        differ = jnp.log1p(angles * (-2 / np.pi))
        pairs = (signs @ (agree - differ)) * signs + (signs**2 @ (agree + differ)) * signs**2
        return logliks - x.sum(1) / 2 + pairs.sum(1) / 4
