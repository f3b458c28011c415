"""`study`: simulate, estimate and tabulate."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsv.backend.padding import capacity
from jaxsv.core.errors import InputError, check_count, public
from jaxsv.front.evaluation import simulate
from jaxsv.front.problems import NumericalError, quietly, warn
from jaxsv.front.progress import is_shown, progress_bar
from jaxsv.front.studies.design import Design, design_of
from jaxsv.front.studies.estimating import estimated, row_of, table_of
from jaxsv.front.studies.folder import IDENTITY, Folder
from jaxsv.front.studies.tables import Study, tabulated
from jaxsv.front.studies.workers import check_client, completed
from jaxsv.numerics.keys import Key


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
        batch, client, progress: as in `fit_many`.

    Raises:
        InputError: an argument cannot be used, or the folder holds another study.
    """
    check_count("replications", replications, 1, 10**7)
    shown = is_shown(progress)
    check_client(client)
    if batch is not None:
        check_count("batch", batch, 1, 10**6)
    design = design_of(truths, n, estimators, vary, key, paths)
    store = None if folder is None else Folder(folder, design)
    cells = list(itertools.product(design.truths, design.lengths, design.estimators))
    wanted = pd.MultiIndex.from_tuples(
        [(*cell, i) for cell in cells for i in range(replications)], names=IDENTITY
    )
    batches = store.read() if store else []
    done = {row for one in batches for row in one[IDENTITY].itertuples(index=False, name=None)}
    count = sum(row in done for row in wanted)
    with progress_bar("Study", shown) as report:
        for found in completed(_work, _tasks(design, cells, replications, done, batch), client):
            if store:
                store.write(found)
            batches.append(found)
            report((count := count + len(found)) / len(wanted))
    rows = pd.concat(batches).drop_duplicates(IDENTITY).set_index(IDENTITY).reindex(wanted)
    result = tabulated(design, rows)
    if result.notes:
        warn("; ".join(result.notes))
    return result


def _tasks(
    design: Design, cells: list[Any], replications: int, done: set[Any], batch: int | None
) -> Iterator[_Task]:
    for truth, n, name in cells:
        estimator = design.estimator(truth, name)
        size = int(batch if batch and estimator.batched else estimator.size(capacity(n)))
        left = [i for i in range(replications) if (truth, n, name, i) not in done]
        own = design._replace(truths={truth: design.truths[truth]})
        for start in range(0, len(left), size):
            yield _Task(own, (truth, n, name), left[start : start + size], size)


def _work(task: _Task) -> pd.DataFrame:
    design, (truth, n, name) = task.design, task.cell
    estimator, seeds = (
        design.estimator(truth, name),
        [design.seeds(*task.cell, i) for i in task.replications],
    )
    worlds = [_simulated(design.truths[truth], n, own) for own, _ in seeds]
    sound = [i for i, world in enumerate(worlds) if not isinstance(world, Exception)]
    realised = len(getattr(estimator.model, "day_shape", ())) > 1
    series = [worlds[i].covariance if realised else worlds[i].returns for i in sound]
    results = dict(
        zip(
            sound,
            estimated(estimator, series, [seeds[i][1] for i in sound], task.size),
            strict=True,
        )
    )
    rows = []
    for i, world in enumerate(worlds):
        result = results.get(i, world)
        row = dict(zip(IDENTITY, (*task.cell, task.replications[i]), strict=True)) | row_of(
            result, True
        )
        rows.append(
            row | (_path_error(result, world, row) if design.paths and row["converged"] else {})
        )
    return table_of(rows)


def _simulated(truth: Any, n: int, key: int) -> Any:
    try:
        return simulate(truth.model, truth.params, n, key=key)
    except NumericalError as error:
        return error


def _path_error(result: Any, world: Any, row: dict[str, Any]) -> dict[str, Any]:
    """The mean squared error of the smoothed volatility, or why there is none."""
    try:
        found = quietly(result.volatility)[0]["mean"].to_numpy()
    except (InputError, NumericalError) as error:
        return {"notes": "; ".join(filter(None, [row["notes"], f"no path: {error}"]))}
    return {"path_mse": float(np.mean((found - world.volatility.to_numpy()) ** 2))}
