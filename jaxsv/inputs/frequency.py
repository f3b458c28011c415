"""The spacing of dated rows: how many fall in a year, and whether the latest one is irregular."""

import numpy as np
import pandas as pd

from jaxsv.inputs.calendars import gaps_in_days, local_times, week_and_weekday
from jaxsv.inputs.times import times_of

TRADING_DAYS = 252
DAYS_A_YEAR = {5: TRADING_DAYS, 6: 302, 7: 365}  # by the number of trading days in a week
# The conventional numbers of returns per year, from weekly to yearly data.
CALENDARS = 52, 26, 24, 12, 6, 4, 2, 1
# A measured frequency within this relative distance of a conventional one is rounded to it.
TOLERANCE = 0.04

_HOUR = 3_600_000_000  # in microseconds
_DAY = 24 * _HOUR


def returns_per_year(returns: pd.Series) -> float:
    """Infer the number of returns in a year from their dates. Without dates it is 252."""
    if (times := times_of(returns.index)) is None:
        return TRADING_DAYS
    if returns.isna().mean() > 0.25:  # the index has rows for weekends or nights as well
        times = times[returns.notna().to_numpy()]
    local = local_times(times.dropna())
    days, counts = np.unique(local.astype("M8[D]"), return_counts=True)
    if not len(days):
        return TRADING_DAYS
    each_day = float(np.median(counts[1:-1]) if len(days) > 2 else counts.max())
    gaps = gaps_in_days(days)
    if len(local) < 5 and np.all(gaps < 5):
        return TRADING_DAYS * each_day
    if len(gaps) and (usual := np.median(gaps)) > 1:
        rate = 365.25 / gaps[gaps <= max(1.5 * usual, usual + 4)].mean()
        near = (count for count in CALENDARS if abs(rate / count - 1) < TOLERANCE)
        return each_day * next(near, float(f"{rate:.3g}"))
    each_week = _days_each_week(days, counts / each_day)
    return each_day * DAYS_A_YEAR.get(each_week, 52 * each_week)


def _days_each_week(days: np.ndarray, shares: np.ndarray) -> int:
    """Return the number of trading days in a typical week.

    `shares` holds each day's number of rows, as a fraction of the number on a full day.
    """
    week, weekday = week_and_weekday(days)
    totals = np.bincount(week - week[0], shares)[1:-1]  # the first and the last may be cut short
    if not totals.any():
        return 7 if {5, 6} <= set(weekday) else 5
    return int(np.clip(round(np.quantile(totals[totals > 0], 0.75)), 1, 7))


def skips_a_row(times: pd.DatetimeIndex, new: pd.Timestamp) -> bool:
    """Return whether a row seems to be missing between the last of `times` and `new`.

    The gap is compared with earlier gaps that began on the same weekday and at the same time of
    day, so a weekend or a night does not count.
    """
    gaps, last = times[1:] - times[:-1], times[-1]
    if not len(gaps):
        return False
    alike = (times[:-1].dayofweek == last.dayofweek) & (times[:-1].time == last.time())
    return new - last > 1.25 * (gaps[alike].median() if alike.any() else gaps.max())


def last_row_is_irregular(index: pd.DatetimeIndex) -> bool:
    """Return whether the rows are regularly spaced except for the last, such as a live quote.

    This is a stricter test than `skips_a_row`: an ordinary holiday does not count.
    """
    times = local_times(index).astype("M8[us]")
    micros = times.view(np.int64)
    steps, last = np.diff(micros[:-1]), int(micros[-1] - micros[-2])
    usual = float(np.median(steps))
    if np.mean(np.abs(steps - usual) < 0.15 * usual) < 0.6:
        return False  # the earlier rows are irregular too
    if last < 0.75 * steps.min() or last > max(5 * steps.max(), 14 * _DAY):
        return True
    # The last row is off the grid of the others. Days in UTC may differ by an hour when the clocks
    # change.
    grid = np.gcd(np.gcd.reduce(steps), _DAY if index.tz is None else _HOUR)
    if last % grid and (usual > _DAY - _HOUR or last < 2 * usual):
        return True
    if usual == _DAY and len(index) > 30 and index.day_of_week[-1] not in index.day_of_week[:-1]:
        return True
    counts = np.append(steps, last) / usual
    uneven = np.abs(counts - np.round(counts)) > 0.2  # a holiday moves a week by a seventh
    if usual > 6 * _DAY and uneven[-1] and not uneven[:-1].any():
        return True
    # The last row falls in the same week, month, quarter or year as the row before it.
    weeks, months = week_and_weekday(times)[0], times.astype("M8[M]").view(np.int64)
    for days, periods in ((7, weeks), (30.4, months), (91, months // 3), (365, months // 12)):
        if abs(usual / _DAY - days) < 0.05 * days:
            repeated = np.diff(periods) == 0
            return bool(repeated[-1] and not repeated[:-1].any())
    return False
