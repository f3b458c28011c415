"""Turn what users pass into checked NumPy values, or say what is wrong with it and where."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.backend.control import is_traced
from jaxsv.core.errors import InputError, check_length
from jaxsv.domains.relative import excesses
from jaxsv.domains.scalar import Domain
from jaxsv.functional.arguments import check_names, shaped
from jaxsv.inputs.times import first_out_of_order

LARGEST = 1e100  # beyond it, or below its inverse, squares leave the range of float64
SEVERAL = "pick one, or use fit_many or a model of several series"


def label(index: pd.Index, position: int) -> str:
    """A row's index label, with a date shown as a date."""
    value = index[position]
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def counted(count: int, noun: str) -> str:
    """Such as "1 return" or "1,000 returns"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def check_order(index: pd.Index, what: str = "the dates") -> None:
    """Refuse dates, of any type, that do not run from the oldest to the newest."""
    if (row := first_out_of_order(index)) is not None:
        advice = "sort them, oldest first"
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            advice = f"convert them with pandas.to_datetime, and {advice}"
        raise InputError(f"{what} are out of order at row {label(index, row)}; {advice}")


def returns_of(y: Any) -> pd.Series:
    """A float64 copy of one series of returns, NaN where missing, with its index and name."""
    series = numbers(one_series(y), "the return")
    index, values = series.index, series.to_numpy()
    observed = values[~np.isnan(values)]
    if not len(observed):
        raise InputError(
            "the series is empty" + (": every return is missing" if len(values) else "")
        )
    least, most = observed.min(), observed.max()
    if (largest := max(-least, most)) > LARGEST:
        bad = np.flatnonzero(np.abs(values) > LARGEST)
        cause = "infinite" if np.isinf(values[bad[0]]) else f"too large ({values[bad[0]]:g})"
        raise InputError(f"the return at row {label(index, bad[0])} is {cause}")
    if len(observed) > 1 and most - least <= 1e-12 * largest:
        raise InputError(f"the series is constant: every return is {observed[0]:g}")
    if 0 < largest < 1 / LARGEST:
        raise InputError(f"the returns are too small (at most {largest:g}); rescale them")
    check_order(index)
    return series


def one_series(y: Any) -> pd.Series:
    """Whatever holds one column, as a Series."""
    if is_traced(y):
        raise InputError("the returns are being traced by JAX; use jaxsv.functional there")
    check_length("the series", y)
    if isinstance(y, pd.Series):
        return y
    if isinstance(y, pd.DataFrame):
        if y.shape[1] != 1:
            raise InputError(f"expected one series, not a table of {y.shape[1]} columns; {SEVERAL}")
        return y.iloc[:, 0]
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    values = np.asarray(y, dtype=None if hasattr(y, "shape") else object)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        what = f"an array of shape {values.shape}" if values.ndim else f"{y!r:.60}"
        advice = f"; {SEVERAL}" * (values.ndim == 2)
        raise InputError(f"expected one series of returns, not {what}{advice}")
    return pd.Series(values, name=getattr(y, "name", None) or None)


def as_table(name: str, x: Any) -> pd.DataFrame:
    """Whatever holds one column or several, as a DataFrame."""
    if is_traced(x):
        raise InputError(f"{name} is being traced by JAX; use jaxsv.functional there")
    check_length(name, x)
    if isinstance(x, pd.Series | pd.DataFrame):
        return pd.DataFrame(x)
    if np.ma.isMaskedArray(x):
        x = np.ma.filled(x.astype(float), np.nan)
    values = np.asarray(x, dtype=None if hasattr(x, "shape") else object)
    if values.ndim not in (1, 2):
        what = f"an array of shape {values.shape}" if values.ndim else f"{x!r:.60}"
        raise InputError(f"{name} must be a series or a table, not {what}")
    return pd.DataFrame(values, columns=getattr(x, "columns", None), copy=False)


def numbers(series: pd.Series, what: str, truths: bool = False) -> pd.Series:
    """A float64 copy, NaN where missing. With `truths`, True and False count as 1 and 0."""
    if series.dtype.kind in ("cmM" if truths else "bcmM"):
        raise InputError(f"{what} must be given in real numbers, not of type {series.dtype}")
    if series.dtype.kind in "bfiu":
        values = series.to_numpy(np.float64, copy=True, na_value=np.nan)
        return pd.Series(values, series.index, name=series.name, copy=False)
    values = np.full(len(series), np.nan)
    for row, (value, missing) in enumerate(zip(series, series.isna(), strict=True)):
        try:
            if isinstance(value, str | bytes | complex) or (isinstance(value, bool) and not truths):
                raise TypeError
            values[row] = np.nan if missing else float(value)
        except (TypeError, ValueError):
            place = label(series.index, row)
            raise InputError(f"{what} at row {place} is not a number: {value!r:.40}") from None
    return pd.Series(values, series.index, name=series.name)


def params_of(
    domains: dict[str, Domain], values: Any, what: str = "params"
) -> dict[str, np.ndarray]:
    """Parameter values as float64 arrays, each among `domains`, finite and in range."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict of values by name, not {values!r:.60}")
    check_names(domains, dict(values))
    checked = {}
    for name, value in values.items():
        if is_traced(value):
            raise InputError(
                f"parameter {name!r} is being traced by JAX; use jaxsv.functional there"
            )
        domain = domains[str(name)]
        array = shaped(str(name), domain, value)
        if array.dtype.kind not in "fiu":
            raise InputError(f"parameter {name!r} must be a number, not {value!r:.40}")
        if not (np.isfinite(array).all() and domain.contains(array)):
            need = domain.requirement if np.isfinite(array).all() else "finite"
            raise InputError(f"parameter {name!r} must be {need}, not {array.tolist()}")
        checked[str(name)] = array.astype(np.float64)
    for name, excess in excesses(domains, checked).items():
        if excess > 0:
            need, given = domains[name].requirement, checked[name].tolist()
            raise InputError(f"parameter {name!r} must be {need}, not {given}")
    return checked


def level_of(level: Any) -> float:
    """The probability of a band."""
    if not (isinstance(level, float | np.floating) and 0 < level <= 0.999):
        raise InputError(f"level must be a probability above 0 and at most 0.999, not {level!r}")
    return float(level)
