"""Draws from the large-sample law of a fit's estimates.

The law is normal in the domains' unconstrained coordinates, so every draw is in range.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.models.space import Layout, Space, scales_of

SETS = 128  # in one call, so that every number of draws shares a program


@program
def around(
    model: Model,
    data: Data,
    params: Params,
    free: dict[str, Any],
    covariance: Float[Array, "q q"],
    key: PRNGKeyArray,
) -> Params:
    """`SETS` sets, stacked, in pairs on opposite sides. What has no standard error is held."""
    domains = parameters_of(model, data)
    layout = Layout(items=tuple(domains.items()))
    moving = jnp.concatenate([jnp.full(d.size, free[name]) for name, d in domains.items()])
    space = Space(model, layout, scales_of(layout, data), moving, params)
    z = jnp.where(moving, space.coordinates(params), 0)
    slopes = jax.jacfwd(lambda z: layout.flatten(space.named(z))[layout.distinct])(z)
    slopes = jnp.where(moving, slopes, 0)
    sizes = jnp.linalg.norm(slopes, axis=1, keepdims=True)  # the parameters' units differ
    sizes = jnp.where(sizes > 0, sizes, 1)
    inverse = jnp.linalg.pinv(slopes / sizes) / sizes.T
    values, vectors = jnp.linalg.eigh(inverse @ jnp.nan_to_num(covariance) @ inverse.T)
    normals = jax.random.normal(key, (SETS // 2, len(z)))
    moves = (normals * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T
    points = z + jnp.stack([moves, -moves], 1).reshape(-1, len(z))
    return jax.vmap(space.named)(jnp.clip(points, *space.ends(z.dtype)))
