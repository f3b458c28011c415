"""A panel of returns, or of realised covariances, checked column by column."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError, check_choice, check_length
from jaxsv.functional.panel_arguments import check_no_regressors
from jaxsv.inputs.holidays import holiday_concerns
from jaxsv.inputs.sample import Sample, sample_of
from jaxsv.inputs.screening import FEWEST_RETURNS, check_rank, screen
from jaxsv.inputs.series import as_table, check_order, label, returns_of
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel.base import MOST_SERIES, PanelModel

TWINS = 1 - 1e-9  # a correlation beyond this makes two columns one
PAIR = "series", "with"  # the levels of the columns of realised covariances


class PanelSample(Sample):
    """`returns` is a DataFrame. Realised covariances have a column for each pair of series."""

    __slots__ = ()

    @property
    def realised(self) -> bool:
        """Whether it holds covariances."""
        table: Any = self.returns
        return tuple(table.columns.names) == PAIR

    @property
    def names(self) -> pd.Index:
        """Those of the series."""
        columns: Any = self.returns.columns
        return columns.get_level_values(0).unique().rename(None) if self.realised else columns

    @property
    def values(self) -> np.ndarray:
        values = self.returns.to_numpy()
        return values.reshape(len(values), len(self.names), -1) if self.realised else values

    def element_names(self, domains: dict[str, Any], model: Any = None) -> list[str]:
        """Such as "phi[USD]", "loadings[USD, 0]" or "correlation[USD, GBP]"."""
        names = []
        for name in domains:
            counted = model.factor_axes.get(name, ())
            for at in np.argwhere(model.parameters[name].distinct):
                parts = (str(i if axis in counted else self.names[i]) for axis, i in enumerate(at))
                names.append(f"{name}[{', '.join(parts)}]" if len(at) else name)
        return names

    def by_day(self, columns: Any) -> pd.DataFrame:
        parts = {
            part: Sample.by_day(self, x).set_axis(self.names, axis=1) for part, x in columns.items()
        }
        return pd.concat(parts, axis=1)

    def ahead(self) -> "PanelSample":
        """By position, and with one more day, which is missing."""
        table = self.returns.reset_index(drop=True)
        return PanelSample(table.reindex(range(len(table) + 1)), None, None)


def model_and_sample(model: Model, y: Any, x_mean: Any, x_vol: Any) -> tuple[Any, Sample]:
    """Any model, sized for its data if it is a panel's, and the checked data."""
    check_model(model)
    if not isinstance(model, PanelModel):
        return model, sample_of(y, x_mean, x_vol)
    check_no_regressors(model, x_mean, x_vol)
    table: Any = covariances_of(y) if len(model.day_shape) > 1 else panel_of(y)
    sample = PanelSample(table, None, None)
    return model.sized(len(sample.names)), sample


def frame_of(y: Any) -> pd.DataFrame:
    """Whatever holds a column for each series, as a DataFrame with distinct names."""
    table = as_table("the panel", pd.DataFrame(y) if isinstance(y, dict) else y)
    if not 0 < table.shape[1] <= MOST_SERIES:
        raise InputError(
            f"a panel has from 1 to {MOST_SERIES:,} series, one a column, not {table.shape[1]:,}"
        )
    if table.columns.has_duplicates:
        raise InputError(f"two columns are named {table.columns[table.columns.duplicated()][0]!r}")
    return table


def by_column(check: Any, table: pd.DataFrame) -> list[Any]:
    """`check` of each column. A refusal names it."""
    found = []
    for name, column in table.items():
        try:
            found.append(check(column))
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
    return found


def panel_of(y: Any) -> pd.DataFrame:
    """A float64 copy, NaN where missing."""
    table = frame_of(y)
    values = np.column_stack(by_column(returns_of, table))
    return from_prices_like(pd.DataFrame(values, table.index, table.columns), y)


def from_prices_like(table: pd.DataFrame, *sources: object) -> pd.DataFrame:
    """Set `table.attrs["kind"]` to "prices" if any source has that mark, and return the table."""
    if any(isinstance(x, pd.DataFrame) and x.attrs.get("kind") == "prices" for x in sources):
        table.attrs["kind"] = "prices"
    return table


def covariances_of(y: Any) -> pd.DataFrame:
    """From an array (days, N, N), or a table with N rows a day, as from `rolling().cov()`."""
    check_length("the covariances", y)
    names: Any = None
    days: Any = None
    if isinstance(y, pd.DataFrame) and tuple(y.columns.names) == PAIR:
        names, days = y.columns.get_level_values(0).unique(), y.index
    elif isinstance(y, pd.DataFrame) and y.index.nlevels == 2:
        names, days = y.columns, y.index.get_level_values(0).unique()
        if not y.index.equals(pd.MultiIndex.from_product([days, names])):
            raise InputError("each day needs a row for each series, in the order of the columns")
    try:
        values = np.array(y, float)
    except (TypeError, ValueError):
        raise InputError(
            "the realised covariances must be numbers, of shape (days, N, N)"
        ) from None
    values = values if names is None else values.reshape(len(days), len(names), -1)
    if values.ndim != 3 or values.shape[1] != values.shape[2] or not values.size:
        raise InputError(
            f"realised covariances must have the shape (days, N, N), not {values.shape}"
        )
    index = pd.RangeIndex(len(values)) if days is None else days
    whole = np.flatnonzero(~np.isnan(values).any((1, 2)))
    if not len(whole):
        raise InputError("every realised covariance matrix has a missing entry")
    if (bad := np.flatnonzero(np.isinf(values).any((1, 2)))).size:
        raise InputError(f"the covariance at row {label(index, bad[0])} is infinite")
    sizes = np.sqrt(np.abs(np.diagonal(values[whole], axis1=1, axis2=2))) + 1e-100
    unit = values[whole] / sizes[:, None] / sizes[..., None]
    good = (np.abs(unit - unit.mT).max((1, 2)) < 1e-5) & (np.linalg.eigvalsh(unit)[:, 0] > 1e-14)
    if not good.all():
        row = label(index, whole[np.argmin(good)])
        raise InputError(f"the covariance at row {row} is not symmetric and positive definite")
    check_order(index)
    names = range(values.shape[1]) if names is None else names
    columns = pd.MultiIndex.from_product([names, names], names=PAIR)
    return pd.DataFrame(values.reshape(len(values), -1), index, columns)


def concerns_of(sample: Sample, free: list[str]) -> list[str]:
    """Refuse any data that cannot be fitted, and return the concerns about the rest."""
    if not isinstance(sample, PanelSample):
        concerns = screen(sample.returns, "const" in free)
        check_rank(sample, free)
        return concerns
    table: Any = sample.returns
    if sample.realised:
        if (count := len(table.dropna())) < FEWEST_RETURNS:
            raise InputError(f"a fit needs at least {FEWEST_RETURNS} whole matrices, not {count}")
        return []
    found = by_column(lambda column: screen(column, "const" in free), table)
    _check_distinct(table)
    return [
        f"column {name!r}: {one}" for name, some in zip(table, found, strict=True) for one in some
    ] + holiday_concerns(table)


def _check_distinct(table: pd.DataFrame) -> None:
    """A column that others fix exactly would make every covariance singular."""
    twins = np.argwhere(np.tril(table.corr(min_periods=10).abs().to_numpy() > TWINS, -1))
    if len(twins):
        second, first = table.columns[twins[0]]
        raise InputError(
            f"column {second!r} duplicates column {first!r}, up to its scale; drop one"
        )
    whole = table.dropna().to_numpy()
    if len(whole) > 2 * whole.shape[1]:
        whole = whole - whole.mean(0)
        pivots, sizes = np.abs(np.diag(np.linalg.qr(whole, "r"))), np.linalg.norm(whole, axis=0)
        if (idle := np.flatnonzero(pivots < 1e-7 * sizes)).size:
            name = table.columns[idle[0]]
            raise InputError(f"column {name!r} is a combination of the columns before it; drop it")


def portfolio_of(weights: Any, names: pd.Index) -> np.ndarray:
    """Weights in the order of the series: equal by default, and 0 for a name that is left out."""
    if weights is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(weights, dict | pd.Series):
        for name in dict(weights):
            check_choice("series in weights:", name, names.tolist())
        weights = [dict(weights).get(name, 0) for name in names]
    try:
        values = np.array(weights, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(names),) or not np.isfinite(values).all() or not values.any():
        raise InputError(
            f"weights must be a dict by name, or {len(names)} finite numbers that are not all zero,"
            f" not {weights!r:.60}"
        )
    return values


def rows_of(days: Any, index: pd.Index) -> np.ndarray:
    """The positions of some days: a whole number is a position, and anything else a label."""
    positions = np.arange(len(index))
    if days is None:
        return positions
    found = []
    for day in days if pd.api.types.is_list_like(days) else [days]:
        ends = (day.start, day.stop) if isinstance(day, slice) else (day,)
        counted = all(end is None or hasattr(end, "__index__") for end in ends)
        try:
            if isinstance(day, bool | np.bool_):
                raise KeyError
            found.append(positions[day] if counted else pd.Series(positions, index).loc[day])
        except (KeyError, IndexError, TypeError, ValueError):
            span = f"{label(index, 0)} to {label(index, -1)}"
            raise InputError(f"there is no day {day!r} among the {len(index):,}, {span}") from None
    if not (rows := np.concatenate([np.ravel(one) for one in [*found, positions[:0]]])).size:
        raise InputError(f"days={days!r:.60} selects no day")
    return rows
