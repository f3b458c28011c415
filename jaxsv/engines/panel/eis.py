"""Efficient importance sampling of a panel's log-variances.

    p(y) = E_prior[prod g[t]] * E_importance[prod p(y[t] | h[t]) / g[t]]

h[t] holds the k log-variances of day t, and the log of its site g[t] is a quadratic in them.

It is `engines.eis` for a signal of any length. A regression on a quadratic in k variables would
need about k^2 points, so each site takes the mean slope and curvature of its day's log-density
under the importance density instead, which is the same in expectation.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend import lapack
from jaxsv.backend.control import select
from jaxsv.backend.programs import heavy, program
from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Posterior, Sites, condition, covariances, means, recentre
from jaxsv.engines.importance import StretchSampler, draw
from jaxsv.engines.panel.variational import Variational
from jaxsv.engines.results import Likelihood
from jaxsv.models.data import Data, Day
from jaxsv.models.panel.base import panel_days
from jaxsv.models.panel.gaussian_state import GaussianPanel
from jaxsv.numerics.matrices import cubature, inverse_lower, lower_root, product, summed

LARGEST = 16  # log-variances
POINTS = 32
JITTER = 1e-4  # on the variance of each, which common factors would leave singular
MOST_ROUNDS, SETTLED, REACH = 60, 0.01, 0.7


class Setup(NamedTuple):
    """`warm_start` has no negative precisions, so its Gaussian is proper for any parameters."""

    warm_start: Sites
    key: PRNGKeyArray
    sites: Sites


class PanelEIS(StretchSampler, Variational):
    """The likelihood by importance sampling, and the states by the Gaussian filter."""

    name: ClassVar[str] = "eis"
    description: ClassVar[str] = "efficient importance sampling (simulated)"
    predicts: ClassVar[bool] = False

    def unsupported_reason(self, model: Any) -> str | None:
        if reason := super().unsupported_reason(model):
            return reason
        if model.nuisances:
            return "its returns have no density in closed form, even given their variances"
        if model.signal_size > LARGEST:
            return f"it has {model.signal_size} log-variances, and the limit is {LARGEST}"
        return None

    def cold_start(self, model: Any, params: Params, data: Data) -> Sites:
        return _vague(model, params, data)

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Setup:
        concave, sites = _rounds(model, params, data, warm_start)
        return Setup(concave, key, sites)

    def evaluate(self, model: Any, params: Params, data: Data, setup: Setup) -> Likelihood:
        posterior, days = conditioned(model, params, setup.sites), panel_days(model, params, data)
        mean, size = means(posterior).signal, self.stretch or len(data.y)

        def weigh(key: PRNGKeyArray, pairs: int) -> Float[Array, "stretches S"]:
            spread = jnp.stack(draw(posterior, key, pairs), axis=1)
            h = mean[..., None] + jnp.concatenate([spread, -spread], axis=2)
            one_day = jax.vmap(partial(excess, model, params), (None, None, 1))
            logs = jax.vmap(one_day)(days, setup.sites, h)
            logs = jnp.pad(logs, ((0, -len(logs) % size), (0, 0))).reshape(-1, size, 2 * pairs)
            return jnp.ones(size, logs.dtype) @ logs

        result = self.average(weigh, jax.random.fold_in(setup.key, 0))
        return result._replace(value=posterior.log_normaliser + result.value)


def conditioned(model: GaussianPanel, params: Params, sites: Sites) -> Posterior:
    """The prior times the sites."""
    dynamics: Any = model.dynamics(params)
    return condition(dynamics, jnp.broadcast_to(dynamics.level, sites.centre.shape), sites)


def excess(model: GaussianPanel, params: Params, day: Day, site: Sites, h: Array) -> Array:
    """log p(y[t] | h) less the day's site."""
    away = h - site.centre
    quadratic = summed(away * (site.slope - product(site.precision, away) / 2))
    return model.log_signal(params, day, h) - site.value - quadratic


@program
def _vague(model: GaussianPanel, params: Params, data: Data) -> Sites:
    """Each day holds h at its level, as firmly as a normal return would."""
    level = jax.lax.stop_gradient(model.dynamics(params).level)
    ones = data.observed.any(1).astype(level.dtype)
    centre = jnp.broadcast_to(level, (len(ones), len(level)))
    precision = ones[:, None, None] * jnp.eye(len(level), dtype=level.dtype) / 2
    return Sites(centre, 0 * ones, 0 * centre, precision)


@program
@heavy
def _rounds(
    model: GaussianPanel, params: Params, data: Data, warm_start: Sites
) -> tuple[Sites, Sites]:
    """The settled sites without their negative precisions, and with them if they can be kept."""
    params, data, warm_start = jax.lax.stop_gradient((params, data, warm_start))
    days, (k, dtype) = (
        panel_days(model, params, data),
        (warm_start.centre.shape[1], warm_start.centre.dtype),
    )
    z = jnp.asarray(cubature(k, POINTS), dtype)

    def site(day: Day, centre: Array, covariance: Array) -> tuple[Sites, Sites]:
        root = lower_root(covariance + JITTER * jnp.eye(k, dtype=dtype))
        density = jax.value_and_grad(partial(model.log_signal, params, day))
        values, slopes = jax.vmap(density, 1, (0, 1))(centre[:, None] + product(root, z))
        bend = product(slopes @ z.T / z.shape[1], inverse_lower(root))
        whole = Sites(centre, values.mean(), slopes.mean(1), -(bend + bend.T) / 2)
        strengths, axes = lapack.eigh(whole.precision)
        return whole._replace(precision=product(axes * jnp.maximum(strengths, 0), axes.T)), whole

    def improve(state: Any) -> Any:
        """The round after the last one only tries whether the whole sites are proper."""
        concave, whole, change, count, _ = state
        last = (change < SETTLED) | (count >= MOST_ROUNDS)
        posterior = conditioned(model, params, select(last, whole, concave))
        centre = means(posterior).signal
        target, fresh = jax.vmap(site)(days, centre, covariances(posterior))
        old = jax.vmap(recentre)(concave, centre)
        damped = jax.tree.map(lambda a, b: a + REACH * (b - a), old, target)
        change = jnp.where(count > 0, jnp.abs(centre - concave.centre).max(), 1)
        final = select(jnp.isfinite(posterior.log_normaliser), fresh, concave)
        return select(last, concave, damped), select(last, final, fresh), change, count + 1, last

    warm_start = select(
        jnp.isfinite(warm_start.slope).all(), warm_start, _vague(model, params, data)
    )
    start = warm_start, warm_start, jnp.ones((), dtype), 0, False
    return jax.lax.while_loop(lambda state: ~state[4], improve, start)[:2]
