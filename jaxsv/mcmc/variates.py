"""Random numbers for every day at once, and rejection sampling over them.

They are drawn in single precision, several times faster. Element t does not depend on the length of
its array, so padding changes no draw.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.backend.threefry import quickly
from jaxsv.numerics.special import fast_log

FEW = 100  # up to here the fused generator, which gives the same bits, does not repay its compiling

Values = Float[Array, " n"]


def _draw(law: Callable[..., Array], key: PRNGKeyArray, like: Values) -> Values:
    def draw(key: PRNGKeyArray) -> Values:
        return law(key, like.shape, jnp.float32).astype(like.dtype)

    return stored(quickly(draw, key) if len(like) > FEW else draw(key), jax.random.key_data(key))


def normals(key: PRNGKeyArray, like: Values) -> Values:
    """Standard normals."""
    return _draw(jax.random.normal, key, like)


def uniforms(key: PRNGKeyArray, like: Values) -> Values:
    """Uniforms that are neither 0 nor 1."""
    return _draw(jax.random.uniform, key, like) + 2.0**-24


def accepts(key: PRNGKeyArray, log_ratio: Values) -> Bool[Array, " n"]:
    """True with the probability min(1, exp(log_ratio)), and never for NaN."""
    return fast_log(uniforms(key, log_ratio)) < log_ratio


def gamma_trial(shape: Any, z: Values) -> tuple[Values, Values]:
    """The log of a candidate for Gamma(shape) / shape, and the log-probability of keeping it.

    Marsaglia and Tsang's cube of a normal z, for shape >= 1. At least 95% are kept.
    """
    d = shape - 1 / 3
    root = 1 + z * jax.lax.rsqrt(9 * d)
    log_cube = 3 * fast_log(jnp.where(root > 0, root, 1))
    keep = z**2 / 2 + d * (1 - root**3 + log_cube)
    return log_cube + fast_log(d / shape), jnp.where(root > 0, keep, -jnp.inf)


def first_kept(
    trial: Callable[[Values], tuple[Values, Values]],
    key: PRNGKeyArray,
    default: Values,
    wanted: Bool[Array, " n"],
    rounds: int,
) -> tuple[Values, Bool[Array, " n"]]:
    """Each wanted element's first candidate that is kept within `rounds`, and whether one was.

    `trial` maps normals to candidates and the log-probabilities of keeping them.
    """

    def again(carry: Any) -> Any:
        count, key, values, waiting = carry
        key, first, second = jax.random.split(key, 3)
        candidates, log_keep = trial(normals(first, default))
        values = jnp.where(waiting & accepts(second, log_keep), candidates, values)
        return count + 1, key, values, jnp.isnan(values)

    start = 0, key, jnp.where(wanted, jnp.nan, default), wanted
    *_, values, waiting = jax.lax.while_loop(lambda c: (c[0] < rounds) & c[3].any(), again, start)
    return jnp.where(waiting, default, values), wanted & ~waiting
