"""The lengths to which series are padded, so that series of different lengths share programs."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

BLOCK_DAYS = 256  # a recursion that skips padding works on blocks of this many days
ORDINARY_LENGTH = 8192  # about 32 years of daily returns

_least_rows: ContextVar[int] = ContextVar("least_rows", default=0)


@contextlib.contextmanager
def padding_as_if(rows: int) -> Iterator[None]:
    """In this block, pad shorter series as if they had `rows` days, so that all share programs."""
    token = _least_rows.set(rows)
    try:
        yield
    finally:
        _least_rows.reset(token)


def padded_length(rows: int, skips_padding: bool = False) -> int:
    """The length to which a series of `rows` days is padded.

    Padding costs almost nothing in a computation that skips it. For such a computation, every
    series of up to `ORDINARY_LENGTH` days gets that length, and a longer one gets the next power of
    two. Any other computation pays for each padded day, so the length is only rounded up to one of
    four steps between consecutive powers of two.
    """
    rows = max(rows, _least_rows.get())
    if skips_padding:
        return max(ORDINARY_LENGTH, 1 << (rows - 1).bit_length())
    step = max(BLOCK_DAYS, 2 ** (rows.bit_length() - 3))
    return -(-rows // step) * step
