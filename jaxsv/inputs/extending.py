"""A sample with more days: new returns, or days to come."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.sample import Sample, regressors_of, table_of
from jaxsv.inputs.series import counted, label, numbers, one_series, returns_of
from jaxsv.inputs.times import comparable, is_dated
from jaxsv.inputs.unit_errors import unit_error_warnings
from jaxsv.runtime.reporting import warn

# After a dividend, earlier adjusted prices are rescaled and rounded again, so old returns change
# slightly. Changes up to this size are accepted.
LARGEST_ROUNDING = 0.05  # in standard deviations of the returns


def with_future(sample: Sample, n: int, x_mean: Any, x_vol: Any) -> Sample:
    """The sample, by position, and n missing days. Dated regressors count from after its end."""
    index, horizons = sample.returns.index, pd.RangeIndex(1, n + 1)
    tables: list[Any] = []
    for name, old, x in zip(("x_mean", "x_vol"), sample[1:], (x_mean, x_vol), strict=True):
        _check_given(
            name, old, x, f"for each of the {n} days ahead" if n > 1 else "for the day ahead"
        )
        if old is None:
            tables.append(None)
            continue
        table = _like(name, old, x)
        if is_dated(index) and is_dated(table.index):
            past, times = comparable(index, table.index)
            table = table.set_axis(times).loc[_after(times, past, name)]
            table = table.sort_index(kind="stable").iloc[:n]
            if not table.index.is_unique:
                row = label(table.index, int(np.argmax(table.index.duplicated())))
                raise InputError(f"{name} has the row {row} more than once")
        if len(table) != n:
            raise InputError(
                f"{name} has {counted(len(table), 'row')} for the days after {label(index, -1)},"
                f" but the forecast needs {n:,}"
            )
        tables.append(
            pd.concat([old, regressors_of(name, table, horizons, False)], ignore_index=True)
        )
    return Sample(pd.Series(np.pad(sample.returns, (0, n), constant_values=np.nan)), *tables)


def with_returns(sample: Sample, y: Any, x_mean: Any, x_vol: Any) -> Sample:
    """The sample and new returns. Labelled rows that it has already must agree, and count once."""
    old = sample.returns
    given = numbers(one_series([y] if np.isscalar(y) else y), "the new return")
    labelled = isinstance(y, pd.Series | pd.DataFrame) and not _merely_counted(given, old)
    if labelled:
        past, times = comparable(old.index, given.index)
        new = _new_rows(given.set_axis(times), old.set_axis(past))
    elif pd.api.types.is_integer_dtype(old.index):
        given.index = pd.RangeIndex(len(given), name=old.index.name) + int(old.index.max()) + 1
        new = np.ones(len(given), bool)
    else:
        raise InputError(
            f"the returns are labelled up to {label(old.index, -1)}, so new ones need labels too:"
            " pass a pandas Series"
        )
    tables: list[Any] = []
    for name, before, x in zip(("x_mean", "x_vol"), sample[1:], (x_mean, x_vol), strict=True):
        _check_given(name, before, x, "for each new return")
        if before is None:
            tables.append(None)
            continue
        table = _like(name, before, x)
        if len(table) == len(given) and table.index.equals(pd.RangeIndex(len(given))):
            table = table.set_axis(given.index)
        tables.append(pd.concat([before, regressors_of(name, table, given.index[new], labelled)]))
    if labelled and isinstance(old.index, pd.DatetimeIndex):
        given = given.set_axis(times)
    whole = pd.concat([old, given[new]]).rename(old.name)
    if whole.index.nlevels == old.index.nlevels:
        whole = whole.rename_axis(old.index.names)
    returns = returns_of(whole)
    for message in unit_error_warnings(returns):
        if message not in unit_error_warnings(old):
            warn(message)
    return Sample(returns, *(x if x is None else x.set_axis(whole.index) for x in tables))


def _merely_counted(given: pd.Series, old: pd.Series) -> bool:
    """Whether the index of `given` is only pandas' default 0, 1, ..., and identifies no rows.

    Return False if `given` repeats most of the old series from row 0, as its labels then match.
    """
    if not given.index.equals(pd.RangeIndex(len(given))):
        return False
    if len(given) < len(old) or old.index[0] != 0:
        return True
    agreeing = _agree(given.iloc[: len(old)], old, old)[old.notna().to_numpy()]
    return bool(agreeing.mean() <= 0.5)


def _agree(again: pd.Series, before: pd.Series, old: pd.Series) -> np.ndarray:
    """Which of the returns that are given again differ by no more than rounding."""
    tolerance = LARGEST_ROUNDING * old.std(ddof=0)
    return np.isclose(again, before, rtol=1e-9, atol=tolerance, equal_nan=True)


def _after(new: pd.Index, old: pd.Index, what: str) -> np.ndarray:
    try:
        return np.asarray(new > old[-1])
    except (TypeError, ValueError):
        raise InputError(
            f"the labels of {what} ({new.dtype}) cannot follow those of the returns ({old.dtype})"
        ) from None


def _new_rows(given: pd.Series, old: pd.Series) -> np.ndarray:
    timed = isinstance(old.index, pd.DatetimeIndex | pd.PeriodIndex)
    ordered = timed or pd.api.types.is_numeric_dtype(old.index)
    known = given.index.isin(old.index)
    new = _after(given.index, old.index, "the new returns") if ordered else ~known
    if (early := np.flatnonzero(~new & ~known & given.notna())).size and (
        given.index[early[-1]] > old.index[0]
    ):
        row = label(given.index, early[-1])
        raise InputError(f"the return at row {row} lies before the last one, and is new; fit anew")
    if (twice := np.flatnonzero(given.index.duplicated() & new)).size:
        raise InputError(f"the new returns have the row {label(given.index, twice[0])} twice")
    again = given[known]
    before = old[~old.index.duplicated(keep="last")].reindex(again.index)
    same = _agree(again, before, old)
    if not same.all():
        at = int(np.argmin(same))
        raise InputError(
            f"the return at row {label(again.index, at)} was {before.iloc[at]:g}, and is now"
            f" {again.iloc[at]:g}; pass only the new rows, or fit anew"
        )
    return new


def _check_given(name: str, old: pd.DataFrame | None, x: Any, rows: str) -> None:
    if old is None and x is not None:
        raise InputError(f"the model was fitted without {name}, so it cannot use one now")
    if old is not None and x is None:
        raise InputError(f"the model was fitted with {name}: pass {name}= with a row {rows}")


def _like(name: str, old: pd.DataFrame, x: Any) -> pd.DataFrame:
    """A table with the fitted columns: by name if it has names, and otherwise by position."""
    table = table_of(name, [x] if np.isscalar(x) else x)
    named = not any(t.columns.equals(pd.RangeIndex(t.shape[1])) for t in (table, old))
    if named and not table.columns.equals(old.columns):
        if absent := [title for title in old.columns if title not in table.columns]:
            raise InputError(f"{name} has no column {absent[0]!r}, which the fit used")
        table = table[old.columns]
    if table.shape[1] != old.shape[1]:
        raise InputError(
            f"{name} has {counted(table.shape[1], 'column')}, but the fit used {old.shape[1]}"
        )
    return table.set_axis(old.columns, axis=1)
