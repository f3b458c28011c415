"""Put dated rows oldest first, with each time once, and check their spacing."""

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.reading import dates
from jaxsv.inputs.reading.shapes import BadCell
from jaxsv.inputs.series import label

_HOUR = 3_600_000_000  # in microseconds
_DAY = 24 * _HOUR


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


def once_each(frame: pd.DataFrame, advice: str) -> pd.DataFrame:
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
            + f", or, {advice}"
            * bool(advice)
        )
    return low


def stray_last_row(frame: pd.DataFrame) -> str | None:
    """A warning if the last of the sorted rows breaks a regular calendar, as a live quote does."""
    recent = frame.iloc[-1000:]
    index = pd.DatetimeIndex(recent.index[~np.isnan(recent.to_numpy()).all(axis=1)])
    if len(index) < 8 or not _breaks_calendar(index):
        return None
    return (
        f"the last row, of {label(index, -1)}, breaks the regular spacing of the rows up to"
        f" {label(index, -2)}, and counts as a whole period; delete it if it is a live quote or a"
        " part of a period"
    )


def _breaks_calendar(index: pd.DatetimeIndex) -> bool:
    times = index.tz_localize(None).to_numpy().astype("M8[us]")
    micros = times.view(np.int64)
    steps, last = np.diff(micros[:-1]), int(micros[-1] - micros[-2])
    usual = float(np.median(steps))
    if np.mean(np.abs(steps - usual) < 0.15 * usual) < 0.6:
        return False
    if last < 0.75 * steps.min() or last > max(5 * steps.max(), 14 * _DAY):
        return True
    # Days in UTC may differ by the hour of a change of clocks.
    grid = np.gcd(np.gcd.reduce(steps), _DAY if index.tz is None else _HOUR)
    if last % grid and (usual > _DAY - _HOUR or last < 2 * usual):
        return True
    if usual == _DAY and len(index) > 30 and index.day_of_week[-1] not in index.day_of_week[:-1]:
        return True
    counts = np.append(steps, last) / usual
    uneven = np.abs(counts - np.round(counts)) > 0.2  # a holiday moves a week by a seventh
    if usual > 6 * _DAY and uneven[-1] and not uneven[:-1].any():
        return True
    weeks = (times + np.timedelta64(3, "D")).astype("M8[W]").view(np.int64)  # from Monday
    months = times.astype("M8[M]").view(np.int64)
    for days, periods in ((7, weeks), (30.4, months), (91, months // 3), (365, months // 12)):
        if abs(usual / _DAY - days) < 0.05 * days:
            repeated = np.diff(periods) == 0
            return bool(repeated[-1] and not repeated[:-1].any())
    return False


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
