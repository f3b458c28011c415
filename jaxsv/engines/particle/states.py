"""The predicted, filtered and smoothed states of a particle filter, and draws of the path.

Each function runs the filter with an `Observer` that collects what it needs. To smooth, a particle
is given the total weight of its descendants on a later day.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsv.core.types import Scalar
from jaxsv.engines.particle.cloud import (
    Indices,
    Weights,
    band,
    inherited,
    normalise,
    regime_probabilities,
    take,
)
from jaxsv.engines.particle.proposals import Bootstrap, Reading
from jaxsv.engines.particle.sweep import Observer, Outcome, Snapshot, sweep
from jaxsv.engines.results import PATHS, Band, Drawn, Filtered, Predicted, Smoothed, States

Summary = tuple[Band, Array | None]  # the volatility, and any regime probabilities
Ancestry = tuple[Reading, Indices]  # a day's particles, and the ancestors of the next day's


class _Reporter(Observer):
    """An observer that summarises the particles by bands of probability `level`."""

    def __init__(self, proposal: Bootstrap, level: Scalar | float) -> None:
        self.proposal, self.level = proposal, jnp.asarray(level, proposal.dtype)

    def summarise(self, reading: Reading, weights: Weights) -> Summary:
        regimes = regime_probabilities(reading.regime, weights, self.proposal.model.regime_count)
        return band(reading.h, weights, self.level), regimes


class _Filter(_Reporter):
    """Summarises today's filtered state and tomorrow's predicted state.

    It makes its own draws for tomorrow, because the proposal's may depend on tomorrow's return.
    """

    def day(self, snapshot: Snapshot) -> tuple[Summary, Summary]:
        today = self.proposal.read(snapshot.particles, snapshot.step)
        tomorrow = self.proposal.predict(snapshot.particles, snapshot.step, snapshot.key)
        return self.summarise(today, snapshot.weights), self.summarise(tomorrow, snapshot.weights)


class _FixedLag(_Reporter):
    """Summarises each block at the end of the next, by passing the weights back to ancestors."""

    def __init__(self, proposal: Bootstrap, level: Scalar | float, lag: int) -> None:
        super().__init__(proposal, level)
        self.shape = lag, proposal.count

    def start(self) -> Ancestry:
        zeros = jnp.zeros(self.shape, jnp.int32)
        regime = zeros if self.proposal.model.regime_count > 1 else None
        return Reading(zeros.astype(self.proposal.dtype), regime), zeros

    def day(self, snapshot: Snapshot) -> Ancestry:
        h, regime = self.proposal.read(snapshot.particles, snapshot.step)
        return Reading(
            h, regime if regime is None else regime.astype(jnp.int32)
        ), snapshot.ancestors

    def block(
        self, memory: Ancestry, records: Ancestry, weights: Weights
    ) -> tuple[Ancestry, Summary]:
        def report(weights: Weights, record: Ancestry) -> tuple[Weights, Summary]:
            weights = inherited(weights, record[1])
            return weights, self.summarise(record[0], weights)

        def skip(weights: Weights, ancestors: Array) -> tuple[Weights, None]:
            return inherited(weights, ancestors), None

        weights, _ = jax.lax.scan(skip, weights, records[1], reverse=True)
        return records, jax.lax.scan(report, weights, memory, reverse=True)[1]


class _WholePaths(_Reporter):
    """Summarises every day under the same given weights."""

    def __init__(self, proposal: Bootstrap, level: Scalar | float, weights: Weights) -> None:
        super().__init__(proposal, level)
        self.weights = weights

    def day(self, snapshot: Snapshot) -> Summary:
        return self.summarise(self.proposal.read(snapshot.particles, snapshot.step), self.weights)


class _Genealogy(Observer):
    """Keeps every day's particles and ancestors, with h in float32 to save memory."""

    def __init__(self, proposal: Bootstrap) -> None:
        self.proposal = proposal

    def day(self, snapshot: Snapshot) -> Ancestry:
        h, regime = self.proposal.read(snapshot.particles, snapshot.step)
        return Reading(h.astype(jnp.float32), regime), snapshot.ancestors


class _Rows(Observer):
    """Keeps the particles of consecutive rows, with their weights before each day's return."""

    def __init__(self, proposal: Bootstrap, rows: Array) -> None:
        self.proposal, self.rows = proposal, rows

    def start(self) -> Any:
        particles = jax.eval_shape(self.proposal.first, jax.random.key(0))
        weights = jax.ShapeDtypeStruct((self.proposal.count,), self.proposal.dtype)
        return jax.tree.map(
            lambda x: jnp.zeros((len(self.rows), *x.shape), x.dtype), (particles, weights)
        )

    def day(self, snapshot: Snapshot) -> Any:
        return snapshot.step.t, (snapshot.particles, normalise(snapshot.log_prior)[0])

    def block(self, memory: Any, records: Any, weights: Weights) -> tuple[Any, None]:
        t, clouds = records
        # Days outside the rows get an index that is out of range, and are dropped.
        at = jnp.where(t < self.rows[0], len(self.rows), t - self.rows[0])
        return jax.tree.map(lambda x, new: x.at[at].set(new, mode="drop"), memory, clouds), None


def predicted(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, rows: Array
) -> Predicted:
    """The predictive particles on consecutive rows. The proposal must not look ahead."""
    outcome = sweep(proposal, key, threshold, lag, _Rows(proposal, rows))
    particles, weights = outcome.memory
    states = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), particles)
    return Predicted(states, weights, outcome.error)


def filtered(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, level: Scalar | float
) -> Filtered:
    """The predicted and filtered volatility. The weighted particles must use no later return."""
    observer, observed = _Filter(proposal, level), proposal.days.observed
    outcome = sweep(proposal, key, threshold, lag, observer)
    today, tomorrow = _rows(outcome, 0, len(observed))
    first = proposal.read(proposal.first(key), jax.tree.map(lambda x: x[0], proposal.steps))
    first_day = observer.summarise(first, jnp.full_like(first.h, 1 / proposal.count))
    before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first_day, tomorrow)
    after = jax.tree.map(lambda a, b: jnp.where(observed, a.T, b.T).T, today, before)
    logliks = jnp.where(observed, outcome.logliks, 0)
    return Filtered(before[0], after[0], logliks, outcome.error, before[1], after[1])


def fixed_lag(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, level: Scalar | float
) -> Smoothed:
    """Smooth each day by the returns up to between `lag` and twice `lag` days later."""
    outcome = sweep(proposal, key, threshold, lag, _FixedLag(proposal, level, lag), extra_days=lag)
    bands, regimes = _rows(outcome, lag, len(outcome.logliks))
    return Smoothed(bands, outcome.error, regimes)


def whole_paths(
    proposal: Bootstrap, key: PRNGKeyArray, lag: int, level: Scalar | float
) -> Smoothed:
    """Smooth each day by the final weights of paths that are never resampled.

    The same paths are drawn twice, first for their weights, so that they need not be stored.
    """
    weights = normalise(sweep(proposal, key, 0, lag).log_weights)[0]
    outcome = sweep(proposal, key, 0, lag, _WholePaths(proposal, level, weights))
    bands, regimes = _rows(outcome, 0, len(outcome.logliks))
    return Smoothed(bands, outcome.error, regimes)


def lineages(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, choice_key: PRNGKeyArray
) -> Drawn:
    """Choose `PATHS` particles by their final weights, and trace their ancestors back."""
    outcome = sweep(proposal, key, threshold, lag, _Genealogy(proposal))

    def back(chosen: Array, record: Ancestry) -> tuple[Array, Reading]:
        chosen = record[1][chosen]
        return chosen, take(record[0], chosen)

    last = jax.random.categorical(choice_key, outcome.log_weights, shape=(PATHS,)).astype(jnp.int32)
    records = _rows(outcome, 0, len(outcome.logliks))
    h, regime = jax.lax.scan(back, last, records, reverse=True)[1]
    regime = regime if regime is None else regime.T.astype(jnp.int32)
    return Drawn(States(h.T.astype(proposal.dtype), regime), outcome.error)


def _rows(outcome: Outcome, start: int, count: int) -> Any:
    """The observer's output for `count` days from `start`."""
    return jax.tree.map(lambda x: x[start : start + count], outcome.rows)
