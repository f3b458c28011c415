"""A table of results, as text and as HTML."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Facts about a result, a `table` with a row for each parameter, and any notes."""

    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _cells(self) -> pd.DataFrame:
        cells = self.table.map(_cell)
        return cells.loc[:, (cells != "").any()]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        blocks = [
            "\n".join(f"{name:<{width}}{value}" for name, value in self.facts.items()),
            self._cells().to_string(col_space=12),
            *(textwrap.fill(f"Note: {note}.", 96, subsequent_indent="  ") for note in self.notes),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts).to_frame().to_html(header=False)
        notes = "".join(f"<p>Note: {html.escape(note)}.</p>" for note in self.notes)
        return f"<div>{facts}{self._cells().to_html()}{notes}</div>"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "n/a"
    return f"{value:.5f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
