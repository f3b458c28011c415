"""An approximate filter that keeps the state normal, by matching its first two moments each day.

    p(a[t], eta[t] | returns up to t)  ~  N(a[t], eta[t] | earlier returns) p(y[t] | signal[t])

The normal with the mean and covariance of the left side then takes the linear step to a[t+1].

The update integrates the day's density over the signal on a grid in the predicted law, and again on
a closer one if that does not resolve it. So it needs no derivatives and no log-concavity. It is
deterministic and uses no later return.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxsv.core.types import Params
from jaxsv.engines.mode import prior_signal
from jaxsv.engines.prepared import PreparedLikelihood
from jaxsv.engines.results import Band, Filtered, Likelihood
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.small import cholesky, diagonal, invert_lower, mul
from jaxsv.numerics.special import log_normal


class Rule(NamedTuple):
    """The half-width and number of nodes, for h and for the shock, and the most grids in a day."""

    axes: tuple[tuple[int, int], ...]
    passes: int


FINE = Rule(((10, 61), (7, 25)), 8)
COARSE = Rule(((7, 19), (5, 9)), 1)  # one pass is smooth, and has a derivative


def _update(log_density: Any, k: int, rule: Rule, dtype: Any) -> tuple[Array, Array, Array]:
    """The log of E density(x) for a standard normal x, and the mean and covariance given it."""
    axes = [np.linspace(-reach, reach, count, dtype=dtype) for reach, count in rule.axes[:k]]
    nodes: Any = np.stack([axis.ravel() for axis in np.meshgrid(*axes)])
    cells = np.array([axis[1] - axis[0] for axis in axes])

    def integrate(centre: Array, root: Array) -> tuple[Any, ...]:
        x = centre[:, None] + mul(root, nodes)
        joint = log_normal(x).sum(0) + log_density(x)
        total = logsumexp(joint)
        weights = jnp.exp(joint - total)
        shift = nodes @ weights
        spread = (nodes * weights) @ nodes.T - shift[:, None] * shift
        loglik = total + jnp.log(diagonal(root) * cells).sum()
        resolved = (diagonal(cholesky(spread)) > 0.8 * cells).all() & (jnp.abs(shift) < 3).all()
        closer = 1.2 * mul(root, cholesky(spread + np.diag(cells**2 / 4)))
        return loglik, centre + mul(root, shift), mul(root, spread, root.T), closer, resolved

    found = integrate(jnp.zeros(k, dtype), jnp.eye(k, dtype=dtype))
    if rule.passes > 1:
        found, _ = jax.lax.while_loop(
            lambda state: ~state[0][4] & (state[1] < rule.passes),
            lambda state: (integrate(state[0][1], state[0][3]), state[1] + 1),
            (found, 1),
        )
    return found[0], found[1], found[2]


@partial(jax.jit, static_argnames="rule")
def moment_filter(
    model: GaussianStateModel, params: Params, data: Data, level: Any, rule: Rule = FINE
) -> Filtered:
    """Run the filter. Its error is unknown, and reported as zero."""
    days, dynamics = days_of(model, params, data), model.dynamics(params)
    F, L, dtype = dynamics.step_matrix, dynamics.signal_matrix, data.y.dtype
    (m, r), k = dynamics.impact.shape, len(L)
    identity = jnp.eye(k, dtype=dtype)

    def step(state: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        day, prior = inputs
        mean = jnp.pad(state[0], (0, r))  # of (a, eta)
        covariance = block_diag(state[1], jnp.eye(r, dtype=dtype))
        centre, spread = prior + mul(L, mean), mul(L, covariance, L.T)
        root = cholesky(spread + 10 * jnp.finfo(dtype).eps * (1 + jnp.trace(spread)) * identity)
        density = jax.vmap(partial(model.log_signal, params, day))
        loglik, shift, left = _update(
            lambda x: density(*(centre[:, None] + mul(root, x))), k, rule, dtype
        )
        shrink = left - identity
        gain = mul(covariance, L.T, invert_lower(root).T)
        mean, covariance = mean + mul(gain, shift), covariance + mul(gain, shrink, gain.T)
        after = prior[0] + mul(L, mean)[0], mul(L, covariance, L.T)[0, 0]
        outputs = (centre[0], spread[0, 0]), after, jnp.where(day.observed, loglik, 0)
        return (mul(F, mean), mul(F, covariance, F.T)), outputs

    first = jnp.zeros(m, dtype), mul(dynamics.first_root, dynamics.first_root.T)
    _, (before, after, logliks) = jax.lax.scan(
        step, first, (days, prior_signal(model, params, days))
    )
    predicted, filtered = (Band.lognormal(h, spread, level) for h, spread in (before, after))
    return Filtered(predicted, filtered, logliks, 0 * logliks.sum())


class MomentPilot(PreparedLikelihood):
    """A pilot for a model that the Laplace approximation does not suit."""

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        value = moment_filter(model, params, data, 0.5, COARSE).logliks.sum()
        return Likelihood(value, jnp.zeros_like(jax.lax.stop_gradient(value)))
