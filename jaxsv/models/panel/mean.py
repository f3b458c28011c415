"""The known part of the mean of N series: a constant and a vector autoregression.

y[t] = const + ar[0] @ y[t-1] + ... + ar[p-1] @ y[t-p] + u[t]
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.core.types import Params
from jaxsv.distributions.priors import Distribution, norm
from jaxsv.domains.matrix import Coefficients
from jaxsv.domains.scalar import Domain, Real
from jaxsv.models.data import Data
from jaxsv.models.mean import MeanEquation

Lags = Float[Array, "p N"]  # the nearest first


class VectorMean(MeanEquation):
    """A lag that is missing, or before the first day, is replaced by its predicted mean."""

    series: int = 1

    @property
    def parameters(self) -> dict[str, Domain]:
        n = self.series
        domains: dict[str, Domain] = {"const": Real(shape=(n,), units=1)} if self.constant else {}
        if self.lags:
            domains["ar"] = Coefficients(shape=(self.lags, n, n), power=1)
        return domains

    @property
    def default_priors(self) -> dict[str, Distribution]:
        return {"ar": norm(scale=0.5)} if self.lags else {}

    def start(self, data: Data) -> dict[str, Any]:
        return {"const": jnp.nanmean(data.y, axis=0) * self.constant}

    def known(self, params: Params, lags: Lags) -> Float[Array, " N"]:
        """A day's mean."""
        const = params["const"] if self.constant else jnp.zeros(self.series, lags.dtype)
        return const + jnp.einsum("kij,kj->i", params["ar"], lags) if self.lags else const

    def history(
        self, params: Params, values: Float[Array, "T N"], relative: Bool[Array, "T N"]
    ) -> Float[Array, "T p N"]:
        """Each day's lags, in a series whose `relative` values are given net of their means."""
        none = jnp.zeros((self.lags, self.series), values.dtype)
        if not self.lags:
            return jnp.broadcast_to(none, (len(values), *none.shape))

        def step(lags: Lags, day: Any) -> tuple[Lags, Lags]:
            return pushed(lags, day[0] + day[1] * self.known(params, lags)), lags

        pull = jnp.eye(self.series, dtype=values.dtype) - params["ar"].sum(0)
        level = jnp.linalg.solve(pull, self.known(params, none))
        return jax.lax.scan(step, none + level, (values, relative))[1]

    def means(self, params: Params, values: Array, relative: Array) -> Float[Array, "T N"]:
        """Each day's mean, with the arguments of `history`."""
        return jax.vmap(self.known, (None, 0))(params, self.history(params, values, relative))

    def residuals(self, params: Params, data: Data) -> Float[Array, "T N"]:
        y = jnp.where(data.observed, data.y, 0)
        if not self.parameters:
            return y
        return jnp.where(data.observed, y - self.means(params, y, ~data.observed), 0)


def pushed(lags: Lags, y: Float[Array, " N"]) -> Lags:
    """The next day's lags."""
    return jnp.vstack([y, lags])[:-1]
