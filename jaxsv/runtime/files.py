"""Write files atomically, and write CSV that a spreadsheet cannot mistake for formulas."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import IO

import pandas as pd

FORMULA_STARTS = "=", "+", "-", "@"  # a spreadsheet runs a cell that begins with one of these


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` once it is complete and flushed to disk."""
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe is not replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        if target.exists():
            open(target, "r+b").close()  # refuses a file that is read-only
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file with UTF-8 text."""
    with replacing(path) as file:
        file.write(text.encode())


def _escaped(value: Hashable) -> Hashable:
    if not isinstance(value, str):
        return value
    # A lone carriage return may be written without quotes, and would then start a new row.
    text = re.sub(r"\r\n?", "\n", value)
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text


def csv_text(table: pd.DataFrame, index: bool = True) -> str:
    """Format a table as CSV, with an apostrophe before any text that looks like a formula."""
    table = table.reset_index(allow_duplicates=True) if index else table.copy()
    for i, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(i, table.iloc[:, i].map(_escaped).to_numpy())
    return table.rename(columns=_escaped).to_csv(index=False, lineterminator="\n")
