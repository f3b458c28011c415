"""The t scales and the jumps of a factor model, given which each series' own error is normal.

The error of a series is exp(h / 2) z / sqrt(precision) + jump, with z standard normal. For t errors
the precision is chi2(nu) / (nu - 2). A jump is N(jump_mean, jump_sd^2) with probability jump_prob,
and otherwise 0.

nu is updated with the precisions integrated out, and they are then drawn from their full
conditional. The parameters of the jumps, and the jumps, follow in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.mcmc.factor.loadings import Columns
from jaxsv.mcmc.factor.random_walk import Chain, groups_of
from jaxsv.mcmc.variates import normals, uniforms
from jaxsv.numerics.chi_square import chi_square
from jaxsv.numerics.special import fast_exp, fast_log, log_add

JUMP_PARAMETERS = "jump_prob", "jump_mean", "jump_sd"
STEPS = 2  # of each random walk


class Tails(NamedTuple):
    """The latent variables, of shape (T, N). In a model without them they are the scalars 1, 0."""

    precisions: Array
    jumps: Array


def move_tails(
    chain: Chain, tails: Tails, errors: Columns, precisions: Columns, key: PRNGKeyArray
) -> tuple[Chain, Tails]:
    """Update whichever the model has. `errors` include any jumps, and `precisions` are exp(-h)."""
    model, keys = chain.model, jax.random.split(key, 5)
    if model.errors == "t":
        chain, drawn = _move_t(chain, (errors - tails.jumps) ** 2 * precisions, keys[:2])
        tails = tails._replace(precisions=drawn)
    if model.jumps:
        chain, drawn = _move_jumps(chain, errors, 1 / (precisions * tails.precisions), keys[2:])
        tails = tails._replace(jumps=drawn)
    return chain, tails


def _move_t(chain: Chain, squares: Columns, keys: PRNGKeyArray) -> tuple[Chain, Columns]:
    """Update nu and draw the precisions, given the squared standardised errors."""

    def log_likelihood(params: Params) -> Array:
        nu = params["nu"]
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu - 2) / 2
        return _by_series(chain, constant - (nu + 1) / 2 * fast_log(1 + squares / (nu - 2)))

    groups = groups_of(chain.target, ["nu"], squares.shape[1])
    chain = chain.random_walk("nu", groups, log_likelihood, STEPS, keys[0])
    nu = chain.params["nu"]
    return chain, chi_square(nu + 1, normals(keys[1], squares)) / (nu - 2 + squares)


def _move_jumps(
    chain: Chain, errors: Columns, variances: Columns, keys: PRNGKeyArray
) -> tuple[Chain, Columns]:
    """Update the parameters of the jumps and draw the jumps, given the variances without them."""
    no_jump = -(fast_log(variances) + errors**2 / variances) / 2

    def log_densities(params: Params) -> tuple[Columns, Columns]:
        """Return log p(error, a jump) and log p(error), up to the same constant."""
        probability, mean, sd = (params[name] for name in JUMP_PARAMETERS)
        total = variances + sd**2
        jump = jnp.log(probability) - (fast_log(total) + (errors - mean) ** 2 / total) / 2
        return jump, log_add(jump, jnp.log1p(-probability) + no_jump)

    def log_likelihood(params: Params) -> Array:
        return _by_series(chain, log_densities(params)[1])

    groups = groups_of(chain.target, JUMP_PARAMETERS, errors.shape[1])
    chain = chain.random_walk("jumps", groups, log_likelihood, STEPS, keys[0])
    params = chain.params
    jump, either = log_densities(params)
    share = params["jump_sd"] ** 2 / (variances + params["jump_sd"] ** 2)
    sizes = params["jump_mean"] + share * (errors - params["jump_mean"])
    sizes += jnp.sqrt(share * variances) * normals(keys[1], errors)
    jumped = chain.target.data.observed & (uniforms(keys[2], errors) < fast_exp(jump - either))
    return chain, jnp.where(jumped, sizes, 0)


def _by_series(chain: Chain, terms: Columns) -> Float[Array, " N"]:
    """Sum over the observed days."""
    return jnp.ones(len(terms), terms.dtype) @ jnp.where(chain.target.data.observed, terms, 0)
