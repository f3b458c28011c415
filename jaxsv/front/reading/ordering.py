"""Put dated rows oldest first, with each time once."""

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.front.inputs import label
from jaxsv.front.reading import dates
from jaxsv.front.reading.shapes import BadCell


def oldest_first(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The sorted rows, and the order that they were in."""
    if frame.index.is_monotonic_increasing:
        return frame, "oldest first"
    if frame.index.is_monotonic_decreasing:
        return frame.iloc[::-1], "newest first"
    times = pd.DatetimeIndex(frame.index).tz_localize(None)
    _check_swapped(times)
    _check_stray(times.to_numpy())
    return frame.sort_index(kind="stable"), "unsorted"


def once_each(frame: pd.DataFrame) -> pd.DataFrame:
    """Merge sorted rows that have the same time. In each column, their values must agree."""
    times = pd.DatetimeIndex(frame.index).tz_localize(None).to_numpy()
    if (times[1:] != times[:-1]).all():
        return frame
    groups = frame.groupby(level=0)
    low, high = groups.min(), groups.max()
    if (clashes := np.argwhere((low < high).to_numpy())).size:
        row, column = clashes[0]
        raise InputError(
            f"there are different values on {label(low.index, row)} in {frame.columns[column]!r}:"
            f" {low.iat[row, column]!s} and {high.iat[row, column]!s}; keep one row for each time"
        )
    return low


def _check_swapped(times: pd.DatetimeIndex) -> None:
    """A spreadsheet set to another country swaps day and month in just the dates that allow it."""
    swapped = dates.calendar(
        *(np.asarray(n, np.int64) for n in (times.year, times.day, times.month))
    )
    days = times.normalize().to_numpy()
    mended = np.where(np.isnat(swapped), days, swapped)
    if not dates.is_ordered(days) and dates.is_ordered(mended):
        raise BadCell(
            np.flatnonzero(mended != days)[0],
            "but the rows are in order only with its day and month swapped; check the dates",
        )


def _check_stray(times: np.ndarray) -> None:
    """A mistyped year would be sorted to one end, far from all the other rows."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order]) / np.timedelta64(1, "D")
    for row, gap, others in ((order[0], gaps[0], gaps[1:]), (order[-1], gaps[-1], gaps[:-1])):
        if gap > max(180, 10 * others.max()) and dates.is_ordered(np.delete(times, row)):
            raise BadCell(row, "which is out of order and far from the other dates")
