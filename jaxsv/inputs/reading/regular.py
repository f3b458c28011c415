"""The fast path, through pandas, for text whose lines all have the same fields.

It is many times faster than `layout.gather` and the parsers, and must give the same result. If
there is any doubt it returns None, and the general path is used.
"""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.inputs.calendars import YEARS, local_times
from jaxsv.inputs.parsing import numbers
from jaxsv.inputs.parsing.shapes import MISSING, shape_of
from jaxsv.inputs.reading.layout import Layout
from jaxsv.inputs.reading.table import Body, Column, kind_of

_ISO = re.compile(r"0000-00-00([ T]00:00(:00(\.0{1,6})?)?(Z|[-+]00:00)?)?")
_GAPS = sorted({spelt for mark in MISSING for spelt in (mark, mark.upper())} | {"NaN", "None"})
_OPTIONS: dict[str, Any] = {
    "header": None,
    "keep_default_na": False,
    "skipinitialspace": True,
    "skip_blank_lines": False,
}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # whose default misses the last digit
    _OPTIONS["float_precision"] = "round_trip"


def read_regular(
    body: bytes,
    separator: str,
    decimal: str | None,
    layout: Layout,
    dates: Sequence[Column],
    series: Sequence[Column],
    texts: Sequence[Column],
) -> Body | None:
    """Read plain numbers as floats, ISO dates as times, and other columns as text."""
    width, count = len(layout.columns), layout.last - layout.first + 1
    if not _is_regular(body, separator.encode(), width, count):
        return None
    decimal = decimal or ("," if "," in numbers.marks_shown(series[0].sample) else ".")
    floats = [column for column in series if _is_plain(column, decimal, separator)]
    floats += [c for c in dates if len(dates) == 1 and all(map(str.isdigit, c.sample))]
    iso = len(dates) == 1 and _is_iso(dates[0])
    wanted = {f"c{column.position}": column for column in [*dates, *series, *texts]}
    types: dict[str, type] = {n: float if c in floats else object for n, c in wanted.items()}
    times = [next(iter(wanted))] * iso
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame: Any = pd.read_csv(
                io.BytesIO(body),
                sep=separator,
                names=[f"c{i}" for i in range(width)],  # pandas would take numbers for places
                usecols=list(wanted),
                dtype={name: kind for name, kind in types.items() if name not in times},
                decimal=decimal,
                parse_dates=times,  # all in the format of the first
                na_values={name: _GAPS for name, kind in types.items() if kind is float},
                **_OPTIONS,
            )
    except (ValueError, OverflowError):
        return None
    columns: dict[int, Any] = {
        wanted[name].position: pd.DatetimeIndex(c) if c.dtype.kind == "M" else c.to_numpy()
        for name, c in frame.items()
    }
    if len(frame) != count or not all(_as_sampled(c, columns[c.position]) for c in floats):
        return None
    key = columns[[*dates, *series][0].position]  # an empty row would show here
    if iso:
        sound = isinstance(key, pd.DatetimeIndex) and _are_sound(key)
    else:
        sound = not ((key == "") if key.dtype == object else np.isnan(key)).any()
    return Body(columns, np.arange(layout.first, layout.last + 1)) if sound else None


def _is_regular(body: bytes, mark: bytes, width: int, count: int) -> bool:
    """Whether each line has `width` fields, and no quotes enclose a separator or a line end."""
    if mark == b" " and any(gap in body for gap in (b"  ", b"\n ", b" \n", b"\t")):
        return False
    skeleton = body.translate(None, bytes(set(range(256)) - set(mark + b'"\n')))
    skeleton = skeleton.replace(b'""', b"") + b"\n" * (not body.endswith(b"\n"))
    return skeleton == (mark * (width - 1) + b"\n") * count


def _is_iso(column: Column) -> bool:
    """Return whether the sample has ISO dates of a single shape and a single offset.

    The first month must be at most 12, or pandas would guess another order of the fields.
    """
    shapes = set(map(shape_of, column.sample))
    if len(shapes) != 1 or not _ISO.fullmatch(shape := shapes.pop()):
        return False
    offsets = {cell[-6:] for cell in column.sample if shape[-6] in "+-" and len(shape) > 10}
    return len(offsets) < 2 and column.sample[0][5:7] <= "12"


def _are_sound(times: pd.DatetimeIndex) -> bool:
    """Return whether the parsed times are all present, in range, and really from the file.

    pandas reads "now" and "today" as the current time, which is recognised by its microseconds.
    """
    first, last = times.min(), times.max()
    if times.hasnans or not YEARS[0] <= first.year <= last.year <= YEARS[1]:
        return False
    yesterday = np.datetime64("now") - np.timedelta64(1, "D")
    recent = times[local_times(times) > yesterday]
    return not recent.microsecond.to_numpy().any()


def _is_plain(column: Column, decimal: str, separator: str) -> bool:
    """Whether the sample has bare numbers only, and leaves no doubt about their decimal mark."""
    shapes = {shape_of(cell) for cell in column.sample if kind_of(cell) != "missing"}
    if not all(re.fullmatch(rf"-?0+(\{decimal}0+)?([eE][-+]?0+)?", shape) for shape in shapes):
        return False
    if all(decimal in shape for shape in shapes) and separator == "," and shapes:
        return True
    whole = shapes and not any(decimal in shape for shape in shapes)
    return bool(whole) or numbers.marks_shown(column.sample) == {decimal}


def _as_sampled(column: Column, values: np.ndarray) -> bool:
    """Return whether the values are finite, and are integers if the sample has only integers.

    A value such as 1.002 after 998 probably has a thousands separator.
    """
    if np.isinf(values).any():
        return False
    whole = all(cell.isdigit() or kind_of(cell) == "missing" for cell in column.sample)
    return not (whole and (np.floor(values) < values).any())
