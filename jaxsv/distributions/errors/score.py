"""The normal score z = ndtri(cdf(e)) and its inverse, from a log-density alone.

The tail beyond e, on the side away from the kink, is integrated on the log scale by a rule whose
nodes start at e and are spread to suit the decay there. So it is as accurate far out as in the
middle. Its derivative in e is the density, so derivatives in e of any order cost no more nodes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.density import Density
from jaxsv.distributions.errors.rules import legendre, reach
from jaxsv.numerics.normal_tail import normal_tail_point
from jaxsv.numerics.special import fast_exp, fast_log

NODES = 24
DEPTH = 30.0  # the rule ends where the log-density has dropped by this
MAX_STEPS = 60


def _nodes(law: Density, params: Params, e: Scalar, side: Scalar) -> tuple[Array, Array]:
    """Distances from e, and their weights.

    The map is d = length t^2 / (1 - t + length / far). The square smooths a cusp near e, and the
    denominator reaches into a power tail.
    """
    kink, core = law.peak(params, e)
    here, probe = law.log_density(params, e), 0.25 * (core + jnp.abs(e - kink))

    def drop(distance: Scalar) -> Scalar:
        return here - law.log_density(params, e + side * distance)

    length = 3 * probe / jnp.hypot(drop(probe), 0.2)
    gap = length / reach(drop, 4 * length, DEPTH, 3)
    t, weights = legendre(NODES, e.dtype)
    ratio = t / (1 - t + gap)
    return length * t * ratio, length * weights * ratio * (2 + ratio)


def _integrate(law: Density, params: Params, e: Scalar, side: Scalar) -> Scalar:
    frozen = jax.lax.stop_gradient((params, e))
    here, (distances, weights) = law.log_density(*frozen), _nodes(law, *frozen, side)
    beyond = jax.vmap(law.log_density, (None, 0))(params, e + side * distances)
    # The cap matters only where the log-density is so large that its differences are rounding.
    return here + fast_log(jnp.sum(weights * fast_exp(jnp.clip(beyond - here, -60, 20))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _log_tail(law: Density, params: Params, e: Scalar, side: Scalar) -> Scalar:
    """log P(E > e) for `side` 1, and log P(E < e) for -1."""
    return _integrate(law, params, e, side)


@functools.partial(_log_tail.defjvp, symbolic_zeros=True)
def _(law: Density, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (params, e, side), (d_params, d_e, _) = primals, tangents
    value = _log_tail(law, *primals)
    change = jnp.zeros_like(value)
    if not isinstance(d_e, SymbolicZero):
        change -= side * fast_exp(law.log_density(params, e) - value) * d_e
    for name in params:
        if not isinstance(d_params[name], SymbolicZero):
            # Forward mode sums over the nodes at once, so a reverse pass stores none of them.
            slope = jax.jacfwd(lambda x, n=name: _integrate(law, params | {n: x}, e, side))
            change += jnp.sum(slope(params[name]) * d_params[name])
    return value, change


def score(law: Density, params: Params, e: Scalar) -> Scalar:
    """The standard normal z with the same probability below it as e has."""
    params, e = law.own(params), jnp.asarray(e)

    def one(e: Scalar) -> Scalar:
        side = jnp.where(e < law.kink(params), -1, 1).astype(e.dtype)
        return side * normal_tail_point(_log_tail(law, params, e, side))

    return jnp.vectorize(one)(e)


def quantile(law: Density, params: Params, z: Scalar) -> Scalar:
    """The inverse of `score`."""
    return jnp.vectorize(functools.partial(_quantile, law, law.own(params)))(z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _quantile(law: Density, params: Params, z: Scalar) -> Scalar:
    """Newton steps on asinh(z) against y = asinh(e), nearly a line, or bisection if they stray."""
    limits = jnp.finfo(z.dtype)

    def miss(y: Scalar) -> Scalar:
        return jnp.arcsinh(score(law, params, jnp.sinh(y))) - jnp.arcsinh(z)

    def step(state: Any) -> Any:
        y, low, high, _, count = state
        value, slope = jax.jvp(miss, (y,), (jnp.ones_like(y),))
        above = jnp.where(jnp.isnan(value), y > 0, value > 0)
        low, high = jnp.where(above, low, y), jnp.where(above, y, high)
        newton = y - value / slope
        inside = (newton >= low) & (newton <= high)
        settled = inside & (jnp.abs(value) < float(limits.eps) ** 0.6)
        return jnp.where(inside, newton, (low + high) / 2), low, high, settled, count + 1

    edge = jnp.full_like(z, 0.45 * np.log(limits.max))  # e^2 stays finite
    start = jnp.arcsinh(z), -edge, edge, jnp.isnan(z), jnp.int32(0)
    return jnp.sinh(jax.lax.while_loop(lambda s: ~s[3] & (s[4] < MAX_STEPS), step, start)[0])


@_quantile.defjvp
def _(law: Density, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    params, e = primals[0], _quantile(law, *primals)
    _, slope = jax.jvp(lambda e: score(law, params, e), (e,), (jnp.ones_like(e),))
    _, drift = jax.jvp(lambda params: score(law, params, e), (params,), tangents[:1])
    return e, (tangents[1] - drift) / slope
