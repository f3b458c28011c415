"""The part of a return's mean that is known a day ahead: a constant, lags and regressors.

    y[t] = const + ar @ (y[t-1], ..., y[t-p]) + x_mean[t] @ beta_mean + u[t]

The engines subtract this mean before any step of the model runs, so a model's steps describe only
the residual u. u need not have mean zero, because it includes any risk premium and jumps.

A lag that is missing, or that falls before the first day, is replaced by its predicted mean. This
is an approximation, which lets models of every order p score the same days. The autoregression with
SV errors, and its stationary start, follow Choi (2011, chapter 3). T is the number of days.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.distributions.priors import Distribution, correlation
from jaxsv.domains.joint import Stationary
from jaxsv.domains.scalar import Domain, Real
from jaxsv.models.data import Data, Start, observed_mean
from jaxsv.numerics.autoregression import predictors
from jaxsv.numerics.path_solvers import Path, affine_path
from jaxsv.numerics.recurrence import recur_in_parallel
from jaxsv.numerics.small import dot

Series = Float[Array, " T"]


class Schedule(NamedTuple):
    """The mean equation, evaluated at given parameters for every day of a series.

    Day t's known mean is drift[t] + weights[t] @ (y[t-1], ..., y[t-p]).
    """

    drift: Series  # the constant and the regressors
    weights: Float[Array, "T p"]
    inflation: Series  # what the stationary start adds to the log-variance
    expected: Series  # the typical mean of u
    before: Float[Array, " p"]  # the lags before the first day

    def residuals(self, y: Series, observed: Bool[Array, " T"]) -> Series:
        """The residuals u of the returns y. A missing lag is replaced by its predicted mean."""
        return jnp.where(observed, y, 0) - self.known(y, observed)

    def known(self, y: Series, observed: Bool[Array, " T"]) -> Series:
        """The known mean of each day. On a missing day, u is taken to equal `expected`."""
        return self._known(jnp.where(observed, y, self.expected), ~observed)

    def returns(self, u: Series) -> Series:
        """The returns y that have the residuals u. It is the inverse of `residuals`."""
        return u + self._known(u, jnp.ones(len(u), bool))

    def _known(self, values: Series, is_residual: Bool[Array, " T"]) -> Series:
        """The known mean of each day. `values` holds u where `is_residual`, and y elsewhere."""
        if not len(self.before):
            return self.drift
        # Where the value is u, the return is the value plus the known mean.
        adds_mean = is_residual.astype(values.dtype)
        days = values + adds_mean * self.drift, adds_mean[:, None] * self.weights
        _, lags = recur_in_parallel(_all_lags, _next_lags, None, self.before, days)
        return self.drift + jax.vmap(dot)(self.weights, lags)


def _next_lags(_: None, lags: Float[Array, " p"], day: tuple[Array, Array]) -> Float[Array, " p"]:
    """Compute today's return from the lags, and put it in front of them."""
    intercept, weights = day
    return jnp.append(intercept + dot(weights, lags), lags[:-1])


def _all_lags(
    _: None, before: Float[Array, " p"], days: tuple[Series, Float[Array, "T p"]]
) -> Path:
    """The lags of every day at once, by a scan that is parallel in time."""
    return affine_path(partial(_next_lags, None), before, days)


class MeanEquation(Spec):
    """The terms of the known mean of one series.

    Args:
        constant: Whether the mean includes `const`.
        lags: The order p of the autoregression, which is the length of `ar`.
        stationary_start: If True, each of the first p returns is predicted only from the returns
            before it, and its variance is raised to the prediction variance of a stationary
            autoregression (Choi, 2011, section 3.2.3). If False, the lags before the first day are
            set to the returns' unconditional mean.
    """

    constant: bool = False
    lags: int = 0
    stationary_start: bool = False

    @property
    def parameters(self) -> dict[str, Domain]:
        """The ranges of `const` and `ar`."""
        domains: dict[str, Domain] = {"const": Real(units=1)} if self.constant else {}
        return domains | ({"ar": Stationary(shape=(self.lags,))} if self.lags else {})

    @property
    def default_priors(self) -> dict[str, Distribution]:
        """The prior of `ar`, which is placed on its partial autocorrelations."""
        return {"ar": correlation(2, 2)} if self.lags else {}

    def start(self, data: Data) -> Start:
        """Starting values: the sample mean, and no autocorrelation."""
        ar = np.zeros((self.lags, *data.y.shape[1:] * 2))  # a panel has a matrix for each lag
        return {"const": observed_mean(data.y) * self.constant, "ar": ar}

    def residuals(self, params: Params, data: Data) -> Array:
        """The residuals u of a model in which u has mean zero. They are zero on missing days."""
        schedule = self.schedule(params, data, jnp.zeros_like(data.y))
        return jnp.where(data.observed, schedule.residuals(data.y, data.observed), 0)

    def schedule(self, params: Params, data: Data, expected: Series) -> Schedule:
        """Evaluate the equation on each day, given the typical mean of u on that day."""
        zero = jnp.zeros_like(data.y)
        drift = zero + params["const"] if self.constant else zero
        if data.x_mean is not None:
            drift += data.x_mean @ params["beta_mean"]
        if not self.lags:
            return Schedule(drift, zero[:, None][:, :0], zero, expected, zero[:0])
        ar = params["ar"]
        level = (drift + expected) / (1 - ar.sum())
        weights, inflation = zero[:, None] + ar, zero
        if self.stationary_start:  # each day uses the best predictor from the lags that exist
            order = jnp.clip(jnp.arange(len(zero)) - jnp.argmax(data.observed), 0, self.lags)
            weights, variances = (part[order] for part in predictors(ar))
            drift, inflation = level * (1 - weights.sum(1)) - expected, jnp.log(variances)
        return Schedule(drift, weights, inflation, expected, jnp.full(self.lags, level[0]))
