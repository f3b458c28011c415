"""The t scales and the jumps that leave each series' own error normal.

Each parameter moves with its own latent variables integrated out, and those are then drawn anew.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.types import Params, Scalar
from jaxsv.mcmc.factor.random_walk import Draws, Walk, coordinates
from jaxsv.mcmc.gibbs.noise import normals, uniforms
from jaxsv.mcmc.target import Position, Target
from jaxsv.numerics.chi_square import chi_square
from jaxsv.numerics.special import fast_exp, fast_log, log_add

Columns = Float[Array, "T N"]
JUMPS = "jump_prob", "jump_mean", "jump_sd"


class Tails(NamedTuple):
    """Each is a plain number in a model without it."""

    precisions: Any  # what a t multiplies the error's precision by
    jumps: Any


def move_tails(
    target: Target,
    position: Position,
    steps: dict[str, Array],
    tails: Tails,
    errors: Columns,
    precisions: Columns,
    rate: Scalar,
    key: PRNGKeyArray,
) -> tuple[Position, dict[str, Array], Tails]:
    """`errors` hold any jumps, and `precisions` are exp(-h)."""
    model: Any = target.model
    seen, n, keys = target.data.observed, model.series, jax.random.split(key, 5)
    steps = dict(steps)

    def by_series(terms: Columns) -> Array:
        return jnp.ones(len(terms), terms.dtype) @ jnp.where(seen, terms, 0)

    def noise(law: Any, key: PRNGKeyArray) -> Columns:
        return law(key, errors.ravel()).reshape(errors.shape)

    if model.errors == "t":
        squares = (errors - tails.jumps) ** 2 * precisions

        def t_density(params: Params, _: None) -> tuple[Array, None]:
            nu = params["nu"]
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu - 2) / 2
            return by_series(constant - (nu + 1) / 2 * fast_log(1 + squares / (nu - 2))), None

        walk = Walk.over(target, [coordinates(target, "nu", n)])
        draws = Draws.of(keys[0], 3, steps["nu"])
        position, steps["nu"], _ = walk.run(t_density, position, steps["nu"], draws, rate)
        nu = target.params(position)["nu"]
        drawn = chi_square(nu + 1, noise(normals, keys[1]))
        tails = tails._replace(precisions=drawn / (nu - 2 + squares))
    if model.jumps:
        variances = 1 / (precisions * tails.precisions)
        calm = -(fast_log(variances) + errors**2 / variances) / 2

        def odds(params: Params) -> tuple[Columns, Columns]:
            chance, mean, deviation = (params[name] for name in JUMPS)
            wide = variances + deviation**2
            jumped = jnp.log(chance) - (fast_log(wide) + (errors - mean) ** 2 / wide) / 2
            return jumped, log_add(jumped, jnp.log1p(-chance) + calm)

        def jump_density(params: Params, _: None) -> tuple[Array, None]:
            return by_series(odds(params)[1]), None

        walk = Walk.over(target, [coordinates(target, name, n) for name in JUMPS])
        draws = Draws.of(keys[2], 3, steps["jumps"])
        position, steps["jumps"], _ = walk.run(jump_density, position, steps["jumps"], draws, rate)
        params = target.params(position)
        jumped, either = odds(params)
        share = params["jump_sd"] ** 2 / (variances + params["jump_sd"] ** 2)
        sizes = params["jump_mean"] + share * (errors - params["jump_mean"])
        sizes += jnp.sqrt(share * variances) * noise(normals, keys[3])
        happened = seen & (noise(uniforms, keys[4]) < fast_exp(jumped - either))
        tails = tails._replace(jumps=jnp.where(happened, sizes, 0))
    return position, steps, tails
