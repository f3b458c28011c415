"""Detect the character that separates the fields of a text file."""

import csv
import re

import numpy as np

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing.shapes import tidy
from jaxsv.inputs.reading.table import kind_of

NONE = "\x1f"  # for a file of one column: a character that no text holds
_CANDIDATES = "\t", ";", "|", NONE, ",", " "  # the first wins a tie


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A run of spaces is one separator."""
    line = line.strip().replace("\t", " ") if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that leaves the most digits inside cells that are numbers, dates or times."""
    lines = [line for line in lines if line.strip()]
    step = max(1, sum(map(len, lines)) // 5000, len(lines) // 100)
    trial = lines[::-step]
    scores = {mark: [_explained(line, mark) for line in trial] for mark in _CANDIDATES}
    best = max(_CANDIDATES, key=lambda mark: sum(scores[mark]))
    # If most lines also parse as a single number, decide from those lines and not from a title.
    numbers = [line for line in lines if kind_of(tidy(line)) == "number"]
    if len(numbers) > len(lines) / 2 or best == NONE:
        return _one_column_or_two(lines, numbers, decimal)
    for mark in _CANDIDATES[:-1]:  # spaces also split titles, and so find numbers in them
        gained = sum(a > b for a, b in zip(scores[" "], scores[mark], strict=True))
        split_well = sum(score > 0 for score in scores[mark])
        if best == " " and mark != NONE and split_well > 2 * gained:
            return mark
    return best


def _explained(line: str, separator: str) -> int:
    if separator == " " and re.search(r"\d[;|]|[;|] ?\d", line):
        return 0
    cells = [cell for cell in map(tidy, split(line, separator)) if kind_of(cell) != "text"]
    if not any(kind_of(cell) == "number" for cell in cells):
        return 0
    return len(re.findall(r"\d", "".join(cells)))


def _one_column_or_two(lines: list[str], numbers: list[str], decimal: str | None) -> str:
    """Decide whether lines such as 1,234 hold one number or two, and return the separator."""
    for mark in ", ":
        parts = [split(line, mark) for line in numbers]
        parts = [cells for cells in parts if all(kind_of(tidy(c)) == "number" for c in cells)]
        divided = [cells for cells in parts if len(cells) > 1]
        if len(divided) <= len(numbers) / 2 or (mark == "," and decimal == ","):
            continue
        if any(re.match(r"0\d", cells[1]) or cells[0] == "-0" for cells in divided):
            continue  # no one writes a column of numbers so
        firsts = [cells[0] for cells in divided[:50]]
        if all(map(str.isdigit, firsts)) and set(np.diff(list(map(float, firsts)))) == {1}:
            return mark  # row numbers
        if len(divided) < len(parts):
            continue
        if all(len(first) in (8, 10, 13) for first in firsts):
            return mark  # compact dates or epochs
        above = lines[: lines.index(numbers[0])]
        names = split(above[-1], mark) if above else []
        if len(names) == 1:
            continue
        if mark == "," and len(names) == len(divided[0]) and ", " not in above[-1]:
            return mark
        if decimal and len(names) != len(divided[0]):
            continue
        raise InputError(
            f"{numbers[0].strip()[:40]!r} is ambiguous: one number or two? Set separator="
            f" (--separator) to {mark!r} for two, or to '' for one"
        )
    return NONE
