"""Locate the year, month, day, time and zone within the shape of a written date.

A shape is a cell's text with every digit written as 0, such as "00/00/0000".
"""

import functools
import re
from typing import NamedTuple

from jaxsv.inputs.parsing import words
from jaxsv.inputs.parsing.shapes import LONGEST_CELL

Span = tuple[int, int]

CLOCK = re.compile(
    r"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?)(?:[.,](?P<fraction>0+))?)?"
    r"(?: ?(?P<half>[AaPp])\.? ?[Mm]\.?)?(?: ?(?:Uhr|h))?"
    r"(?: ?(?P<zone>Z|[A-Z]{2,5}))?(?: ?(?P<sign>[-+])"
    r"(?P<hours>00|(?<=[A-Z].)0)(?::?(?P<minutes>00))?)?"
    r"(?: [A-Z]{3,5}| ?\[[\w/]+\]| \([\w ]+\))?$"
)
_COMPACT_CLOCK = re.compile(
    r"(?<=0{8})[ T_-]?(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:\.?(?P<fraction>0{3,9}))?)?"
    r"(?P<zone>Z)?(?:(?P<sign>[-+])(?P<hours>00):?(?P<minutes>00))?$"
)
_FILLERS = {"t", "de", "del", "of", "at", "st", "nd", "rd", "th", "er", "\u0433"}
_FILLERS |= set("年月日년월일")


class Form(NamedTuple):
    """Where each field of a date stands in its shape, as spans of characters."""

    readings: dict[str, dict[str, Span]]  # by order, such as "dmy"; "" if only one is possible
    month: int  # 0 unless it is written as a word
    months_each: int  # 3 if the month's number counts quarters
    clock: dict[str, Span]
    half: str  # "a", "p" or ""
    zone: str  # a name, the sign of an offset, or ""


@functools.lru_cache(maxsize=4096)
def form_of(shape: str) -> Form | None:
    """Analyse a shape as a date, or return None if it cannot be one."""
    if len(shape) > LONGEST_CELL:
        return None
    time = CLOCK.search(shape) or _COMPACT_CLOCK.search(shape)
    date = shape[: time.start()] if time else shape
    if re.search(r"[^\w ,./'-]|[1-9]", date) or (time and ":" in time[0] and date[-1:] == "0"):
        return None
    spans = [match.span() for match in re.finditer("0+", date)]
    names = [name for name in re.findall(r"[^\W\d_]+", date) if name.lower() not in _FILLERS]
    if names and len(spans) + len(names) > 3 and words.is_weekday(names[0]):
        del names[0]
    period = "".join(names).upper()
    month = words.month(names[0]) if len(names) == 1 else None
    if month:
        readings = _beside_a_month(spans)
    elif not names or period in ("Q", "M"):
        readings = _in_figures(spans, quarter=period == "Q")
    else:
        return None
    if not readings or (len(spans) == 2 and not names and re.search("[ ,']", date.strip())):
        return None
    found = time.groupdict() if time else {}
    clock = {k: time.span(k) for k, text in found.items() if time and text and text[0] == "0"}
    zone = found.get("sign") or found.get("zone") or ""
    half = (found.get("half") or "").lower()
    return Form(readings, month or 0, 3 if period == "Q" else 1, clock, half, zone)


def _lengths(spans: list[Span]) -> str:
    return "".join(str(min(end - start, 9)) for start, end in spans)


def _named(order: str, spans: list[Span]) -> dict[str, Span]:
    return dict(zip(order, spans, strict=True))


def _beside_a_month(spans: list[Span]) -> dict[str, dict[str, Span]]:
    lengths = _lengths(spans)
    for pattern, order in (("4", "y"), ("4[12]", "yd"), ("[12]4|12", "dy")):
        if re.fullmatch(pattern, lengths):
            return {"": _named(order, spans)}
    if lengths == "22":
        return {"dmy": _named("dy", spans), "mdy": _named("dy", spans), "ymd": _named("yd", spans)}
    return {}


def _in_figures(spans: list[Span], quarter: bool) -> dict[str, dict[str, Span]]:
    lengths = _lengths(spans)
    if lengths in ("8", "6") and not quarter:
        return _compact(*spans[0])
    for pattern, order in (("4[12]", "ym"), ("[12]4", "my"), ("4[12][12]", "ymd")):
        if re.fullmatch(pattern, lengths) and not (quarter and "d" in order):
            return {"": _named(order, spans)}
    if quarter:
        return {}
    orders = ["dmy", "mdy"] if re.fullmatch("[12][12][24]", lengths) else []
    orders += ["ymd"] if re.fullmatch("2[12][12]", lengths) else []
    return {order: _named(order, spans) for order in orders}


def _compact(start: int, end: int) -> dict[str, dict[str, Span]]:
    readings: dict[str, dict[str, Span]] = {}
    for order in ("ymd", "dmy", "mdy"):
        readings[order], at = {}, start
        for field in order:
            width = end - start - 4 if field == "y" else 2
            readings[order][field] = at, at + width
            at += width
    if end - start == 6:
        readings["ym"] = {"y": (start, start + 4), "m": (start + 4, end)}
    return readings
