"""A Gaussian filter and smoother for a Gaussian state of any size.

Each day's predicted law N(a, P) is taken as exact. In the coordinates x that make it standard, the
filtered law is the normal q that is closest to the posterior, by the divergence of q from it. At
that q the log-posterior has a mean slope of zero and a mean curvature of minus q's precision. Both
means come from slopes at fixed points, the second by Stein's lemma, so a day costs no Hessian. The
day's likelihood is then an importance sample at the same points.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import Search
from jaxsv.engines.panel.base import Cloud, Laws, PanelEngine
from jaxsv.models.data import Data, Day
from jaxsv.models.panel.base import panel_days
from jaxsv.models.panel.gaussian_state import GaussianPanel, VectorDynamics
from jaxsv.numerics.matrices import cubature, inverse_lower, log_diagonal, lower_root

POINTS = 128
MOST_STEPS, SETTLED = 40, 0.05  # the last step, in deviations of q; its square is what is left
LONGEST = 3.0  # step, in deviations of q
WIDER = 1.15  # the spread of a density's own normals, where they are weighted


class Normal(NamedTuple):
    """A law of the state."""

    mean: Float[Array, "*T m"]
    root: Float[Array, "*T m m"]  # of the covariance


class Variational(PanelEngine):
    """The filter's own likelihood. It has no gradient, so it fits nothing."""

    name: ClassVar[str] = "variational"
    description: ClassVar[str] = "a Gaussian filter (an approximation)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = "a Gaussian filter and smoother (an approximation)"
    search: ClassVar[Search] = Search.NONE
    smooth_by_day: ClassVar[bool] = False

    def unsupported_reason(self, model: Any) -> str | None:
        return None if isinstance(model, GaussianPanel) else "its state is not Gaussian"

    def laws(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, kind: str) -> Laws:
        dynamics = model.dynamics(params)

        def step(predicted: Normal, day: Day) -> tuple[Normal, Any]:
            filtered, loglik = jax.lax.cond(
                day.observed.any(),
                lambda: _revise(model, params, dynamics, predicted, day),
                lambda: (predicted, jnp.zeros_like(day.shift)),
            )
            kept = predicted if kind == "predicted" else filtered
            return _ahead(dynamics, filtered), (kept, loglik)

        first = Normal(jnp.zeros_like(dynamics.impact[0]), dynamics.first_root)
        last, (daily, logliks) = jax.lax.scan(step, first, panel_days(model, params, data))
        if kind == "smoothed":
            daily = _smoothed(dynamics, daily, last)
        return Laws(daily, logliks, jnp.zeros((), logliks.dtype))

    def cloud(self, model: Any, params: Params, law: Normal, key: PRNGKeyArray) -> Cloud:
        z = jnp.asarray(cubature(model.state_size, 2 * POINTS), law.mean.dtype)
        return Cloud.even(law.mean + (law.root @ z).T)


def _ahead(dynamics: VectorDynamics, law: Normal) -> Normal:
    moved = jnp.hstack([dynamics.transition @ law.root, dynamics.impact])
    return Normal(dynamics.transition @ law.mean, lower_root(moved @ moved.T))


def _revise(
    model: GaussianPanel, params: Params, dynamics: VectorDynamics, prior: Normal, day: Day
) -> tuple[Normal, Scalar]:
    """q is N(centre, root @ root.T) in x."""
    m, dtype = len(prior.mean), prior.mean.dtype
    points = jnp.asarray(cubature(m + model.nuisances, POINTS), dtype)
    (z, noise), unit = jnp.split(points, [m]), jnp.eye(m, dtype=dtype)
    level, loading = dynamics.level + dynamics.loading @ prior.mean, dynamics.loading @ prior.root

    def densities(h: Float[Array, "k J"], noise: Array) -> Float[Array, " J"]:
        return jax.vmap(lambda h, noise: model.log_signal(params, day, h, noise), 1)(h, noise)

    def signals(centre: Array, root: Array) -> Float[Array, "k J"]:
        return (level + loading @ centre)[:, None] + (loading @ root) @ z

    def improve(state: Any) -> Any:
        centre, root, _, count = state
        slopes = jax.grad(lambda h: densities(h, noise).sum())(signals(centre, root))
        back = (loading @ root).T  # to the coordinates that make q standard
        slope = back @ slopes.mean(1) - root.T @ centre
        bend = back @ (slopes @ z.T) / z.shape[1]
        excess = root.T @ root - (bend + bend.T) / 2 - unit
        # The square keeps the new precision positive definite (Lin, Schmidt and Khan, 2020).
        turn = inverse_lower(lower_root(unit + excess + excess @ excess / 2)).T
        move = turn.T @ slope
        move *= jnp.minimum(1, LONGEST / jnp.abs(move).max())
        change = jnp.maximum(jnp.abs(move).max(), jnp.abs(excess).max())
        return centre + root @ turn @ move, root @ turn, change, count + 1

    start = jnp.zeros(m, dtype), unit, jnp.ones((), dtype), 0
    centre, root, change, _ = jax.lax.while_loop(
        lambda state: (state[2] > SETTLED) & (state[3] < MOST_STEPS), improve, start
    )
    x = centre[:, None] + root @ z
    logs = densities(signals(centre, root), WIDER * noise) + (z**2 - x**2).sum(0) / 2
    logs += ((1 - WIDER**2) * noise**2 / 2 + math.log(WIDER)).sum(0)
    loglik = jax.nn.logsumexp(logs, b=1 / len(logs)) + log_diagonal(root)
    return Normal(prior.mean + prior.root @ centre, prior.root @ root), loglik + 0 * change


def _smoothed(dynamics: VectorDynamics, filtered: Normal, last: Normal) -> Normal:
    """Rauch, Tung and Striebel's backward pass, in a form that keeps every covariance valid."""
    transition = dynamics.transition

    def step(later: Normal, law: Normal) -> tuple[Normal, Normal]:
        ahead = _ahead(dynamics, law)
        gain = cho_solve((ahead.root, True), transition @ law.root @ law.root.T).T
        parts = law.root - gain @ transition @ law.root, gain @ dynamics.impact, gain @ later.root
        covariance = sum(part @ part.T for part in parts)
        floor = jnp.finfo(gain.dtype).eps * jnp.diag(jnp.diag(ahead.root) ** 2)  # a[0] may be known
        found = Normal(law.mean + gain @ (later.mean - ahead.mean), lower_root(covariance + floor))
        return found, found

    return jax.lax.scan(step, last, filtered, reverse=True)[1]
