"""The Metropolis-Hastings steps of the default sampler, for all chains at once.

A chain's state is a position x together with the key under which its density pi(x) was computed,
since pi may be a simulated estimate. Every step accepts its candidate x' with probability

    min(1, (pi(x') / r(x')) / (pi(x) / r(x))),

where r is a reference density for which the step's proposal is reversible. There are three steps:

- An *independence step* draws x' from the fitted proposal q, and r = q. Its candidates do not
  depend on the chain's position, so those of many steps are evaluated in one batch.
- A *random-walk step* picks a component of q, and adds normal noise to the innovations e(x) of that
  component (see `proposal`). Then r = |de / dx|. It works even where q fits badly.
- A *key update* keeps x and proposes a new key, and r = 1.

The first two normally propose a new key as well. With *common random numbers* they keep the key, so
that most of the simulation error cancels in the ratio, and a key update follows them (Murray and
Graham, 2016).

A step has three parts: `_propose` and `_accept` are compiled, and between them
`integration.log_densities` chooses in Python how to compute each candidate's density.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.control import host, select
from jaxsv.backend.programs import program
from jaxsv.core.spec import Count, Spec
from jaxsv.core.types import EitherArray, Scalar
from jaxsv.mcmc import proposal as proposals
from jaxsv.mcmc.adaptation import Adapted
from jaxsv.mcmc.base import Draw, Info, acceptance_probability
from jaxsv.mcmc.integration import Integrator, log_densities
from jaxsv.mcmc.proposal import Proposal
from jaxsv.mcmc.target import Position, Target


class State(NamedTuple):
    """A position, and its log posterior density as computed under `key`."""

    position: Position
    log_density: Float[EitherArray, ""]
    key: PRNGKeyArray


class Plan(Spec):
    """The steps that make one draw."""

    independence_steps: int
    random_walk_steps: int
    common_keys: bool = False  # whether those steps keep the key, and a key update follows them


class Tuning(NamedTuple):
    """What the warm-up of the default sampler learns."""

    integrator: Integrator
    proposal: Proposal
    plan: Plan


def state_at(
    integrator: Integrator, target: Target, position: Position, key: PRNGKeyArray
) -> State:
    """Return the state of one chain at a position."""
    values, _ = log_densities(integrator, target, position[None], key[None])
    return State(position, values[0], key)


def first_states(adapted: Adapted, target: Target, chains: int, key: PRNGKeyArray) -> State:
    """Start each chain at a point of the importance sample, resampled by its weight."""
    positions, keys = _resample(adapted.positions, adapted.weights, Count(value=chains), key)
    return State(positions, log_densities(adapted.integrator, target, positions, keys)[0], keys)


@program
def _resample(
    x: Float[np.ndarray, "n p"], weights: Float[np.ndarray, " n"], count: Count, key: PRNGKeyArray
) -> tuple[Float[Array, "count p"], PRNGKeyArray]:
    keys = jax.random.split(key, count.value + 1)
    chosen = jax.random.categorical(keys[0], jnp.log(weights), shape=(count.value,))
    return x[chosen], keys[1:]


def run(
    target: Target, tuning: Tuning, states: State, key: PRNGKeyArray, draws: int
) -> tuple[State, Draw]:
    """Make `draws` draws of every chain. It must be 1 unless the plan has only independence steps.

    The acceptance probability that is reported is that of the independence steps.
    """
    integrator, proposal, plan = tuning
    steps: list[_Step] = [
        _IndependenceSteps(count=plan.independence_steps * draws, keeps_key=plan.common_keys)
    ]
    steps += [_RandomWalkStep(keeps_key=plan.common_keys)] * plan.random_walk_steps
    if plan.common_keys:
        steps.append(_KeyUpdate())
    infos = []
    for index, step in enumerate(steps):
        candidates = _propose(step, proposal, states, key, index)
        values, _ = log_densities(integrator, target, candidates.positions, candidates.keys)
        states, visited, info = _accept(Count(value=draws), states, candidates, values)
        infos.append(host(info))
    failed = infos[0].failed
    for info in infos[1:]:
        failed = failed | info.failed
    return states, Draw(visited.position, infos[0].acceptance, failed, key=visited.key)


# One chain's n candidates, log r at each of them, and log r at the chain's position.
_Proposed = tuple[Float[Array, "n p"], Float[Array, " n"], Scalar]


class _Step(Spec):
    keeps_key: bool = False

    def propose(self, proposal: Proposal, x: Position, key: PRNGKeyArray) -> _Proposed:
        raise NotImplementedError


class _IndependenceSteps(_Step):
    count: int

    def propose(self, proposal: Proposal, x: Position, key: PRNGKeyArray) -> _Proposed:
        keys = jax.random.split(key, self.count)
        candidates = jax.vmap(proposals.draw, (None, 0))(proposal, keys)
        log_q = proposals.log_density(proposal, jnp.vstack([candidates, x]))
        return candidates, log_q[:-1], log_q[-1]


class _RandomWalkStep(_Step):
    def propose(self, proposal: Proposal, x: Position, key: PRNGKeyArray) -> _Proposed:
        keys = jax.random.split(key, 3)
        k = jax.random.categorical(keys[0], proposal.shape.log_weight)
        # The step size is log-uniform, from 0.37 to 3.3 over sqrt(p), so it needs no tuning.
        size = jnp.exp(jax.random.uniform(keys[1], (), x.dtype, -1, 1.2)) / len(x) ** 0.5
        e, log_jacobian = proposals.to_innovations(proposal, k, x[None])
        e = e[0] + size * jax.random.normal(keys[2], x.shape, x.dtype)
        candidate = proposals.from_innovations(proposal, k, e)[None]
        return candidate, proposals.to_innovations(proposal, k, candidate)[1], log_jacobian[0]


class _KeyUpdate(_Step):
    def propose(self, proposal: Proposal, x: Position, key: PRNGKeyArray) -> _Proposed:
        return x[None], jnp.zeros(1, x.dtype), jnp.zeros((), x.dtype)


class _Candidates(NamedTuple):
    """The n candidates of every chain, with all that `_accept` needs except their densities."""

    positions: Float[Array, "chains*n p"]
    keys: PRNGKeyArray
    log_r: Float[Array, "chains n"]
    current_log_r: Float[Array, " chains"]
    log_uniforms: Float[Array, "chains n"]


@program
def _propose(
    step: _Step, proposal: Proposal, states: State, key: PRNGKeyArray, index: int
) -> _Candidates:
    chains, p = states.position.shape
    position_key, likelihood_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 3)
    positions, log_r, current_log_r = jax.vmap(partial(step.propose, proposal))(
        states.position, jax.random.split(position_key, chains)
    )
    if step.keeps_key:
        keys = jnp.repeat(states.key, log_r.shape[1])
    else:
        keys = jax.random.split(likelihood_key, log_r.size)
    log_uniforms = jnp.log(jax.random.uniform(accept_key, log_r.shape, log_r.dtype))
    return _Candidates(positions.reshape(-1, p), keys, log_r, current_log_r, log_uniforms)


@program
def _accept(
    draws: Count, states: State, candidates: _Candidates, values: Float[EitherArray, " chains*n"]
) -> tuple[State, State, Info]:
    """Accept or reject each chain's candidates in turn. `values` are their log densities.

    Returns the final states, and the states and diagnostics with the leading axes (chains, draws).
    """
    chains, n = candidates.log_r.shape
    proposed = State(candidates.positions, values, candidates.keys)
    proposed = jax.tree.map(lambda x: x.reshape(chains, n, *x.shape[1:]), proposed)

    def step(
        carry: tuple[State, Scalar], inputs: tuple[State, Scalar, Scalar]
    ) -> tuple[tuple[State, Scalar], tuple[State, Scalar]]:
        (old, old_log_r), (new, new_log_r, log_uniform) = carry, inputs
        old_log_pi = jnp.where(jnp.isnan(old.log_density), -jnp.inf, old.log_density)
        log_ratio = (new.log_density - new_log_r) - (old_log_pi - old_log_r)
        carry = select(log_uniform < log_ratio, (new, new_log_r), carry)
        return carry, (carry[0], acceptance_probability(log_ratio))

    start = states, candidates.current_log_r
    inputs = proposed, candidates.log_r, candidates.log_uniforms
    (states, _), (visited, probabilities) = jax.vmap(partial(jax.lax.scan, step))(start, inputs)
    thin = n // draws.value
    visited = jax.tree.map(lambda x: x[:, thin - 1 :: thin], visited)
    failed = jnp.isnan(values).reshape(chains, -1, thin).any(2) | ~jnp.isfinite(visited.log_density)
    return states, visited, Info(probabilities.reshape(chains, -1, thin).mean(2), failed)
