"""Monte Carlo likelihood on the log squares (Sandmann and Koopman, 1998; Asai, 2008).

With z = log e^2 less its mode, and g the Gaussian model whose z[t] is N(0, H[t]),

    p(x) = g(x) * E_g[prod p(z[t]) / N(z[t]; 0, H[t]) | x],

and the expectation is an average over antithetic draws of a simulation smoother. With leverage, g
conditions on the signs and the weights correct only the law of z, not that of the shocks given z.
The result is then a quasi-likelihood, however many draws there are.
"""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.engines.base import Engine
from jaxsv.engines.importance import Sampler, normals
from jaxsv.engines.laplace import Laplace
from jaxsv.engines.log_squares.linear import (
    LogSquaresEngine,
    Setup,
    Shocks,
    error_deviations,
    log_variances,
    run_filter,
    smoothed_errors,
)
from jaxsv.engines.log_squares.matching import stand_in
from jaxsv.engines.log_squares.transform import Series, Squares, log_density, squares_of
from jaxsv.engines.moment_filter import moment_filter
from jaxsv.engines.results import Band, Filtered, Likelihood, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import outline
from jaxsv.numerics.small import dot, mul
from jaxsv.numerics.special import log_normal


class LogSquaresMCL(Sampler, LogSquaresEngine):
    """Importance sampling on the log squares.

    Args:
        offset: as for "qml". Anything but 0 changes the data, and so gives a quasi-likelihood.
    """

    name: ClassVar[str] = "mcl_log_squares"
    description: ClassVar[str] = "Monte Carlo likelihood on the log squares (simulated)"
    filter_description: ClassVar[str] = "a moment-matching filter (an approximation)"
    smoother_description: ClassVar[str] = "the importance density (an approximation)"

    def __post_init__(self) -> None:
        Sampler.__post_init__(self)
        LogSquaresEngine.__post_init__(self)

    def describe(self, model: Any) -> str:
        if not self.is_quasi(model):
            return self.description
        signs = ", given the signs" * (outline(model).signal > 1)
        offset = f", with Fuller's offset {self.offset:g}" if self.offset else ""
        return f"Monte Carlo quasi-likelihood of the log squares{signs}{offset} (simulated)"

    def is_quasi(self, model: Any) -> bool:
        return self.offset > 0 or outline(model).signal > 1

    def unsupported_reason(self, model: Any) -> str | None:
        if reason := super().unsupported_reason(model):
            return reason
        if outline(model).same_day:
            return "Asai's extension ties a return to the next day's volatility, not the same day's"
        return None

    def pilot(self, model: Any) -> Engine:
        return Laplace()

    def evaluate(self, model: Any, params: Params, data: Data, setup: Setup) -> Likelihood:
        dynamics, squares, mode, shocks = self._stand_in(model, params, data)
        run = run_filter(dynamics, squares, mode, 1, shocks)
        mean = smoothed_errors(run)[:, None]
        density = jnp.vectorize(partial(log_density, model.return_law.errors, params))

        def weigh(key: PRNGKeyArray, pairs: int) -> Float[Array, "1 2*pairs"]:
            spread = error_deviations(run, normals(key, (len(mean), pairs), mean.dtype))
            z = mean + jnp.concatenate([spread, -spread], axis=1)
            ratios = density(mode + z) - log_normal(z, 0, shocks.variance[:, None])
            return jnp.where(squares.observed[:, None], ratios, 0).sum(0, keepdims=True)

        result = self.average(weigh, setup.key)
        return result._replace(value=result.value + (run.logliks + squares.jacobians).sum())

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        """The stand-in's own filter would not do: each H[t] depends on later returns."""
        filtered = moment_filter(model, params, data, level)
        if not self.is_quasi(model):
            return filtered
        dynamics, squares, mode, shocks = self._stand_in(model, params, data)
        density = partial(log_density, model.return_law.errors, params)
        logliks = _daily_terms(density, dynamics, squares, mode, shocks) + squares.jacobians
        return filtered._replace(logliks=logliks, error=0 * jnp.abs(logliks.sum()))

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        dynamics, squares, mode, shocks = self._stand_in(model, params, data)
        band = Band.lognormal(*log_variances(dynamics, squares, mode, 1, shocks).smoothed, level)
        return Smoothed(band, 0 * band.mean.sum())

    def _stand_in(
        self, model: Any, params: Params, data: Data
    ) -> tuple[Dynamics, Squares, Array, Shocks]:
        dynamics, squares = model.dynamics(params), squares_of(model, params, data, self.offset)
        return dynamics, squares, *stand_in(model.return_law.errors, params, dynamics, squares)


def _daily_terms(
    density: Any, dynamics: Dynamics, squares: Squares, mode: Array, shocks: Shocks
) -> Series:
    """Each day's share of the quasi-likelihood of x, whose scores make the sandwich.

    The weights aim at a model in which z has its true law, and the shocks given z that of the
    stand-in. This filters that model, keeping the state normal by matching two moments each day.
    """
    T, R, Z, root = dynamics.transition, dynamics.impact, dynamics.loading, dynamics.first_root
    grid = np.linspace(-10, 10, 81).astype(squares.x.dtype)
    prior = -(grid**2) / 2 - np.logaddexp.reduce(-(grid**2) / 2)

    def step(state: tuple[Array, Array], inputs: Any) -> tuple[Any, Array]:
        (a, P), (x, observed, day) = state, inputs
        deviation = jnp.sqrt(dot(Z, mul(P, Z)) + jnp.finfo(P.dtype).eps)
        zeta = jnp.where(observed, x - dot(Z, a) - deviation * grid, 0)
        joint = prior + jnp.where(observed, jax.vmap(density)(zeta), 0)
        loglik = logsumexp(joint)
        weights, gain = jnp.exp(joint - loglik), mul(P, Z) / deviation
        shift = weights @ grid
        a, P = a + gain * shift, P + gain * gain[:, None] * (weights @ (grid - shift) ** 2 - 1)
        lean = day.cross / day.variance  # of the shocks on z = x - Z a - mode
        moved, left = T - mul(R, lean)[:, None] * Z, day.covariance - lean * day.cross[:, None]
        a = mul(moved, a) + mul(R, day.mean + lean * (x - mode))
        return (a, mul(moved, P, moved.T) + mul(R, left, R.T)), jnp.where(observed, loglik, 0)

    days = squares.x - dynamics.level - squares.shift, squares.observed, shocks
    return jax.lax.scan(step, (jnp.zeros_like(Z), mul(root, root.T)), days)[1]
