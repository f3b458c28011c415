"""An approximate filter that keeps the state normal, by matching its first two moments each day.

The update integrates the day's density over the signal on a fixed grid in the predicted law, so it
needs no derivatives and no log-concavity. It is deterministic and uses no later return.
"""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.engines.base import Band, Engine, Filtered, Likelihood, NoGuide
from jaxsv.engines.mode import no_mode, prior_signal
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.laws import Params
from jaxsv.numerics.small import cholesky, invert_lower, mul

# The half-width and number of nodes, for h and for the shock. They reach far: a crash lands there.
FINE, COARSE = ((10, 61), (7, 25)), ((7, 19), (5, 9))


def _grid(sizes: Any) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " n"]]:
    """Nodes and log weights for a standard normal."""
    axes = [np.linspace(-reach, reach, count) for reach, count in sizes]
    nodes = np.stack([axis.ravel() for axis in np.meshgrid(*axes)])
    log_weights = -0.5 * (nodes**2).sum(0)
    return nodes, log_weights - np.logaddexp.reduce(log_weights)


@partial(jax.jit, static_argnames="sizes")
def moment_filter(
    model: GaussianStateModel, params: Params, data: Data, level: Any, sizes: Any = FINE
) -> Filtered:
    """Run the filter. Its error is unknown, and reported as zero."""
    days, dynamics = days_of(model, params, data), model.dynamics(params)
    F, L, dtype = dynamics.step_matrix, dynamics.signal_matrix, data.y.dtype
    (m, r), k = dynamics.impact.shape, len(L)
    nodes, log_weights = (jnp.asarray(part, dtype) for part in _grid(sizes[:k]))
    identity = jnp.eye(k, dtype=dtype)

    def step(state: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        day, prior = inputs
        mean = jnp.pad(state[0], (0, r))  # of (a, eta)
        covariance = block_diag(state[1], jnp.eye(r, dtype=dtype))
        centre, spread = prior + mul(L, mean), mul(L, covariance, L.T)
        root = cholesky(spread + 10 * jnp.finfo(dtype).eps * (1 + jnp.trace(spread)) * identity)
        signals = centre[:, None] + mul(root, nodes)
        joint = log_weights + jax.vmap(partial(model.log_signal, params, day))(*signals)
        loglik = logsumexp(joint)
        weights = jnp.exp(joint - loglik)
        shift = nodes @ weights
        shrink = (nodes * weights) @ nodes.T - shift[:, None] * shift - identity
        gain = mul(covariance, L.T, invert_lower(root).T)
        mean, covariance = mean + mul(gain, shift), covariance + mul(gain, shrink, gain.T)
        after = prior[0] + mul(L, mean)[0], mul(L, covariance, L.T)[0, 0]
        outputs = (centre[0], spread[0, 0]), after, jnp.where(day.observed, loglik, 0)
        return (mul(F, mean), mul(F, covariance, F.T)), outputs

    first = jnp.zeros(m, dtype), mul(dynamics.first_root, dynamics.first_root.T)
    _, (before, after, logliks) = jax.lax.scan(
        step, first, (days, prior_signal(model, params, days))
    )
    bands = (Band.lognormal(mean, variance, level) for mean, variance in (before, after))
    return Filtered(next(bands), next(bands), logliks, 0 * logliks.sum())


class MomentPilot(Engine):
    """A pilot for a model that the Laplace approximation does not suit."""

    portable: ClassVar[bool] = True

    def prepare(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any) -> Any:
        return NoGuide(hint)

    def no_hint(self, model: Any, params: Params, data: Data) -> Any:
        return no_mode(model, data)

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        value = moment_filter(model, params, data, 0.5, COARSE).logliks.sum()
        return Likelihood(value, jnp.zeros_like(jax.lax.stop_gradient(value)))
