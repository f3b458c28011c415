"""Results put into words: as a table in text or HTML, and as values for JSON."""

import html
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsv._version import __version__
from jaxsv.front.inputs import label
from jaxsv.models.markov import Model


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Facts about a result, a `table` with a row for each parameter, and any notes."""

    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...]
    _formats: dict[str, str] = field(default_factory=dict)  # of the columns that have their own

    def _cells(self) -> pd.DataFrame:
        cells = self.table.apply(lambda x: x.apply(_cell, args=(self._formats.get(str(x.name)),)))
        return cells.loc[:, (cells != "").any()]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        blocks = [
            "\n".join(f"{name:<{width}}{value}" for name, value in self.facts.items()),
            self._cells().to_string(col_space=12 if self.table.shape[1] < 6 else 8),
            *(textwrap.fill(f"Note: {note}.", 96, subsequent_indent="  ") for note in self.notes),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts).to_frame().to_html(header=False)
        notes = "".join(f"<p>Note: {html.escape(note)}.</p>" for note in self.notes)
        return f"<div>{facts}{self._cells().to_html()}{notes}</div>"


def _cell(value: Any, layout: str | None) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "n/a"
    if layout:
        return format(value, layout)
    return f"{value:.5f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def describe_returns(returns: pd.Series) -> str:
    """Their name, number and dates."""
    index, count = returns.index, returns.count()
    words = f"{count:,} returns"
    if missing := len(index) - count:
        words += f" and {missing:,} missing"
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        words += f", {label(index, 0)} to {label(index, -1)}"
    return words if returns.name is None else f"{returns.name}: {words}"


def report_of(model: Model, **findings: Any) -> dict[str, Any]:
    """The version, the model and the findings, as plain values with None for NaN."""
    described = {"family": type(model).__name__, **vars(model)}
    return _jsonable({"jaxsv": __version__, "model": described, **findings})


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _jsonable(item) for name, item in value.items()}
    if isinstance(value, tuple | np.ndarray):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)
