"""Rules for the density of x = e + N(0, spread), where it has no closed form.

The integrand may have two peaks: one where e explains an outlier, and one where the normal does.
The nodes cover both. They are placed without derivatives, and then move rigidly with x and with the
normal's width, so that a narrow normal does not magnify the rule's error in the derivatives.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.density import Density
from jaxsv.distributions.errors.rules import legendre, reach
from jaxsv.numerics.special import LOG_2PI, fast_exp, fast_log

PIECE_NODES = 20
SCALE_NODES = 36
DEPTH = 22.0  # a rule ends where the integrand's log has dropped by this
WARP = 0.15


@functools.partial(jax.jit, static_argnums=0)
def error_rule(
    law: Density, params: Params, x: Scalar, spread: Scalar
) -> tuple[Array, Array, Array]:
    """Nodes in e, their weights, and log p(e) + log p(x | e) at each.

    Four pieces run outwards, to either side of the kink and of the integrand's peak nearest x.
    """
    kink, width = jnp.asarray(law.kink(params), x.dtype), jnp.sqrt(spread)
    frozen = jax.lax.stop_gradient((params, x - kink, width))
    side = jnp.where(x < kink, -1, 1).astype(x.dtype)
    share, reaches, halved, places, cells = _place(law, *frozen, side)
    distance = side * (x - kink)
    peak = share * distance
    inner = jnp.where(halved, peak / 2, reaches[1] * width)
    lengths = jnp.stack([reaches[0] * width, peak - inner, inner, reaches[2] * width])[:, None]
    outer, signs = (np.array(part, x.dtype)[:, None] for part in ((0, 0, 1, 1), (-1, 1, -1, 1)))
    steps = signs * lengths * places
    e = (kink + side * (outer * peak + steps)).ravel()
    misses = ((outer * share - 1) * distance + steps).ravel() * (1 / width)
    log_heights = jax.vmap(law.log_density, (None, 0))(params, e) - (LOG_2PI + misses**2) / 2
    return e, (lengths * (1 / width) * cells).ravel(), log_heights


def _place(law: Density, params: Params, offset: Scalar, width: Scalar, side: Scalar) -> Any:
    """The peak as a share of the way to x, the reaches in widths, and each piece's unit rule."""
    kink, core = law.peak(params, offset)
    distance = jnp.maximum(side * offset, 1e-6 * width)

    def log_law(d: Scalar) -> Scalar:
        return law.log_density(params, kink + side * d)

    def source(d: Scalar) -> Scalar:
        """The distance of the x whose integrand is level at d. It is nearly a power of d."""
        return d + width**2 * jnp.maximum(-jax.grad(log_law)(d), 0)

    def newton(_: Any, share: Scalar) -> Scalar:
        value, slope = jax.jvp(source, (share * distance,), (share * distance,))
        move = -fast_log(value / distance) / jnp.maximum(slope / value, 0.5)
        return jnp.clip(share * fast_exp(jnp.maximum(move, -3)), 1e-6, 1)

    share = jax.lax.fori_loop(0, 6, newton, jnp.ones_like(distance))
    peak, zero = share * distance, jnp.zeros_like(distance)
    starts, signs = jnp.stack([zero, peak, peak]), np.array([-1, -1, 1], offset.dtype)
    tops = jax.vmap(log_law)(starts)

    def drop(far: Array) -> Array:
        normal = far * (far / 2 + signs * (starts - distance)) / width**2
        return normal + tops - jax.vmap(log_law)(starts + signs * far)

    plain = (2 * DEPTH) ** 0.5 * width
    guess = jnp.stack([plain, jnp.minimum(plain, peak / 2), plain + distance - peak])
    far = jnp.minimum(reach(drop, guess, DEPTH, 4), guess * np.array([1.5, 4, 1.5], offset.dtype))
    inner = jnp.minimum(far[1], peak / 2)
    lengths = jnp.stack([far[0], peak - inner, inner, far[2]])
    # Each piece is even within the peak's width of the kink, and geometric beyond.
    growth = jnp.log1p(lengths / (core + jnp.stack([zero, zero, peak, peak])))[:, None] + 1e-2
    t, weights = legendre(PIECE_NODES, offset.dtype)
    warped, slope = t * (t + WARP) / (1 + WARP), (2 * t + WARP) / (1 + WARP)  # it smooths a cusp
    grown, whole = fast_exp(growth * warped), fast_exp(growth) - 1
    cells = weights * slope * growth * grown / whole
    return share, far / width, far[1] > peak / 2, (grown - 1) / whole, cells


@jax.jit
def scale_rule(nu: Scalar, x: Scalar, spread: Scalar) -> tuple[Array, Array, Array]:
    """For a t: nodes of the scale in e = scale * z, their weights, and the log prior at each.

    It is a trapezoid rule in y = log(chi2 / nu), which is stretched along the slow left tail.
    """
    y, weights = _place_scales(*jax.lax.stop_gradient((nu, x**2, spread)))
    half = nu / 2
    log_prior = half * (jnp.log(half) - 1) - gammaln(half) + half * (y + 1 - fast_exp(y))
    return jnp.sqrt(1 - 2 / nu) * fast_exp(-y / 2), weights, log_prior


def _place_scales(nu: Scalar, square: Scalar, spread: Scalar) -> tuple[Array, Array]:
    def climb(_: Any, precision: Array) -> Array:
        """An EM step for 1 / scale^2. From either end it nears the peak on that side."""
        share = 1 / (1 + spread * precision)
        return (nu + 1) / (nu - 2 + share * (share * square + spread))

    def height(y: Array) -> Array:
        total = (1 - 2 / nu) * fast_exp(-y) + spread
        return (nu * (y - fast_exp(y)) - fast_log(total) - square / total) / 2

    # Every peak lies between these two. One that is far below the other is left out.
    ends = (nu + 1) / (nu - 2 + jnp.stack([square + spread, 0 * square]))
    outer, y = (fast_log(p * (1 - 2 / nu)) for p in (ends, jax.lax.fori_loop(0, 6, climb, ends)))
    tops = height(y)
    y += (y[::-1] - y) * jnp.clip((tops[::-1] - tops) / DEPTH - 1, 0, 1)
    deviation, signs, tops = jnp.sqrt(2 / nu), np.array([-1, 1], square.dtype), height(y)
    margins = jnp.stack([3.5 * deviation, jnp.log1p(7 * deviation * (1 + deviation))])
    most = signs * (outer - y) + margins
    far = reach(lambda far: tops - height(y + signs * far), most, DEPTH, 4)
    start, end = y + signs * jnp.minimum(far, most)
    step = (end - start) / (SCALE_NODES - 1)
    k = np.arange(SCALE_NODES, dtype=square.dtype)
    fade = 1.2 * deviation
    stretch = 5 * (1 + deviation) * deviation * fast_exp(-k * step / fade)
    return start + k * step - stretch, step * (1 + stretch / fade)
