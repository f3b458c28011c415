"""The particle filter's pass over the days, for any proposal.

Each day weighs the particles, resamples them if their effective number is low, and moves them. With
w[t] the N weights before day t's return, which sum to 1, the bootstrap's estimate is

    p(y) = prod over t of  sum over j of w[t, j] p(y[t] | x[t, j]).

Another proposal puts its own `weigh` in place of that density. The estimate is unbiased.

The days run in blocks of `lag`. The noise that enters in one block shows, by the end of the next,
as kinship among the particles: that of their ancestors at its start, less that at its end. The sum
over blocks estimates the variance of the log-likelihood (after Chan and Lai, 2013, with a fixed lag
as in Olsson and Douc, 2019). A derivative recomputes each block, so it stores few days at a time.

A resampled particle keeps the derivative of its ancestor's log weight, which makes the gradient a
consistent estimate of the score (Scibior and Wood, 2021).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.control import when
from jaxsv.backend.threefry import standard
from jaxsv.core.types import Scalar
from jaxsv.engines.particle.cloud import (
    Indices,
    Weights,
    inherited,
    kinship,
    normalise,
    systematic,
    take,
)
from jaxsv.engines.particle.proposals import Bootstrap, Step

# A particle of less log weight may overflow before it is resampled away, and is then dropped.
NEGLIGIBLE = -200.0


class Cloud(NamedTuple):
    """A day's particles, before they are weighed."""

    particles: Any
    log_weights: Weights
    origins: Indices  # the ancestors at the start of the block


class Moment(NamedTuple):
    """What an observer sees of one day."""

    step: Step
    key: PRNGKeyArray  # for its own use
    particles: Any
    weights: Weights  # normalised
    ancestors: Indices  # of tomorrow's particles
    log_prior: Weights  # the log weights before the day's return


class Observer:
    """Gathers results from a pass. This one gathers nothing."""

    def start(self) -> Any:
        """What it remembers before the first block."""

    def day(self, moment: Moment) -> Any:
        """A record of one day."""

    def block(self, memory: Any, records: Any, weights: Weights) -> tuple[Any, Any]:
        """New memory and a row for each day, from a block's records and the weights after it."""
        return memory, records


class Outcome(NamedTuple):
    """The result of a pass."""

    loglik: Scalar
    error: Scalar
    logliks: Float[Array, " T"]
    log_weights: Weights  # at the end
    rows: Any  # the observer's, for a whole number of blocks
    memory: Any  # the observer's, at the end


def sweep(
    proposal: Bootstrap,
    key: PRNGKeyArray,
    threshold: float,
    lag: int,
    observer: Observer | None = None,
    spare: int = 0,
) -> Outcome:
    """Filter the series. The observer sees at least `spare` idle days after it."""
    n, dtype, watcher = proposal.count, proposal.dtype, observer or Observer()
    identity, even = jnp.arange(n, dtype=jnp.int32), jnp.full(n, -math.log(n), dtype)
    first, rest = jax.random.split(standard(key))

    def day(cloud: Cloud, inputs: tuple[Step, PRNGKeyArray]) -> tuple[Cloud, Any]:
        step, keys = inputs
        gain = proposal.weigh(cloud.particles, step)
        log_weights = cloud.log_weights + jnp.where(step.t < proposal.length, gain, 0)
        lost = jnp.isnan(log_weights) & (cloud.log_weights < NEGLIGIBLE)
        log_weights = jnp.where(lost, -jnp.inf, log_weights)
        weights, loglik = normalise(log_weights)
        log_weights -= loglik
        seeds, favour = proposal.look_ahead(cloud.particles, log_weights, step, keys[0])
        chances, log_total = (weights, 0) if favour is None else normalise(log_weights + favour)

        def resample(state: tuple[Cloud, Any]) -> tuple[Cloud, Any]:
            ancestors = systematic(chances, jax.random.uniform(keys[1], (), jnp.float32))
            chosen = take(state[0], ancestors)
            shares = even + (chosen.log_weights - stop_gradient(chosen.log_weights))
            if favour is not None:
                shares += log_total - stop_gradient(take(favour, ancestors))
            return chosen._replace(log_weights=shares), ancestors if observer else None

        state: Any = Cloud(seeds, log_weights, cloud.origins), identity if observer else None
        if threshold > 0:
            uneven = threshold * n * jnp.sum(chances**2) > 1
            state = when(uneven & (step.t + 1 < proposal.length), resample, state)
        record = watcher.day(
            Moment(step, keys[3], cloud.particles, weights, state[1], cloud.log_weights)
        )
        moved = proposal.move(state[0].particles, step, keys[2])
        return state[0]._replace(particles=moved), (loglik, record)

    def block(state: Any, steps: Step) -> tuple[Any, Any]:
        cloud, memory, _ = state
        keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(rest, t), 4))(steps.t)
        idle = cloud._replace(origins=identity), (jnp.zeros(lag, dtype), None)
        needed = observer is not None or steps.t[0] < proposal.length
        end, (logliks, records) = when(
            needed, lambda start: jax.lax.scan(day, start[0], (steps, keys)), idle
        )
        weights = normalise(end.log_weights)[0]
        families = inherited(weights, end.origins)
        recent = kinship(families)
        variance = kinship(inherited(families, cloud.origins)) - recent
        memory, rows = watcher.block(memory, records, weights)
        return (end, memory, recent), (logliks, variance, rows)

    cloud = Cloud(proposal.first(first), even, identity)
    (cloud, memory, recent), (logliks, variances, rows) = jax.lax.scan(
        jax.checkpoint(block, prevent_cse=False),
        (cloud, watcher.start(), even[0]),
        _in_blocks(proposal.steps, lag, spare),
    )
    logliks, rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (logliks, rows))
    logliks = jnp.where(jnp.arange(len(logliks)) < proposal.length, logliks, 0)
    last = jax.nn.logsumexp(cloud.log_weights)
    loglik = proposal.log_constant + logliks.sum() + (last - stop_gradient(last))
    variance = variances.sum() + recent + math.log1p(-1 / n)
    error = jnp.sqrt(jnp.maximum(variance, 0)) + 0 * stop_gradient(loglik)
    return Outcome(loglik, error, logliks[: len(proposal.days.y)], cloud.log_weights, rows, memory)


def _in_blocks(steps: Step, lag: int, spare: int) -> Step:
    """The steps with the axes (block, day), filled up with missing days."""
    days = len(steps.t)
    t = jnp.arange(-(-(days + spare) // lag) * lag, dtype=jnp.int32).reshape(-1, lag)
    steps = jax.tree.map(lambda x: x[jnp.minimum(t, days - 1)], steps)
    return steps._replace(t=t, day=steps.day._replace(observed=steps.day.observed & (t < days)))
