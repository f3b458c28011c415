"""Extend a panel with new rows."""

import pandas as pd

from jaxsv.inputs.extending import with_returns
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import ByColumn


def with_rows(sample: Sample, y: ByColumn) -> pd.DataFrame:
    """Return the table of a panel's old and new rows."""
    return with_returns(sample, y, None, None).table
