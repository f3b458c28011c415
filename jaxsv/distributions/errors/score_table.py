"""The normal score by interpolation, for when one law is asked at very many points.

On either side of the kink, asinh(z) is a polynomial on each unit interval of
s = log(1 + |e - kink| / finest), and a straight line beyond the last.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.density import Density
from jaxsv.distributions.errors.score import score
from jaxsv.numerics.special import fast_exp, fast_log

PANELS = 12  # on each side
FINEST = 0.01  # in widths of the peak


@functools.partial(jax.jit, static_argnums=0)
def _table(law: Density, params: Params, kink: Scalar, finest: Scalar) -> Float[Array, "rows n"]:
    """A row of coefficients for each panel, then one for the line; first below, then above."""
    count = 12 if kink.dtype == jnp.float64 else 6  # more would only magnify rounding
    points = chebyshev.chebpts2(count)  # with both ends, so that the panels join
    offsets = np.array([-1, 1])[:, None, None] * np.expm1(
        np.arange(PANELS)[:, None] + (points + 1) / 2
    )
    values = jnp.arcsinh(score(law, params, kink + finest * offsets.astype(kink.dtype)))
    rows = values @ np.linalg.inv(polynomial.polyvander(points, count - 1)).T.astype(kink.dtype)
    end, rise = values[:, -1, -1], (values[:, -1, -1] - values[:, -1, 0]) / 2
    line = jnp.pad(jnp.stack([end + rise, rise], 1), ((0, 0), (0, count - 2)))
    return jnp.concatenate([rows, line[:, None]], 1).reshape(-1, count)


def _horner(coefficients: Float[Array, "*batch n"], x: Float[Array, "*batch"]) -> Array:
    value = coefficients[..., -1]
    for power in reversed(range(coefficients.shape[-1] - 1)):
        value = value * x + coefficients[..., power]
    return value


@jax.custom_jvp
@jax.jit
def _look_up(table: Array, row: Array, x: Array) -> Array:
    return _horner(table.at[row].get(mode="clip"), x)


@functools.partial(_look_up.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (table, row, x), (d_table, _, d_x) = primals, tangents
    change, powers = jnp.zeros_like(x), np.arange(table.shape[1])
    if not isinstance(d_x, SymbolicZero):
        change += _look_up(table[:, 1:] * powers[1:].astype(x.dtype), row, x) * d_x
    if not isinstance(d_table, SymbolicZero):
        monomials = jnp.stack([x ** int(power) for power in powers], -1)
        change += jnp.sum(d_table.at[row].get(mode="clip") * monomials, -1)
    return _look_up(*primals), change


def tabulated_score(law: Density, params: Params, e: Array) -> Array:
    """`score`, at a small part of its cost for each point. The table costs 300 points."""
    params, e = law.own(params), jnp.asarray(e)
    kink, core = law.peak(params, e)
    finest, above = FINEST * jax.lax.stop_gradient(core), e >= kink
    s = fast_log(1 + jnp.where(above, e - kink, kink - e) * (1 / finest))
    panel = jnp.minimum(jnp.floor(s), PANELS)
    row = panel.astype(jnp.int32) + jnp.int32(PANELS + 1) * above
    grown = fast_exp(_look_up(_table(law, params, kink, finest), row, 2 * (s - panel) - 1))
    return (grown - 1 / grown) / 2
