"""A series of returns with its regressors, checked against one another."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsv.backend.padding import capacity
from jaxsv.core.errors import InputError
from jaxsv.functional.arguments import data_of
from jaxsv.inputs.series import as_table, check_order, counted, label, numbers, returns_of
from jaxsv.inputs.times import comparable
from jaxsv.models.data import Data
from jaxsv.models.markov import Model

MOST_REGRESSORS = 500
WHOLE = np.int32(np.iinfo(np.int32).max)  # a window that holds every series whole


class Sample(NamedTuple):
    """The regressors are on the index of the returns."""

    returns: pd.Series
    x_mean: pd.DataFrame | None
    x_vol: pd.DataFrame | None

    @property
    def regressors(self) -> dict[str, pd.DataFrame]:
        """Those that are given, by the name of their coefficients."""
        named = {"beta_mean": self.x_mean, "beta_vol": self.x_vol}
        return {name: x for name, x in named.items() if x is not None}

    @property
    def values(self) -> np.ndarray:
        """The data as the pure layer takes them."""
        return self.returns.to_numpy()

    def element_names(self, domains: dict[str, Any], model: Any = None) -> list[str]:
        """A name for each number in domains or arrays: "mu", "phi[0]", or "beta_vol[Monday]"."""
        names = []
        for name, domain in domains.items():
            if name in self.regressors:
                names += [f"{name}[{title}]" for title in self.regressors[name].columns]
            elif domain.shape:
                names += [name + str(list(at)) for at in np.ndindex(domain.shape)]
            else:
                names.append(name)
        return names

    def by_day(self, columns: Any) -> pd.DataFrame:
        """An engine's arrays, or a dict of them, on the index and without their padding."""
        return pd.DataFrame(columns).iloc[: len(self.returns)].set_axis(self.returns.index)

    def rows(self, stop: int, start: int = 0) -> "Sample":
        """A stretch of it, by position."""
        parts: Any = (x if x is None else x.iloc[start:stop] for x in self)
        return type(self)(*parts)

    def data(self, model: Model, window: int | None = None, skips_padding: bool = False) -> Data:
        """The sample as the engines take it. Call this inside the front door.

        `skips_padding` is that of the engine which will run on it.
        """
        # With a window in every case, a fit and its forecasts share their programs.
        opening = WHOLE if window is None else np.int32(window)
        data = padded(self.values, opening, skips_padding)
        rows = (0, len(data.y) - len(self.returns)), (0, 0)
        x_mean, x_vol = (x if x is None else jax.device_put(np.pad(x, rows)) for x in self[1:])
        return data_of(model, data._replace(x_mean=x_mean, x_vol=x_vol), None, None)


def padded(
    values: Float[np.ndarray, "n *day"], window: np.int32 | None = None, skips_padding: bool = False
) -> Data:
    """A series as the engines take it. Padding changes no result."""
    y = np.full((capacity(len(values), skips_padding), *values.shape[1:]), np.nan)
    y[: len(values)] = values
    return Data(jax.device_put(y), np.int32(len(values)), window=window)  # type: ignore[arg-type]


def stacked(series: list[Float[np.ndarray, " n"]]) -> Data:
    """Series that are padded to one length, as a batch with a row for each."""
    y = np.full((len(series), capacity(len(series[0]))), np.nan)
    for row, values in zip(y, series, strict=True):
        row[: len(values)] = values
    lengths = np.array([len(values) for values in series], np.int32)
    return Data(y, lengths, window=np.full(len(y), WHOLE))  # type: ignore[arg-type]


def sample_of(y: Any, x_mean: Any, x_vol: Any) -> Sample:
    """Check the returns and the regressors."""
    returns = returns_of(y)
    index, labelled = returns.index, isinstance(y, pd.Series | pd.DataFrame)
    tables = (regressors_of(*x, index, labelled) for x in (("x_mean", x_mean), ("x_vol", x_vol)))
    return Sample(returns, *tables)


def regressors_of(name: str, x: Any, index: pd.Index, labelled: bool) -> pd.DataFrame | None:
    """A float64 table on `index`. Rows go by label if both sides have labels, else by position."""
    if x is None:
        return None
    table = table_of(name, x)
    unlabelled = table.index.equals(pd.RangeIndex(len(table))) and len(table) == len(index)
    by_label = labelled and isinstance(x, pd.Series | pd.DataFrame) and not unlabelled
    if by_label and not table.index.equals(index):
        wanted, held = comparable(index, table.index)
        if not held.is_unique:
            row = label(table.index, int(np.argmax(held.duplicated())))
            raise InputError(f"{name} has the row {row} more than once")
        if (absent := np.flatnonzero(~wanted.isin(held))).size:
            raise InputError(f"{name} has no row {label(index, absent[0])}, which the returns have")
        table = table.set_axis(held).loc[wanted]
    elif not by_label:
        check_order(table.index, f"the dates of {name}")
    if len(table) != len(index):
        raise InputError(
            f"{name} has {counted(len(table), 'row')}, but there"
            f" {'is' if len(index) == 1 else 'are'} {counted(len(index), 'return')}"
        )
    columns = []
    for title, column in table.set_axis(index).items():
        what = f"{name} column {title!r}"
        values = numbers(column, what, truths=True).to_numpy()
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            cause = "missing" if np.isnan(values[bad[0]]) else "infinite"
            raise InputError(f"{what} at row {label(index, bad[0])} is {cause}")
        columns.append(values)
    return pd.DataFrame(np.column_stack(columns), index, table.columns)


def table_of(name: str, x: Any) -> pd.DataFrame:
    """Whatever holds regressors, as a DataFrame."""
    table = as_table(name, x)
    if not table.shape[1]:
        raise InputError(f"{name} has no columns")
    if table.shape[1] > MOST_REGRESSORS:
        raise InputError(
            f"{name} has {table.shape[1]:,} columns, over the limit of {MOST_REGRESSORS}"
        )
    return table
