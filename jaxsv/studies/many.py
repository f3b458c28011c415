"""`fit_many`: one model on every column of a table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsv.backend.devices import Device
from jaxsv.backend.padding import capacity
from jaxsv.core.errors import InputError, check_count, public
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import as_table, one_series
from jaxsv.models.markov import Model
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key, check_key
from jaxsv.runtime.progress import is_shown, progress_bar
from jaxsv.runtime.reporting import warn
from jaxsv.studies.estimating import Case, estimated
from jaxsv.studies.estimator import Estimator
from jaxsv.studies.rows import CRITERIA, VERDICT, Row, failed_row, table_of
from jaxsv.studies.workers import Lost, Workers, workers_for

MOST_COLUMNS = 10**6


class _Task(NamedTuple):
    estimator: Estimator
    places: list[int]
    series: list[pd.Series]
    key: Key
    size: int


@public
def fit_many(
    model: Model,
    frame: Any,
    *,
    key: Key = 0,
    batch: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    device: Device | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Fit a model to each column, from its first return to its last.

    Args:
        frame: a table with a column for each series, or a dict of series of any lengths.
        key: as in `fit`. Every column gets the same.
        batch: the fits of one compiled call. By default it suits the devices and their memory.
        client: a Dask `distributed` client, whose workers then take the batches.
        progress: whether to show a bar. By default only on a terminal or in a notebook.
        device: "cpu", "gpu" or a JAX device. By default it is `jax.default_device` if you have set
            that, and otherwise a GPU only for a job that is large enough to gain from one.
            A cluster's workers use any GPU that they have.
        **settings: for `fit`, such as `method=` or `fixed=`.

    Returns:
        A row for each column: each parameter and its `_se`; `loglik`, `aic`, `bic` and `nobs`; and
        `converged`. Where that is false the numbers are NaN, and `reason` says why. `notes` holds
        what `fit` would have warned of.
    """
    estimator = Estimator(model, "fit", settings)
    if isinstance(model, PanelModel):
        raise InputError(f"{model} takes all the columns together; use jaxsv.fit")
    estimator.check()
    check_key(key)
    shown = is_shown(progress)
    if batch is not None:
        check_count("batch", batch, 1, 10**6)
    names, columns = _columns(frame)
    workers = workers_for(client, device, sum(map(len, columns)))
    rows: dict[int, Row] = {}
    with progress_bar("Fitting", shown) as report:
        for task, found in workers.completed(
            _work, _tasks(estimator, columns, key, batch, workers)
        ):
            some = (
                [failed_row(found.reason)] * len(task.places) if isinstance(found, Lost) else found
            )
            rows |= zip(task.places, some, strict=True)
            report(len(rows) / len(columns))
    each = Sample(columns[0], None, None).element_names(estimator.values()[0])
    blank = [name + end for name in each for end in ("", "_se")]
    table = table_of([rows[i] for i in range(len(columns))]).set_axis(names)
    table = table.reindex(columns=[*blank, *CRITERIA, *VERDICT])
    if failed := int((~table["converged"]).sum()):
        warn(f"{failed:,} of {len(table):,} fits failed, and have no estimates: see `reason`")
    return table


def _columns(frame: Any) -> tuple[pd.Index, list[pd.Series]]:
    """Their names, and each from its first value to its last."""
    if isinstance(frame, dict):
        names, whole = (
            pd.Index(list(frame), tupleize_cols=False),
            [one_series(y) for y in frame.values()],
        )
    else:
        frame = as_table("the table", frame)
        names, whole = frame.columns, [column for _, column in frame.items()]
    check_count("the number of columns", len(names), 1, MOST_COLUMNS)
    return names, [_trimmed(column) for column in whole]


def _trimmed(y: pd.Series) -> pd.Series:
    known = np.flatnonzero(~pd.isna(y.to_numpy()))
    whole = not len(known) or known[-1] - known[0] == len(y) - 1
    return y if whole else y.iloc[known[0] : known[-1] + 1]


def _tasks(
    estimator: Estimator, columns: list[pd.Series], key: Key, batch: int | None, workers: Workers
) -> Iterator[_Task]:
    """Series that are padded to one length go together."""
    groups: dict[int, list[int]] = {}
    for place, column in enumerate(columns):
        groups.setdefault(capacity(max(len(column), 1)), []).append(place)
    for days, places in groups.items():
        size = int(batch or workers.call(estimator.size, (len(places), days)))
        for start in range(0, len(places), size):
            some = places[start : start + size]
            yield _Task(estimator, some, [columns[i] for i in some], key, size)


def _work(task: _Task) -> list[Row]:
    return estimated(task.estimator, [Case(y, task.key) for y in task.series], task.size)
