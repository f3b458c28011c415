"""Predicted, filtered and smoothed volatility and regimes, from a pass of a particle filter."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsv.engines.particle.cloud import Weights, band, inherited, normalise, shares, take
from jaxsv.engines.particle.proposals import Bootstrap, Reading
from jaxsv.engines.particle.sweep import Moment, Observer, Outcome, sweep
from jaxsv.engines.results import PATHS, Band, Drawn, Filtered, Predicted, Smoothed, States

Summary = tuple[Band, Array | None]


class _Reporter(Observer):
    def __init__(self, proposal: Bootstrap, level: Any) -> None:
        self.proposal, self.level = proposal, jnp.asarray(level, proposal.dtype)

    def summarise(self, reading: Reading, weights: Weights) -> Summary:
        regimes = shares(reading.regime, weights, self.proposal.model.regime_count)
        return band(reading.h, weights, self.level), regimes


class _Filter(_Reporter):
    """Summarises today, and tomorrow from draws of its own, as a proposal may have looked ahead."""

    def day(self, moment: Moment) -> tuple[Summary, Summary]:
        today = self.proposal.read(moment.particles, moment.step)
        tomorrow = self.proposal.predict(moment.particles, moment.step, moment.key)
        return self.summarise(today, moment.weights), self.summarise(tomorrow, moment.weights)


class _FixedLag(_Reporter):
    """Reports each block at the end of the next, by passing the weights back to the ancestors."""

    def __init__(self, proposal: Bootstrap, level: Any, lag: int) -> None:
        super().__init__(proposal, level)
        self.shape = lag, proposal.count

    def start(self) -> Any:
        zeros = jnp.zeros(self.shape, jnp.int32)
        regime = zeros if self.proposal.model.regime_count > 1 else None
        return Reading(zeros.astype(self.proposal.dtype), regime), zeros

    def day(self, moment: Moment) -> Any:
        h, regime = self.proposal.read(moment.particles, moment.step)
        return Reading(h, regime if regime is None else regime.astype(jnp.int32)), moment.ancestors

    def block(self, memory: Any, records: Any, weights: Weights) -> tuple[Any, Summary]:
        def report(weights: Weights, record: Any) -> tuple[Weights, Summary]:
            weights = inherited(weights, record[1])
            return weights, self.summarise(record[0], weights)

        def skip(weights: Weights, ancestors: Array) -> tuple[Weights, None]:
            return inherited(weights, ancestors), None

        weights, _ = jax.lax.scan(skip, weights, records[1], reverse=True)
        return records, jax.lax.scan(report, weights, memory, reverse=True)[1]


class _WholePaths(_Reporter):
    def __init__(self, proposal: Bootstrap, level: Any, weights: Weights) -> None:
        super().__init__(proposal, level)
        self.weights = weights

    def day(self, moment: Moment) -> Summary:
        return self.summarise(self.proposal.read(moment.particles, moment.step), self.weights)


class _Genealogy(Observer):
    def __init__(self, proposal: Bootstrap) -> None:
        self.proposal = proposal

    def day(self, moment: Moment) -> Any:
        h, regime = self.proposal.read(moment.particles, moment.step)
        return Reading(h.astype(jnp.float32), regime), moment.ancestors


class _Stretch(Observer):
    """Keeps the particles of consecutive rows, as they were before each day's return."""

    def __init__(self, proposal: Bootstrap, rows: Array) -> None:
        self.proposal, self.rows = proposal, rows

    def start(self) -> Any:
        particles = jax.eval_shape(self.proposal.first, jax.random.key(0))
        weights = jax.ShapeDtypeStruct((self.proposal.count,), self.proposal.dtype)
        return jax.tree.map(
            lambda x: jnp.zeros((len(self.rows), *x.shape), x.dtype), (particles, weights)
        )

    def day(self, moment: Moment) -> Any:
        return moment.step.t, (moment.particles, normalise(moment.log_prior)[0])

    def block(self, memory: Any, records: Any, weights: Weights) -> tuple[Any, None]:
        t, clouds = records
        at = jnp.where(t < self.rows[0], len(self.rows), t - self.rows[0])
        return jax.tree.map(lambda x, new: x.at[at].set(new, mode="drop"), memory, clouds), None


def predicted(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, rows: Array
) -> Predicted:
    """The particles on some rows. The proposal must not look ahead."""
    outcome = sweep(proposal, key, threshold, lag, _Stretch(proposal, rows))
    particles, weights = outcome.memory
    states = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), particles)
    return Predicted(states, weights, outcome.error)


def filtered(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, level: Any
) -> Filtered:
    """The filter's summaries. The proposal's weights must be those of the filtering law."""
    observer, observed = _Filter(proposal, level), proposal.days.observed
    outcome = sweep(proposal, key, threshold, lag, observer)
    today, tomorrow = _rows(outcome, 0, len(observed))
    first = proposal.read(proposal.first(key), jax.tree.map(lambda x: x[0], proposal.steps))
    opening = observer.summarise(first, jnp.full_like(first.h, 1 / proposal.count))
    before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), opening, tomorrow)
    after = jax.tree.map(lambda a, b: jnp.where(observed, a.T, b.T).T, today, before)
    logliks = jnp.where(observed, outcome.logliks, 0)
    return Filtered(before[0], after[0], logliks, outcome.error, before[1], after[1])


def fixed_lag(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, level: Any
) -> Smoothed:
    """Each day given the returns up to between `lag` and twice `lag` days later."""
    outcome = sweep(proposal, key, threshold, lag, _FixedLag(proposal, level, lag), spare=lag)
    bands, regimes = _rows(outcome, lag, len(outcome.logliks))
    return Smoothed(bands, outcome.error, regimes)


def whole_paths(proposal: Bootstrap, key: PRNGKeyArray, lag: int, level: Any) -> Smoothed:
    """Each day under the final weights of paths that are never resampled. They are drawn twice."""
    weights = normalise(sweep(proposal, key, 0, lag).log_weights)[0]
    outcome = sweep(proposal, key, 0, lag, _WholePaths(proposal, level, weights))
    bands, regimes = _rows(outcome, 0, len(outcome.logliks))
    return Smoothed(bands, outcome.error, regimes)


def lineages(
    proposal: Bootstrap, key: PRNGKeyArray, threshold: float, lag: int, choice: PRNGKeyArray
) -> Drawn:
    """The ancestral lines of particles that are picked by their final weights."""
    outcome = sweep(proposal, key, threshold, lag, _Genealogy(proposal))

    def back(chosen: Array, record: Any) -> tuple[Array, Reading]:
        chosen = record[1][chosen]
        return chosen, take(record[0], chosen)

    last = jax.random.categorical(choice, outcome.log_weights, shape=(PATHS,)).astype(jnp.int32)
    records = _rows(outcome, 0, len(outcome.logliks))
    h, regime = jax.lax.scan(back, last, records, reverse=True)[1]
    regime = regime if regime is None else regime.T.astype(jnp.int32)
    return Drawn(States(h.T.astype(proposal.dtype), regime), outcome.error)


def _rows(outcome: Outcome, start: int, count: int) -> Any:
    return jax.tree.map(lambda x: x[start : start + count], outcome.rows)
