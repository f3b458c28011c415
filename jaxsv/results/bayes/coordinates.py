"""Labels as the coordinates of an ArviZ object, in the types that NetCDF can store."""

import numpy as np
import pandas as pd

from jaxsv.inputs.times import times_of


def coordinates_of(index: pd.Index) -> np.ndarray:
    """Convert an index to an array that NetCDF can store.

    Numbers and text are unchanged, times with a zone become UTC, and other labels become text.
    """
    labels = index.to_numpy()
    if labels.dtype.kind in "iufmM":
        return labels
    if not all(isinstance(one, str) for one in labels) and (times := times_of(index)) is not None:
        return (times if times.tz is None else times.tz_convert(None)).to_numpy()
    return np.array([str(one) for one in labels], object)
