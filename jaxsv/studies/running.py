"""`study`: simulate, estimate and tabulate."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsv.api.evaluation import simulate
from jaxsv.backend.batching import in_batches
from jaxsv.backend.devices import Device
from jaxsv.backend.padding import capacity
from jaxsv.core.errors import NumericalError, check_count, public
from jaxsv.core.spec import Count
from jaxsv.engines.simulation import Path
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key, keys_of
from jaxsv.runtime.progress import is_shown, progress_bar
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings
from jaxsv.studies.batch import simulate_batch
from jaxsv.studies.design import Design, Truth, design_of
from jaxsv.studies.estimating import Case, estimated
from jaxsv.studies.folder import IDENTITY, Folder
from jaxsv.studies.rows import Row, failed_row, table_of
from jaxsv.studies.tables import Study, tabulated
from jaxsv.studies.workers import Lost, Workers, workers_for


class _Task(NamedTuple):
    design: Design
    cell: tuple[str, int, str]  # the truth, the length and the estimator
    replications: list[int]
    size: int


@public
def study(
    truths: Any,
    n: int | Sequence[int],
    replications: int = 100,
    *,
    estimators: Any = None,
    vary: Mapping[str, Any] | None = None,
    paths: bool = True,
    key: Key = 0,
    folder: str | os.PathLike[str] | None = None,
    batch: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    device: Device | None = None,
) -> Study:
    """A Monte Carlo study of every estimator, at every truth and length.

    Args:
        truths: a model and its parameters as a pair, or a list of pairs, or a dict of them by name.
        n: the length of a series, or several.
        estimators: a list or a dict by name. Each is a method, a model to fit in place of the true
            one, or a dict of arguments for `fit` with perhaps a "model". With "estimator": "sample"
            they are for `sample`. All see the same series.
        vary: true values to try in every combination, such as `{"phi": [0.9, 0.98]}`.
        paths: also measure how well each estimate recovers the volatility.
        key: with its truth, length, estimator and number, this alone fixes a replication.
        folder: where finished batches are kept. A study that finds its own there resumes, and may
            have more replications, lengths, truths or estimators than before.
        batch, client, progress, device: as in `fit_many`.

    Raises:
        InputError: an argument cannot be used, or the folder holds another study.
    """
    check_count("replications", replications, 1, 10**7)
    shown = is_shown(progress)
    if batch is not None:
        check_count("batch", batch, 1, 10**6)
    design = design_of(truths, n, estimators, vary, key, paths)
    cells = list(itertools.product(design.truths, design.lengths, design.estimators))
    batched = all(design.estimator(truth, name).batched for truth, _, name in cells)
    workers = workers_for(client, device, replications * min(design.lengths) if batched else 0)
    store = None if folder is None else Folder(folder, design)
    wanted = pd.MultiIndex.from_tuples(
        [(*cell, i) for cell in cells for i in range(replications)], names=IDENTITY
    )
    batches = store.read() if store else []
    done = {row for one in batches for row in one[IDENTITY].itertuples(index=False, name=None)}
    count = sum(row in done for row in wanted)
    with progress_bar("Study", shown) as report:
        tasks = _tasks(design, cells, replications, done, batch, workers)
        for task, found in workers.completed(_work, tasks):
            if isinstance(found, Lost):  # not stored, so that a resumed study tries them again
                found = _table(task, [failed_row(found.reason)] * len(task.replications))
            elif store:
                store.write(found)
            batches.append(found)
            report((count := count + len(found)) / len(wanted))
    rows = pd.concat(batches).drop_duplicates(IDENTITY).set_index(IDENTITY).reindex(wanted)
    result = tabulated(design, rows)
    if result.notes:
        warn("; ".join(result.notes))
    return result


def _tasks(
    design: Design,
    cells: list[tuple[str, int, str]],
    replications: int,
    done: set[tuple[str, int, str, int]],
    batch: int | None,
    workers: Workers,
) -> Iterator[_Task]:
    for truth, n, name in cells:
        left = [i for i in range(replications) if (truth, n, name, i) not in done]
        if not left:
            continue
        estimator, size = design.estimator(truth, name), 1
        if estimator.batched:
            size = int(batch or workers.call(estimator.size, (len(left), capacity(n))))
        own = design._replace(truths={truth: design.truths[truth]})
        for start in range(0, len(left), size):
            yield _Task(own, (truth, n, name), left[start : start + size], size)


def _work(task: _Task) -> pd.DataFrame:
    design, (truth, n, name) = task.design, task.cell
    estimator = design.estimator(truth, name)
    data_keys, keys = zip(*design.seeds(*task.cell, task.replications), strict=True)
    realised = len(getattr(estimator.model, "day_shape", ())) > 1
    rows: dict[int, Row] = {}
    cases: dict[int, Case] = {}
    for i, world in enumerate(_simulated(design.truths[truth], n, data_keys, task.size)):
        if isinstance(world, NumericalError):
            rows[i] = failed_row(world)
        else:
            y = world.covariance if realised else world.returns
            cases[i] = Case(y, keys[i], np.asarray(world.volatility) if design.paths else None)
    rows |= zip(cases, estimated(estimator, list(cases.values()), task.size), strict=True)
    return _table(task, [rows[i] for i in range(len(keys))])


def _table(task: _Task, rows: list[Row]) -> pd.DataFrame:
    """A task's rows, each under its truth, length, estimator and number."""
    labels = (dict(zip(IDENTITY, (*task.cell, i), strict=True)) for i in task.replications)
    return table_of([label | row for label, row in zip(labels, rows, strict=True)])


@api_settings()
def _simulated(truth: Truth, n: int, keys: Sequence[int], size: int) -> list[Any]:
    """For each key, an object with the `returns` and their `volatility`, or the error."""

    def alone(key: int) -> Any:
        try:
            return simulate(truth.model, truth.params, n, key=key)
        except NumericalError as error:
            return error

    if isinstance(truth.model, PanelModel):
        return [alone(key) for key in keys]
    paths = in_batches(
        lambda some: simulate_batch(*truth, Count(value=n), keys_of(some)), keys, size
    )
    return [
        Path(y, volatility) if np.isfinite(y).all() else alone(key)
        for key, y, volatility in zip(keys, paths.returns, paths.volatility, strict=True)
    ]
