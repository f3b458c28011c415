"""The Laplace log-likelihood, with a derivative rule that differentiates no scan.

The value is log Z = log E prod g[t], with the sites g[t] expanded about the mode. By Fisher's
identity its derivative is the posterior mean of the derivative of the integrand's log. That leaves
the mode's own movement, which changes the sites' curvatures. Its effect is u @ d(mode), with
u = d log Z / d(mode), and since the mode is the derivative of log Z in the sites' slopes, it equals
the response of the first part to adding u to those slopes. So one more Gaussian solve suffices,
whatever the number of parameters. The model's own derivatives come from autodiff.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Sites, condition, joint_covariances, means
from jaxsv.engines.mode import Signal, approximate, differentiable, expand, prior_signal
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.small import mul, total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def laplace_loglik(
    model: GaussianStateModel, params: Params, data: Data, mode: Signal
) -> Float[Array, ""]:
    """The approximation, given the mode at these parameters."""
    return approximate(model, params, days_of(model, params, data), mode).log_normaliser


@laplace_loglik.defjvp
def _(model: GaussianStateModel, primals: Any, tangents: Any) -> tuple[Array, Array]:
    params, data, _ = primals
    mode = differentiable(model, *primals)  # for second derivatives

    def parts(params: Params, data: Data, signal: Signal) -> Any:
        days = days_of(model, params, data)
        sites = expand(model, params, days, signal)
        return sites, prior_signal(model, params, days), model.dynamics(params)

    (sites, level, dynamics), change = jax.jvp(
        partial(parts, signal=mode), primals[:2], tangents[:2]
    )
    F, L, S = dynamics.step_matrix, dynamics.signal_matrix, dynamics.first_root
    here = condition(dynamics, level, sites)
    spread = joint_covariances(here)
    curvature = jax.vmap(lambda v: -0.5 * mul(L, v, L.T))(spread)  # d log Z / d precision
    u = jax.grad(lambda s: jnp.sum(curvature * parts(params, data, s)[0].precision))(mode)
    there = condition(dynamics, level, sites._replace(slope=sites.slope + u))
    path, moved = means(here), means(there)
    shift = moved.signal - path.signal

    # A matrix M maps v to the argument of a quadratic with gradient g and precision P. The
    # derivative in M is E[g v'] = g v' - P M cov(v), and its response adds dg v' + g dv'.
    def in_matrix(
        M: Array, P: Array, g: Array, dg: Array, v: Array, dv: Array, cov: Array
    ) -> Array:
        return (g + dg)[:, None] * v + g[:, None] * dv - mul(P, M, cov)

    def in_state_map(
        M: Array, P: Array, q: Array, moved_q: Array, v: Array, dv: Array, cov: Array
    ) -> Array:
        return in_matrix(M, P, q - mul(P, M, v), moved_q - q - mul(P, M, dv), v, dv, cov)

    daily = path.joint, moved.joint - path.joint, spread
    pull = u - jax.vmap(mul)(sites.precision, shift)
    in_F = total(jax.vmap(partial(in_state_map, F))(*here.later, there.later[1], *daily))
    in_L = total(jax.vmap(partial(in_matrix, L))(sites.precision, sites.slope, pull, *daily))
    first = here.first_offset, there.first_offset - here.first_offset
    in_S = in_state_map(
        S, *here.whole, there.whole[1], *first, mul(here.first_root, here.first_root.T)
    )

    d_sites: Sites = change[0]
    each_day = (
        d_sites.value
        + jnp.sum(shift * d_sites.slope + (sites.slope + pull) * change[1], axis=1)
        + jnp.sum(curvature * d_sites.precision, axis=(1, 2))
    )
    maps = (
        (in_F, change[2].step_matrix),
        (in_L, change[2].signal_matrix),
        (in_S, change[2].first_root),
    )
    return here.log_normaliser, each_day.sum() + sum(jnp.sum(g * d) for g, d in maps)
