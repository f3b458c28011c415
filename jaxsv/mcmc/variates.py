"""Random variates for every day at once, and vectorised rejection sampling, for the Gibbs samplers.

The variates are drawn in single precision, which is several times faster, and then converted.
Element t does not depend on the length of its array, so padding a series changes no draw.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.fusion import materialised
from jaxsv.backend.threefry import draw_fused
from jaxsv.numerics.special import fast_log

# Up to this size the fused generator, which gives the same bits, does not repay its compile time.
SMALL = 100

Values = Float[Array, " n"]
Mask = Bool[Array, " n"]


def _draw(generator: Callable[..., Array], key: PRNGKeyArray, like: Array) -> Array:
    def draw(key: PRNGKeyArray) -> Values:
        return generator(key, (like.size,), jnp.float32).astype(like.dtype)

    values = draw_fused(draw, key) if like.size > SMALL else draw(key)
    return materialised(values, jax.random.key_data(key)).reshape(like.shape)


def normals(key: PRNGKeyArray, like: Array) -> Array:
    """Draw standard normals with the shape and type of `like`."""
    return _draw(jax.random.normal, key, like)


def uniforms(key: PRNGKeyArray, like: Array) -> Array:
    """Draw uniforms that are neither 0 nor 1, with the shape and type of `like`."""
    return _draw(jax.random.uniform, key, like) + 2.0**-24


def accepts(key: PRNGKeyArray, log_ratio: Values) -> Mask:
    """Return True with probability min(1, exp(log_ratio)), and never where the ratio is NaN."""
    return fast_log(uniforms(key, log_ratio)) < log_ratio


def gamma_candidate(shape: Array, z: Values) -> tuple[Values, Values]:
    """Return the log of a candidate for Gamma(shape) / shape, and its log acceptance probability.

    This is the method of Marsaglia and Tsang (2000), which cubes a linear function of the standard
    normal z. It needs shape >= 1, and accepts at least 95% of its candidates.
    """
    d = shape - 1 / 3
    root = 1 + z * jax.lax.rsqrt(9 * d)
    log_cube = 3 * fast_log(jnp.where(root > 0, root, 1))
    log_accept = z**2 / 2 + d * (1 - root**3 + log_cube)
    return log_cube + fast_log(d / shape), jnp.where(root > 0, log_accept, -jnp.inf)


def rejection_sample(
    propose: Callable[[Values], tuple[Values, Values]],
    key: PRNGKeyArray,
    default: Values,
    wanted: Mask,
    rounds: int,
) -> tuple[Values, Mask]:
    """Run a rejection sampler for each `wanted` element, for at most `rounds` rounds.

    `propose` maps standard normals to candidates and their log acceptance probabilities. Returns
    each element's first accepted candidate, or else its `default`; and which elements have one.
    """
    Carry = tuple[int, PRNGKeyArray, Values, Mask]

    def attempt(carry: Carry) -> Carry:
        count, key, values, waiting = carry
        key, propose_key, accept_key = jax.random.split(key, 3)
        candidates, log_accept = propose(normals(propose_key, default))
        values = jnp.where(waiting & accepts(accept_key, log_accept), candidates, values)
        return count + 1, key, values, jnp.isnan(values)

    start = 0, key, jnp.where(wanted, jnp.nan, default), wanted
    *_, values, waiting = jax.lax.while_loop(lambda c: (c[0] < rounds) & c[3].any(), attempt, start)
    return jnp.where(waiting, default, values), wanted & ~waiting
