"""Writing files: whole or not at all, and with users' text as text."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

FORMULA = "=", "+", "-", "@"  # a spreadsheet runs a cell that begins with one of these


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete, and on disk."""
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe is not replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        if target.exists():
            open(target, "r+b").close()  # refuses a file that is read-only
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file with UTF-8 text."""
    with replacing(path) as file:
        file.write(text.encode())


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = re.sub(r"\r\n?", "\n", value)  # a bare return may go unquoted, and would start a row
    return f"'{text}" if text.lstrip().startswith(FORMULA) else text


def csv_text(table: pd.DataFrame, index: bool = True) -> str:
    """The table as CSV, with an apostrophe before any text that would be taken for a formula."""
    table = table.reset_index(allow_duplicates=True) if index else table.copy()
    for i, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(i, table.iloc[:, i].map(_inert).to_numpy())
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
