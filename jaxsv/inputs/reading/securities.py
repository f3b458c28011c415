"""Long tables, which have a row for each date and security."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxsv.inputs.parsing import words
from jaxsv.inputs.parsing.shapes import BadCell
from jaxsv.inputs.reading.limits import check_limit
from jaxsv.inputs.reading.table import Column

ADVICE = "if the table has a row for each date and security, name their column with by= (--by)"


def rows_of_each(cells: np.ndarray, frame: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """Each identifier as it is written, in order of appearance, and its rows of `frame`."""
    codes, names = pd.factorize(np.array([cell.strip() for cell in cells.tolist()], object))
    check_limit("columns", len(names))
    check_limit("values to read", len(names) * frame.index.nunique())
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for name, rows in zip(names, groups, strict=True):
        if name:
            yield name, rows
        elif (filled := frame.iloc[rows, 0].notna().to_numpy()).any():
            raise BadCell(rows[filled.argmax()], "so its value belongs to no security")


def like_identifiers(names: Iterable[str]) -> list[str]:
    """A warning for each identifier that may be another one, typed differently."""
    seen: dict[str, str] = {}
    return [
        f"the identifiers {first!r} and {name!r} are alike, but were read as two securities"
        for name in names
        if (first := seen.setdefault(_folded(name), name)) != name
    ]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".").lstrip("0")


def identifiers(columns: Sequence[Column]) -> Column | None:
    """Find a column with a heading such as "Ticker" in which at least two values are repeated."""
    for column in columns:
        if words.plain(column.label) in words.IDENTIFIER:
            counts = Counter(filter(None, column.sample))
            if sum(count > 1 for count in counts.values()) > 1:
                return column
    return None


def seems_long(columns: Sequence[Column]) -> bool:
    """Whether there are several identifiers, or dates that mostly occur more than once."""
    dates = [c.sample for c in columns if c.kind == "date" or words.plain(c.label) in words.DATE]
    repeated = bool(dates) and all(len(set(cells)) < 0.7 * len(cells) for cells in dates)
    return repeated or identifiers(columns) is not None
