"""Read returns from a plain CSV file. What it cannot read for certain, it refuses."""

import csv
import os
import re

import numpy as np
import pandas as pd

from jaxsv.front.inputs import label
from jaxsv.front.screening import looks_like_prices
from jaxsv.numerics.errors import InputError, check_choice

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "nd", ".", "-"})
PREFERRED = "adjclose", "adjustedclose", "close"
DATE_NAMES = "date", "time", "datetime", "timestamp", "day"
ISO_DATE = r"(\d{4}-\d\d(-\d\d)?|(1[6-9]|2[01])\d\d[01]\d[0-3]\d)([ T]\d\d:\d\d.*)?"


def read_returns(
    path: str | os.PathLike[str], column: str | None = None, kind: str = "auto"
) -> pd.Series:
    """Read one series from a comma-separated UTF-8 file, oldest first.

    Prices become percent log returns between consecutive available prices, dated by the later one.
    Returns are passed on unchanged, with NaN where one is missing.

    Args:
        path: the file. Dates, if it has them, are written year first, as in 2024-01-31.
        column: the column to read. By default an adjusted close, a close, or the only one.
        kind: "prices", "returns", or "auto" to tell from the values.

    Returns:
        The returns. `attrs` holds the `column` and the `kind` that were chosen.
    """
    check_choice("kind", kind, ("auto", "prices", "returns"))
    try:
        table = _read_table(path)
        dates = _find_dates(table)
        name = _choose_column(table.drop(columns=[] if dates is None else [dates.name]), column)
        values = _to_numbers(table[name])
        if dates is not None:
            values = _in_date_order(values, dates)
        kind = _tell_kind(values) if kind == "auto" else kind
        returns = percent_log_returns(values) if kind == "prices" else values
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    if dates is None:
        returns = returns.reset_index(drop=True)
    returns.attrs.update(column=name, kind=kind)
    return returns


def percent_log_returns(prices: pd.Series) -> pd.Series:
    """100 log(p[t] / p[t-1]) between consecutive available prices."""
    prices = prices.dropna()
    if (bad := np.flatnonzero(prices <= 0)).size:
        raise InputError(
            f"the price {_place(prices, bad[0])} is {prices.iloc[bad[0]]:g}, not above zero"
        )
    if len(prices) < 2:
        raise InputError("a return needs two prices, and there is only one")
    return pd.Series(100 * np.diff(np.log(prices.to_numpy())), prices.index[1:], name=prices.name)


def _place(values: pd.Series, position: int) -> str:
    dated = isinstance(values.index, pd.DatetimeIndex)
    return f"on {'' if dated else 'line '}{label(values.index, position)}"


def _read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The cells as text, indexed by line number."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, skipinitialspace=True)
            numbered = [(reader.line_num, row) for row in reader]
    except (UnicodeDecodeError, csv.Error):
        raise InputError("the file is not comma-separated UTF-8 text; save it as that") from None
    rows = {line: row for line, row in numbered if "".join(row).strip()}
    if not rows:
        raise InputError("the file is empty")
    header = [cell.strip() for cell in rows[min(rows)]]
    if re.search(r"[;\t]", "".join(header)):
        raise InputError("the file is separated by semicolons or tabs; save it with commas")
    for line, row in rows.items():
        if len(row) != len(header):
            raise InputError(
                f"line {line} has {len(row)} fields, but line {min(rows)} has {len(header)}"
            )
    if (
        re.fullmatch(ISO_DATE, header[0])
        or pd.to_numeric(pd.Series(header), errors="coerce").notna().all()
    ):
        header = [f"column {i + 1}" for i in range(len(header))]
    else:
        del rows[min(rows)]
    if not rows:
        raise InputError("the file is empty below its header")
    if twice := [name for name in header if header.count(name) > 1]:
        raise InputError(f"two columns are named {twice[0]!r}")
    return pd.DataFrame(list(rows.values()), list(rows), header).apply(
        lambda cells: cells.str.strip()
    )


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _find_dates(table: pd.DataFrame) -> pd.Series | None:
    """The first column of dates. Another form is refused: the rows' order would be unknown."""
    for name, cells in table.items():
        iso = cells.str.fullmatch(ISO_DATE)
        other = cells.str.contains(r"\d[/.-]\d+[/.-]\d|[A-Za-z]{3}.*\d{4}|\d-[A-Za-z]{3}")
        if (iso | other).mean() > 0.5 or (_plain(name) in DATE_NAMES and not _counts_rows(cells)):
            zoned = bool(cells.str.contains(r":\d\d ?(?:Z|[+-]\d\d:?\d\d)$").any())
            dates = pd.to_datetime(cells.where(iso), format="ISO8601", errors="coerce", utc=zoned)
            if (bad := cells[dates.isna()]).size:
                raise InputError(
                    f"line {bad.index[0]} has {bad.iloc[0]!r} for a date; write it as 2024-01-31"
                )
            return dates
    return None


def _counts_rows(cells: pd.Series) -> bool:
    numbers = pd.to_numeric(cells, errors="coerce")
    return bool(numbers.iloc[0] in (0, 1) and (numbers.diff().iloc[1:] == 1).all())


def _choose_column(table: pd.DataFrame, column: str | None) -> str:
    names = list(table.columns)
    if column is not None:
        alike = [name for name in names if _plain(name) == _plain(column)]
        if column not in names and len(alike) == 1:
            return alike[0]
        check_choice("column", column, names)
        return column
    for preferred in PREFERRED:
        if len(found := [name for name in names if _plain(name) == preferred]) == 1:
            return found[0]
    if len(names) > 1:
        numeric = [
            name for name in names if pd.to_numeric(table[name], errors="coerce").notna().any()
        ]
        names = [name for name in numeric if not _counts_rows(table[name])]
    if len(names) != 1:
        cause = f"the series could be {', '.join(names)}; choose one with column= (--column)"
        raise InputError(cause if names else "no column holds numbers")
    return names[0]


def _to_numbers(cells: pd.Series) -> pd.Series:
    present = ~cells.str.lower().isin(MISSING)
    if (bad := cells[present & ~np.isfinite(pd.to_numeric(cells, errors="coerce"))]).size:
        raise InputError(
            f"line {bad.index[0]} has {bad.iloc[0]!r} in {cells.name!r}, not a finite number"
        )
    if not present.any():
        raise InputError(f"column {cells.name!r} is empty")
    return cells.where(present).astype(float)


def _in_date_order(values: pd.Series, dates: pd.Series) -> pd.Series:
    """Sort by date. A date that repeats with the same value counts once."""
    values = values.set_axis(pd.DatetimeIndex(dates, name="date")).sort_index(kind="stable")
    if values.index.is_unique:
        return values
    by_date = values.groupby(level=0)
    if (clash := np.flatnonzero(by_date.nunique() > 1)).size:
        raise InputError(f"there are different values {_place(by_date.first(), clash[0])}")
    return by_date.first()


def _tell_kind(values: pd.Series) -> str:
    present = values.dropna().to_numpy()
    if len(present) > 2 and np.ptp(present) > 0:
        if looks_like_prices(present):
            return "prices"
        if 0.1 <= np.mean(present[present != 0] < 0) <= 0.9:
            return "returns"
    elif np.ptp(present) == 0:
        raise InputError(f"column {values.name!r} is constant: every value is {present[0]:g}")
    raise InputError(
        f"cannot tell whether {values.name!r} holds prices or returns; say so with kind= (--kind)"
    )
