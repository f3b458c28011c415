"""The known part of the mean of N series: a constant and a vector autoregression of order p.

    y[t] = const + ar[0] @ y[t-1] + ... + ar[p-1] @ y[t-p] + u[t]

`const` has the shape (N,) and `ar` the shape (p, N, N). As for one series (`models/mean.py`), a lag
that is missing, or that falls before the first day, is replaced by its predicted mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.core.types import Params
from jaxsv.distributions.priors import Distribution, norm
from jaxsv.domains.matrix import Coefficients
from jaxsv.domains.scalar import Domain, Real
from jaxsv.models.data import Data
from jaxsv.models.mean import MeanEquation

Lags = Float[Array, "p N"]  # the most recent day first


class VectorMean(MeanEquation):
    """The terms of the known mean of `series` series."""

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

    def known(self, params: Params, lags: Lags) -> Float[Array, " N"]:
        """The known mean of one day, given its lags."""
        const = params["const"] if self.constant else jnp.zeros(self.series, lags.dtype)
        return const + jnp.einsum("kij,kj->i", params["ar"], lags) if self.lags else const

    def history(
        self, params: Params, values: Float[Array, "T N"], is_residual: Bool[Array, "T N"]
    ) -> Float[Array, "T p N"]:
        """The lags of each day. `values` holds u where `is_residual`, and y elsewhere."""
        zeros = jnp.zeros((self.lags, self.series), values.dtype)
        if not self.lags:
            return jnp.broadcast_to(zeros, (len(values), *zeros.shape))

        def step(lags: Lags, day: tuple[Array, Array]) -> tuple[Lags, Lags]:
            value, adds_mean = day
            return next_lags(lags, value + adds_mean * self.known(params, lags)), lags

        # The lags before the first day are the unconditional mean.
        polynomial = jnp.eye(self.series, dtype=values.dtype) - params["ar"].sum(0)
        level = jnp.linalg.solve(polynomial, self.known(params, zeros))
        return jax.lax.scan(step, zeros + level, (values, is_residual))[1]

    def means(self, params: Params, values: Array, is_residual: Array) -> Float[Array, "T N"]:
        """The known mean of each day. The arguments are those of `history`."""
        return jax.vmap(self.known, (None, 0))(params, self.history(params, values, is_residual))

    def residuals(self, params: Params, data: Data) -> Float[Array, "T N"]:
        y = jnp.where(data.observed, data.y, 0)
        if not self.parameters:
            return y
        return jnp.where(data.observed, y - self.means(params, y, ~data.observed), 0)


def next_lags(lags: Lags, y: Float[Array, " N"]) -> Lags:
    """The next day's lags: today's returns, and all but the oldest of today's lags."""
    return jnp.vstack([y, lags])[:-1]
