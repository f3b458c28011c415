"""Every notebook runs at its small size, and is saved with the outputs of a whole run."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def check_outputs(notebook):
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)


@each_notebook
def test_outputs_are_saved(path):
    check_outputs(json.loads(path.read_text("utf-8")))


@pytest.mark.slow
@each_notebook
def test_runs_small(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    small = os.environ | {"NOTEBOOK_SIZE": "small"}
    subprocess.run([sys.executable, FOLDER / "run.py", copy], env=small, check=True)
    check_outputs(json.loads(Path(copy).read_text("utf-8")))
