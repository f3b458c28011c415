"""Sums by group that are the same in every run.

A GPU adds the terms of a scatter-add in an order that varies, so their rounding errors vary too.
Here each term is first split into parts that are multiples of fixed powers of two, coarse enough
that every partial sum is exact. The order then does not matter. This is the pre-rounding of
Demmel and Nguyen (2013).

The reverse-mode derivative of indexing is a scatter-add too, so `gather` computes it in this way.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from jaxsv.backend.parallel import is_sequential_cpu

PARTS = 3  # into which each term is split


def group_sums(
    weights: Float[Array, " N"], groups: Int[Array, " N"], count: int
) -> Float[Array, " count"]:
    """The total of the weights in each of `count` groups. Higher group numbers are ignored.

    A CPU adds them in order. On any other device, besides ordinary rounding, a weight may be off
    by about N^2 eps^3 times the total of all the weights.
    """
    return (_scatter if is_sequential_cpu() else _prerounded)(weights, groups, count)


def gather(
    values: Shaped[Array, "*batch N"], indices: Int[Array, " M"]
) -> Shaped[Array, "*batch M"]:
    """`values[..., indices]`. If M = N, as in resampling, its gradient is found by `group_sums`."""
    square = indices.shape == values.shape[-1:]
    if is_sequential_cpu() or not (square and jnp.issubdtype(values.dtype, jnp.floating)):
        return _index(values, indices)
    return _resample(values, indices)


def _index(
    values: Shaped[Array, "*batch N"], indices: Int[Array, " M"]
) -> Shaped[Array, "*batch M"]:
    return values.at[..., indices].get(mode="promise_in_bounds")


_resample = jax.custom_jvp(_index)


@_resample.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    values, indices = primals
    sums = jnp.vectorize(lambda row: _prerounded(row, indices, len(indices)), signature="(n)->(n)")
    # This is JAX's one way to give a linear map its transpose that also works under `vmap`. It
    # uses the first argument only for the map's own derivative, which is zero.
    change = jax.lax.custom_linear_solve(
        lambda x: x, tangents[0], lambda _, x: _index(x, indices), lambda _, x: sums(x)
    )
    return _resample(values, indices), change


def _scatter(
    terms: Float[Array, "N *parts"], groups: Int[Array, " N"], count: int
) -> Float[Array, "count *parts"]:
    zeros = jnp.zeros((count, *terms.shape[1:]), terms.dtype)
    return zeros.at[groups].add(terms, mode="drop")


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _prerounded(
    weights: Float[Array, " N"], groups: Int[Array, " N"], count: int
) -> Float[Array, " count"]:
    limits = jnp.finfo(weights.dtype)
    scale = jnp.maximum(jnp.where(jnp.isfinite(weights), abs(weights), 0).sum(), limits.tiny)
    rest, unit, parts = weights / scale, float(limits.eps), []
    for _ in range(PARTS):
        parts.append(jnp.round(rest / unit) * unit)
        rest -= parts[-1]
        # The N remainders add up to at most N * unit / 2.
        unit *= float(limits.eps) * 2 ** (len(weights).bit_length() - 1)
    return scale * _scatter(jnp.stack(parts, axis=1), groups, count).sum(1)


@_prerounded.defjvp
def _(
    count: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _prerounded(*primals, count), _scatter(tangents[0], primals[1], count)
