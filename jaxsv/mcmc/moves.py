"""Metropolis-Hastings moves of the parameters, for all chains at once.

Three moves leave the posterior unchanged:

- a *leap* to an independent draw of the fitted proposal. Leaps do not depend on where a chain is,
  so many are evaluated at once;
- a *walk*, a random step of the proposal's standardised coordinates. It needs no good fit;
- a *refresh* of the key at the same position, where leaps keep the key so that most of a simulated
  likelihood's noise cancels (Murray and Graham, 2016).
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import host, select
from jaxsv.backend.programs import program
from jaxsv.core.spec import Count, Spec
from jaxsv.mcmc import proposal as proposals
from jaxsv.mcmc.base import Draw
from jaxsv.mcmc.integration import Integrator, densities
from jaxsv.mcmc.proposal import Proposal
from jaxsv.mcmc.target import Position, Target


class State(NamedTuple):
    """A position, and its log-density as computed under `key`."""

    position: Position
    log_density: Float[Array, ""]
    key: PRNGKeyArray


class Info(NamedTuple):
    """The probability of a move, and whether its density could not be computed."""

    acceptance: Float[Array, ""]
    failed: Bool[Array, ""]


class Plan(Spec):
    """The moves behind one draw."""

    leaps: int
    walks: int
    common: bool = False  # whether they keep the key, and are followed by a refresh


class Tuning(NamedTuple):
    """What the warm-up settles."""

    integrator: Integrator
    proposal: Proposal
    plan: Plan


def run(
    target: Target, tuning: Tuning, states: State, key: PRNGKeyArray, draws: int
) -> tuple[State, Draw]:
    """Several draws of every chain. There are several only if leaps are the only moves."""
    integrator, proposal, plan = tuning
    moves: list[Any] = [_Leap(count=plan.leaps * draws, common=plan.common)]
    moves += [_Walk(common=plan.common)] * plan.walks + [_Refresh()] * plan.common
    infos = []
    for index, move in enumerate(moves):
        trial = _suggest(move, proposal, states, key, index)
        values, _ = densities(integrator, target, trial.positions, trial.keys)
        states, visited, info = _judge(Count(value=draws), states, trial, values)
        infos.append(host(info))
    failed = infos[0].failed
    for info in infos[1:]:
        failed = failed | info.failed
    return states, Draw(visited.position, infos[0].acceptance, failed, key=visited.key)


class _Trial(NamedTuple):
    """Suggestions for every chain. The odds of a move are those of density over measure."""

    positions: Float[Array, "chains*n p"]
    keys: PRNGKeyArray
    log_measure: Float[Array, "chains n"]
    log_measure_here: Float[Array, " chains"]
    log_uniforms: Float[Array, "chains n"]


class _Leap(Spec):
    count: int
    common: bool

    def suggest(self, proposal: Proposal, at: Position, key: PRNGKeyArray) -> Any:
        keys = jax.random.split(key, self.count)
        positions = jax.vmap(proposals.draw, (None, 0))(proposal, keys)
        log_q = proposals.log_density(proposal, jnp.vstack([positions, at]))
        return positions, log_q[:-1], log_q[-1]


class _Walk(Spec):
    common: bool

    def suggest(self, proposal: Proposal, at: Position, key: PRNGKeyArray) -> Any:
        keys = jax.random.split(key, 3)
        k = jax.random.categorical(keys[0], proposal.shape.log_weight)
        size = jnp.exp(jax.random.uniform(keys[1], (), at.dtype, -1, 1.2)) / len(at) ** 0.5
        e, here = proposals.standardise(proposal, k, at[None])
        e = e[0] + size * jax.random.normal(keys[2], at.shape, at.dtype)
        position = proposals.place(proposal, k, e)[None]
        return position, proposals.standardise(proposal, k, position)[1], here[0]


class _Refresh(Spec):
    common: ClassVar[bool] = False

    def suggest(self, proposal: Proposal, at: Position, key: PRNGKeyArray) -> Any:
        return at[None], jnp.zeros(1, at.dtype), jnp.zeros((), at.dtype)


@program
def _suggest(move: Any, proposal: Proposal, states: State, key: Array, index: Any) -> _Trial:
    chains, p = states.position.shape
    own, fresh, chance = jax.random.split(jax.random.fold_in(key, index), 3)
    positions, there, here = jax.vmap(partial(move.suggest, proposal))(
        states.position, jax.random.split(own, chains)
    )
    kept = jnp.repeat(states.key, there.shape[1])
    keys = kept if move.common else jax.random.split(fresh, there.size)
    log_uniforms = jnp.log(jax.random.uniform(chance, there.shape, there.dtype))
    return _Trial(positions.reshape(-1, p), keys, there, here, log_uniforms)


@program
def _judge(draws: Count, states: State, trial: _Trial, values: Array) -> tuple[State, State, Info]:
    """The last states, and the state and the information after each draw's moves."""
    chains, n = trial.log_measure.shape
    offered = State(trial.positions, values, trial.keys)
    offered = jax.tree.map(lambda x: x.reshape(chains, n, *x.shape[1:]), offered)

    def step(carry: tuple[State, Array], inputs: Any) -> tuple[Any, Any]:
        (state, here), (new, there, log_uniform) = carry, inputs
        held = jnp.where(jnp.isnan(state.log_density), -jnp.inf, state.log_density)
        gain = (new.log_density - there) - (held - here)
        carry = select(log_uniform < gain, (new, there), carry)
        return carry, (carry[0], jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0))))

    start = (states, trial.log_measure_here)
    inputs = (offered, trial.log_measure, trial.log_uniforms)
    (states, _), (visited, chances) = jax.vmap(partial(jax.lax.scan, step))(start, inputs)
    each = n // draws.value
    visited = jax.tree.map(lambda x: x[:, each - 1 :: each], visited)
    failed = jnp.isnan(values).reshape(chains, -1, each).any(2) | ~jnp.isfinite(visited.log_density)
    return states, visited, Info(chances.reshape(chains, -1, each).mean(2), failed)
