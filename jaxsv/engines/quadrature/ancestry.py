"""Draws of the path from a grid: filter forwards, then pick nodes backwards.

A grid at a uniformly random offset is a stratified sample of the state, whose total weight hardly
varies. A path picked by weight is therefore a draw of the continuous posterior.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.engines.base import PATHS, States
from jaxsv.engines.quadrature.chain import Chain, Forward
from jaxsv.engines.quadrature.lattice import Lattice, Sweep
from jaxsv.numerics.special import log_normal

SHAKES = 6


def _pick(weights: Float[Array, "S N"], uniform: Float[Array, " S"]) -> Float[Array, "S N"]:
    """A row for each path, with a one at the node it picks. Products beat `cumsum` and gathers."""
    n, dtype = weights.shape[1], weights.dtype
    running = weights @ np.triu(np.ones((n, n), dtype))
    past = (running > uniform[:, None] * running[:, -1:]).astype(dtype)
    return past - jnp.pad(past[:, :-1], ((0, 0), (1, 0)))


def chain_nodes(chain: Chain, sweep: Forward, key: PRNGKeyArray) -> Int[Array, "S T"]:
    """The node of each path on each row."""
    days, n = chain.density.shape
    laws = sweep.arriving * sweep.weights

    def step(later: Array, inputs: Any) -> tuple[Array, Array]:
        law, linked, uniform, today = inputs
        reach = jax.vmap(lambda after: chain.link.retreat(after, law, today)[0])(later)
        picked = _pick(law * jnp.where(linked, reach, 1), uniform)
        return picked, picked @ jnp.arange(n, dtype=law.dtype)

    uniforms = jax.random.uniform(key, (days, PATHS), jnp.float32)
    inputs = laws, jnp.arange(days) < chain.last, uniforms, chain.link.daily
    _, nodes = jax.lax.scan(step, jnp.zeros((PATHS, n), laws.dtype), inputs, reverse=True)
    return nodes.T.astype(jnp.int32)


def lattice_states(lattice: Lattice, sweep: Sweep, key: PRNGKeyArray) -> States:
    """Paths of the log-variance and the regime."""
    (days, regimes, n), dtype = sweep.predicted.shape, lattice.x.dtype
    transition, moves = lattice.model.transition(lattice.params), lattice.daily_moves()

    def step(later: Array, inputs: Any) -> tuple[Array, Array]:
        law, linked, uniform, day = inputs
        regime, node = jnp.divmod(later, n)
        reach = transition.T[regime][:, :, None] * moves(day)[regime, :, node][:, None]
        weights = (law * jnp.where(linked, reach, 1)).reshape(PATHS, -1)
        picked = jnp.argmax(_pick(weights, uniform), axis=1).astype(jnp.int32)
        return picked, picked

    keys = jax.random.split(key)
    uniforms = jax.random.uniform(keys[0], (days, PATHS), dtype)
    linked = jnp.arange(days) < lattice.length - 1
    inputs = sweep.predicted * sweep.weights, linked, uniforms, lattice.days
    _, picked = jax.lax.scan(step, jnp.zeros(PATHS, jnp.int32), inputs, reverse=True)
    regime, node = jnp.divmod(picked.T, n)
    x = jax.vmap(_shaken, (None, 0, 0, 0))(
        lattice, lattice.x[node], regime, jax.random.split(keys[1], PATHS)
    )
    return States(x + lattice.days.shift, regime if regimes > 1 else None)


def _shaken(lattice: Lattice, x: Float[Array, " T"], regime: Array, key: PRNGKeyArray) -> Array:
    """All days share one offset, so steps are whole cells. Metropolis moves smooth that away."""
    model, params, days, t = lattice.model, lattice.params, lattice.days, jnp.arange(len(x))

    def log_terms(x: Array) -> Array:
        """Those of each day's x: its return, the step into it and the step out of it."""
        mean, deviation = jax.vmap(model.move, (None, 0, 0, 0))(
            params, x, jnp.roll(regime, -1), days
        )
        out = jnp.where(t < lattice.length - 1, log_normal(jnp.roll(x, -1), mean, deviation**2), 0)
        mean, deviation = model.first_law(params, regime[0])
        into = jnp.append(log_normal(x[0], mean, deviation**2), out[:-1])
        return into + out + jax.vmap(model.log_day, (None, 0, 0))(params, days, x + days.shift)

    def shake(x: Array, inputs: Any) -> tuple[Array, None]:
        parity, key = inputs
        move, chance = jax.random.uniform(key, (2, len(x)), jnp.float32)
        trial = x + jnp.where(t % 2 == parity, (lattice.x[1] - lattice.x[0]) * (move - 0.5), 0)
        return jnp.where(jnp.log(chance) < log_terms(trial) - log_terms(x), trial, x), None

    return jax.lax.scan(shake, x, (jnp.arange(SHAKES) % 2, jax.random.split(key, SHAKES)))[0]
