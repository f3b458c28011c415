"""Runs notebooks in this interpreter, and saves their outputs in place.

With NOTEBOOK_SIZE=small they take fewer replications and draws, as the tests do.
"""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def executed(path):
    """The notebook with fresh outputs and no timings. A failing cell raises."""
    os.environ.pop("MPLBACKEND", None)  # or the plots would not be inline
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=None,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": Path(path).parent}},
    ).execute()
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    for path in parser.parse_args().notebooks:
        nbformat.write(executed(path), path)
