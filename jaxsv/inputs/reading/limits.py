"""Limits on the size of a file. Each is checked before the memory for it is allocated."""

from jaxsv.core.errors import InputError

MOST = {
    "bytes": 1_000_000_000,  # as stored, and again as unpacked
    "rows": 10_000_000,
    "columns": 10_000,
    "values to read": 50_000_000,
    "bytes in one line": 1_000_000,
}


def check_limit(what: str, count: int) -> None:
    """Refuse a count above the limit of that name."""
    if count > MOST[what]:
        raise InputError(f"the file is over the limit of {MOST[what]:,} {what}")
