"""Draws of the whole path: filter forwards, then pick the nodes backwards.

A grid at a uniformly random offset is a stratified sample of the state, whose total weight hardly
varies. If each day has its own offset, a path picked by weight is therefore a draw from the
continuous posterior. A grid that all days share needs a few Metropolis steps afterwards.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.quadrature.chain import Chain, Grid, Rows, forward_then_back
from jaxsv.engines.quadrature.recursion import Filter
from jaxsv.engines.results import PATH_STREAM, PATHS, States
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import days_of
from jaxsv.models.scalar_state import ScalarStateModel
from jaxsv.numerics.special import log_normal

SWEEPS = 6  # of Metropolis steps, each over every second day


@program
def draw(chain: Chain, params: Params, data: Data, grid: Grid, key: PRNGKeyArray) -> States:
    """`PATHS` paths of the log-variance, and of the regime if there is one."""
    offset_key, pick_key, sweep_key = jax.random.split(jax.random.fold_in(key, PATH_STREAM), 3)
    shape = grid.centres.shape if chain.follows else ()
    moves = jax.random.uniform(offset_key, shape, grid.centres.dtype, -0.5, 0.5)
    grid = grid._replace(centres=grid.centres + grid.spacing * moves)
    days = days_of(chain.model, params, data)
    rows = chain.centred(params, chain.rows(data, chain.in_blocks(data, days), grid))

    def back(later: Int[Array, " S"], rows: Rows, found: Filter) -> tuple[Array, Array]:
        block = chain.block(params, grid, rows)

        def step(later: Int[Array, " S"], row: Any) -> tuple[Array, Array]:
            filtered, linked, uniforms, today = row
            moves = today.matrices() if block.constant is None else block.constant
            regime, node = jnp.divmod(later, chain.nodes)
            into = moves[regime, :, node][:, None]
            if block.transition is not None:
                into = block.transition.T[regime][:, :, None] * into
            picked = _pick((filtered * jnp.where(linked, into, 1)).reshape(PATHS, -1), uniforms)
            return picked, picked

        keys = jax.vmap(partial(jax.random.fold_in, pick_key))(rows.number)
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, (PATHS,), jnp.float32))(keys)
        inputs = found.filtered, rows.linked, uniforms, block.daily
        return jax.lax.scan(step, later, inputs, reverse=True)

    _, picked = forward_then_back(chain, params, grid, rows, back, jnp.zeros(PATHS, jnp.int32))
    regime, node = jnp.divmod(picked.reshape(-1, PATHS).T, chain.nodes)
    x = rows.centre.ravel() + chain.offsets(grid)[node]
    x, regime = (part[:, chain.lag : chain.lag + len(data.y)] for part in (x, regime))
    if not chain.follows:
        smooth = partial(_off_the_nodes, chain.model, params, days, data.length, grid.spacing)
        x = jax.vmap(smooth)(x, regime, jax.random.split(sweep_key, PATHS))
    return States(x + days.shift, regime if chain.model.regime_count > 1 else None)


def _pick(weights: Float[Array, "S N"], uniforms: Float[Array, " S"]) -> Int[Array, " S"]:
    """An index for each row of weights. A product with a triangle is faster than a `cumsum`."""
    running = weights @ np.tri(weights.shape[1], dtype=weights.dtype).T
    before = running[:, :-1] <= uniforms[:, None] * running[:, -1:]
    return before.sum(1, dtype=jnp.int32)


def _off_the_nodes(
    model: ScalarStateModel,
    params: Params,
    days: Day,
    length: Int[Array, ""],
    spacing: Scalar,
    x: Float[Array, " T"],
    regime: Int[Array, " T"],
    key: PRNGKeyArray,
) -> Float[Array, " T"]:
    """On a fixed grid, each move is a whole number of nodes. Metropolis steps undo that."""
    t = jnp.arange(len(x))

    def log_terms(x: Array) -> Array:
        """Those of each day's x: its return, the move into it and the move out of it."""
        mean, deviation = jax.vmap(model.move, (None, 0, 0, 0))(
            params, x, jnp.roll(regime, -1), days
        )
        out = jnp.where(t < length - 1, log_normal(jnp.roll(x, -1), mean, deviation**2), 0)
        mean, deviation = model.first_law(params, regime[0])
        into = jnp.append(log_normal(x[0], mean, deviation**2), out[:-1])
        return into + out + jax.vmap(model.log_day, (None, 0, 0))(params, days, x + days.shift)

    def sweep(x: Array, inputs: tuple[Array, PRNGKeyArray]) -> tuple[Array, None]:
        parity, key = inputs
        move, chance = jax.random.uniform(key, (2, len(x)), jnp.float32)
        trial = x + jnp.where(t % 2 == parity, spacing * (move - 0.5), 0)
        return jnp.where(jnp.log(chance) < log_terms(trial) - log_terms(x), trial, x), None

    return jax.lax.scan(sweep, x, (jnp.arange(SWEEPS) % 2, jax.random.split(key, SWEEPS)))[0]
