"""The loop on the host: warm up, then advance the chains a chunk at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.errors import NumericalError
from jaxsv.core.types import Params
from jaxsv.mcmc.base import Draw, Sampler
from jaxsv.mcmc.target import Target
from jaxsv.results.bayes.tally import Tally
from jaxsv.runtime.progress import progress_bar
from jaxsv.runtime.streams import Stream, subkey

BATCH = 1024  # positions that are turned into parameters at once


class Record(NamedTuple):
    """The draws, in NumPy, with the leading axes (chains, draws)."""

    position: Float[np.ndarray, "chains draws p"]
    acceptance: Float[np.ndarray, "chains draws"]
    failed: Bool[np.ndarray, "chains draws"]
    states: Any  # the paths, if the chains hold them and they are wanted
    key_data: Any  # of the keys that draw the paths, if the chains hold none


class Run(NamedTuple):
    """A sampler's work on a target."""

    sampler: Sampler
    target: Target
    tuning: Any
    key: PRNGKeyArray
    record: Record
    params: dict[str, np.ndarray]
    tally: Tally | None  # of the paths that the chains held
    key_impl: Any  # of `record.key_data`
    interrupted: bool


def run_chains(
    sampler: Sampler,
    target: Target,
    key: PRNGKeyArray,
    shape: tuple[int, int],
    paths: bool,
    progress: bool,
    keeper: Callable[[np.ndarray], None] | None = None,
) -> Run:
    """Make (chains, draws) draws, or fewer if interrupted after the first.

    A `keeper` is handed each chunk's paths, which are then neither tallied nor recorded.
    """
    (chains, draws), days = shape, int(target.data.length)
    with progress_bar("Warming up", progress) as report:
        tuning, states = sampler.warm_up(target, subkey(key, Stream.WARM_UP), chains, report)
    records: list[Record] = []
    done, tally, key_impl = 0, None, None
    try:
        with progress_bar("Sampling", progress) as report:
            while done < draws:
                step = subkey(key, Stream.CHAINS, len(records))
                states, chunk = sampler.advance(target, tuning, states, step)
                record = _record(chunk, draws - done, days)
                _check(sampler, tuning, (record.position, record.states))
                if keeper:
                    keeper(record.states.h)
                elif record.states is None:
                    key_impl = jax.random.key_impl(chunk.key)  # type: ignore[arg-type]
                else:
                    tally = tally or Tally(days, target.model.regime_count)
                    tally.add(*jax.tree.map(lambda x: x.reshape(-1, days), record.states))
                records.append(record if paths and not keeper else record._replace(states=None))
                done += record.position.shape[1]
                report(done / draws)
    except KeyboardInterrupt:
        if not records:
            raise
    whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *records)
    params, short = _named(target, whole.position), whole.failed.shape[1] < draws
    _check(sampler, tuning, params)
    return Run(sampler, target, tuning, key, whole, params, tally, key_impl, short)


def _record(chunk: Draw, wanted: int, days: int) -> Record:
    key_data = None if chunk.key is None else jax.random.key_data(chunk.key)
    states = jax.tree.map(lambda x: np.asarray(x)[:, :, :days], chunk.states)
    return Record(
        *jax.tree.map(lambda x: np.asarray(x)[:, :wanted], (*chunk[:3], states, key_data))
    )


def _named(target: Target, positions: Float[np.ndarray, "chains n p"]) -> dict[str, np.ndarray]:
    """The parameters at every position."""
    axes, count = positions.shape[:2], positions[..., 0].size
    batches = np.resize(positions, (-(-count // BATCH), BATCH, target.size))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count].reshape(*axes, *parts[0].shape[1:]),
        *(_params(target, batch) for batch in batches),
    )


@program
def _params(target: Target, positions: Float[Array, "n p"]) -> Params:
    return jax.vmap(target.params)(positions)


def _check(sampler: Sampler, tuning: Any, draws: Any) -> None:
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(draws)):
        raise NumericalError(
            f"method {sampler.name!r} made a draw that is not finite; {sampler.advice(tuning)}"
        )


def evenly(total: int, count: int) -> np.ndarray:
    """`count` evenly spaced rows out of `total`. Rows repeat if there are too few."""
    return (2 * np.arange(count) + 1) * total // (2 * count)


def pooled(tree: Any, rows: Any) -> Any:
    """Some rows of arrays whose chains are laid end to end."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rows], tree)
