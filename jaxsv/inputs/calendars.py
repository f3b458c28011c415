"""Calendar arithmetic on arrays of times. NaT marks a missing time."""

import numpy as np
import pandas as pd

YEARS = 1600, 2200  # the first and the last year of a valid date
# A number is taken for a Unix time if it is in this range of seconds: the years 1979 to 2128.
EPOCH_SECONDS = 3e8, 5e9
NO_TIME = np.datetime64("NaT", "us")


def local_times(index: pd.Index) -> np.ndarray:
    """Return the times as a local clock shows them, without their time zone."""
    return pd.DatetimeIndex(index).tz_localize(None).to_numpy()


def dates_from(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Combine integer years, months and days into dates, with NaT where no such date exists."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid = (year >= YEARS[0]) & (year <= YEARS[1]) & (month >= 1) & (month <= 12)
    return np.where(valid & (days.astype("M8[M]") == months), days.astype("M8[us]"), NO_TIME)


def year_month_day(times: np.ndarray) -> tuple[np.ndarray, ...]:
    """Split times that are all present into integer years, months and days."""
    index = pd.DatetimeIndex(times)
    return tuple(np.asarray(part, np.int64) for part in (index.year, index.month, index.day))


def week_and_weekday(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each time's week since 1970, and its weekday, with Monday as 0."""
    return np.divmod(times.astype("M8[D]").view(np.int64) + 3, 7)  # day 0 was a Thursday


def gaps_in_days(times: np.ndarray) -> np.ndarray:
    """Return the signed number of days from each time to the next, skipping missing times."""
    return np.diff(times[~np.isnat(times)]) / np.timedelta64(1, "D")


def is_monotonic(times: np.ndarray) -> bool:
    """Return whether the times are in order, either oldest first or newest first."""
    gaps = gaps_in_days(times)
    return bool((gaps >= 0).all() or (gaps <= 0).all())
