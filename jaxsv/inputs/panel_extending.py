"""A panel with more days."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.extending import with_returns
from jaxsv.inputs.holidays import holiday_concerns
from jaxsv.inputs.panel import PanelSample, covariances_of, frame_of, from_prices_like
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import counted
from jaxsv.runtime.reporting import warn


def with_rows(sample: PanelSample, y: Any) -> pd.DataFrame:
    """The old rows and the new, each column by the rules of one series. Names match by name."""
    old: Any = sample.returns
    if isinstance(y, pd.Series) and y.name is not None and set(y.index) == set(old.columns):
        y = y.to_frame().T  # one day, as `frame.iloc[-1]` gives it
    elif (
        not isinstance(y, pd.Series | pd.DataFrame | dict)
        and np.shape(y) == sample.values.shape[1:]
    ):
        y = [y]
    table = covariances_of(y) if sample.realised else frame_of(y)
    named = isinstance(y, pd.DataFrame | dict) or hasattr(y, "columns")
    if named and (absent := [name for name in old.columns if name not in table.columns]):
        raise InputError(f"the new rows have no column {absent[0]!r}; give NaN where it is missing")
    if not named and table.shape[1] != old.shape[1]:
        raise InputError(
            f"the new rows have {counted(table.shape[1], 'column')}, and not {old.shape[1]}"
        )
    table = table[old.columns] if named else table.set_axis(old.columns, axis=1)
    columns = []
    for name, column in table.items():
        try:
            new = column if isinstance(y, pd.DataFrame) else column.to_numpy()
            columns.append(with_returns(Sample(old[name], None, None), new, None, None).returns)
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
    whole = pd.DataFrame(np.column_stack(columns), columns[0].index, old.columns)
    if not sample.realised:
        for concern in holiday_concerns(from_prices_like(whole, old, y), len(old)):
            warn(concern)
    return whole
