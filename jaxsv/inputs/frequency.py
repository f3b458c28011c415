"""Infer the number of returns per year from their dates."""

import numpy as np
import pandas as pd

from jaxsv.inputs.times import times_of

TRADING_DAYS = 252
DAYS_A_YEAR = {5: TRADING_DAYS, 6: 302, 7: 365}  # by the trading days in a week
# The conventional numbers of returns per year, from weekly to yearly data.
CALENDARS = 52, 26, 24, 12, 6, 4, 2, 1
# A measured frequency within this relative distance of a conventional one is rounded to it.
TOLERANCE = 0.04


def returns_per_year(returns: pd.Series) -> float:
    """The conventional number for the series' calendar, or 252 if it has no dates."""
    if (times := times_of(returns.index)) is None:
        return TRADING_DAYS
    if returns.isna().mean() > 0.25:  # the index has rows for weekends or nights as well
        times = times[returns.notna().to_numpy()]
    local = times.dropna().tz_localize(None).to_numpy()
    days, counts = np.unique(local.astype("M8[D]").astype(np.int64), return_counts=True)
    if not len(days):
        return TRADING_DAYS
    each_day = float(np.median(counts[1:-1]) if len(days) > 2 else counts.max())
    gaps = np.diff(days)
    if len(local) < 5 and np.all(gaps < 5):
        return TRADING_DAYS * each_day
    if len(gaps) and (usual := np.median(gaps)) > 1:
        rate = 365.25 / gaps[gaps <= max(1.5 * usual, usual + 4)].mean()
        near = (count for count in CALENDARS if abs(rate / count - 1) < TOLERANCE)
        return each_day * next(near, float(f"{rate:.3g}"))
    each_week = _days_each_week(days, counts / each_day)
    return each_day * DAYS_A_YEAR.get(each_week, 52 * each_week)


def _days_each_week(days: np.ndarray, shares: np.ndarray) -> int:
    """The number of trading days in a typical week.

    `shares` holds each day's number of rows, as a fraction of the number on a full day.
    """
    week, weekday = np.divmod(days + 3, 7)  # day 0 is Thursday, 1 January 1970
    totals = np.bincount(week - week[0], shares)[1:-1]  # the first and the last may be cut short
    if not totals.any():
        return 7 if {5, 6} <= set(weekday) else 5
    return int(np.clip(round(np.quantile(totals[totals > 0], 0.75)), 1, 7))
