"""The part of a return's mean that is known the day before: a constant, lags and regressors.

    y[t] = const + ar @ (y[t-1], ..., y[t-p]) + x_mean[t] @ beta_mean + u[t]

A model's steps describe u alone, so no engine sees any of this.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.distributions.priors import Distribution, correlation
from jaxsv.domains.joint import Stationary
from jaxsv.domains.scalar import Domain, Real
from jaxsv.models.data import Data, observed_mean
from jaxsv.numerics.autoregression import predictors
from jaxsv.numerics.path_solvers import Path, affine_path
from jaxsv.numerics.recurrence import recur_in_parallel
from jaxsv.numerics.small import dot

Series = Float[Array, " T"]


class Schedule(NamedTuple):
    """Day t's known mean is drift[t] + weights[t] @ lags."""

    drift: Series
    weights: Float[Array, "T p"]
    inflation: Series  # added to the log-variance
    expected: Series  # of u
    before: Float[Array, " p"]  # the lags before the first day

    def residuals(self, y: Series, observed: Bool[Array, " T"]) -> Series:
        """u. A missing lag is replaced by its predicted mean."""
        return jnp.where(observed, y, 0) - self.known(y, observed)

    def known(self, y: Series, observed: Bool[Array, " T"]) -> Series:
        """Each day's known mean, with u at `expected` on the missing days before it."""
        return self._known(jnp.where(observed, y, self.expected), ~observed)

    def returns(self, u: Series) -> Series:
        """y, the inverse of `residuals`."""
        return u + self._known(u, jnp.ones(len(u), bool))

    def _known(self, values: Series, relative: Bool[Array, " T"]) -> Series:
        """The known means of a series whose `relative` values are given net of theirs."""
        if not len(self.before):
            return self.drift
        share = relative.astype(values.dtype)
        days = values + share * self.drift, share[:, None] * self.weights
        _, lags = recur_in_parallel(_all_lags, _push, None, self.before, days)
        return self.drift + jax.vmap(dot)(self.weights, lags)


def _push(_: None, lags: Array, day: Any) -> Array:
    return jnp.append(day[0] + dot(day[1], lags), lags[:-1])


def _all_lags(
    _: None, before: Float[Array, " p"], days: tuple[Series, Float[Array, "T p"]]
) -> Path:
    return affine_path(partial(_push, None), before, days)


class MeanEquation(Spec):
    """Which terms the known mean has.

    Args:
        constant: whether it has `const`.
        lags: the length of `ar`.
        stationary_start: predict each of the first `lags` returns from those before it alone, with
            the larger variance that this has in a stationary autoregression (Choi, 2011, 3.2.3).
            Otherwise the lags before the first day are the mean of the returns.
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
        """That of the partial autocorrelations behind `ar`."""
        return {"ar": correlation(2, 2)} if self.lags else {}

    def start(self, data: Data) -> dict[str, Any]:
        """Where a fit starts them."""
        return {"const": observed_mean(data.y) * self.constant, "ar": np.zeros(self.lags)}

    def residuals(self, params: Params, data: Data) -> Array:
        """u, where it has mean zero. It is zero on a missing day."""
        schedule = self.schedule(params, data, jnp.zeros_like(data.y))
        return jnp.where(data.observed, schedule.residuals(data.y, data.observed), 0)

    def schedule(self, params: Params, data: Data, expected: Series) -> Schedule:
        """The equation on each day, given the typical mean of u."""
        zero = jnp.zeros_like(data.y)
        drift = zero + params["const"] if self.constant else zero
        if data.x_mean is not None:
            drift += data.x_mean @ params["beta_mean"]
        if not self.lags:
            return Schedule(drift, zero[:, None][:, :0], zero, expected, zero[:0])
        ar = params["ar"]
        level = (drift + expected) / (1 - ar.sum())
        weights, inflation = zero[:, None] + ar, zero
        if self.stationary_start:
            order = jnp.clip(jnp.arange(len(zero)) - jnp.argmax(data.observed), 0, self.lags)
            weights, variances = (part[order] for part in predictors(ar))
            drift, inflation = level * (1 - weights.sum(1)) - expected, jnp.log(variances)
        return Schedule(drift, weights, inflation, expected, jnp.full(self.lags, level[0]))
