"""The tutorial runs as a user gets it: from a wheel, outside the checkout, in a real kernel."""

import ast
import contextlib
import sqlite3
import subprocess
import sys
import sysconfig
import venv

import nbformat
import pytest

from tests.helpers import states_in_mlflow
from tests.notebook.kernels import DOCS, client_for, tutorial_cells

pytestmark = pytest.mark.notebook


@pytest.fixture
def python(tmp_path):
    """Of an environment with the wheel, which borrows ours for the libraries alone."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=DOCS.parent, check=True, capture_output=True)
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    install = ["--python", python, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl")]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return python


def test_the_notebook_is_the_page_executed_and_imports_only_common_libraries():
    stored = nbformat.read(DOCS / "tutorial.ipynb", 4).cells
    assert [cell.source for cell in stored] == [cell.source for cell in tutorial_cells()]
    code = [cell for cell in stored if cell.cell_type == "code"]
    assert all(cell.outputs[-1].output_type == "execute_result" for cell in code)
    nodes = list(ast.walk(ast.parse("\n".join(cell.source for cell in code))))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    assert names == {"airsweep", "dataclasses", "numpy"}


def test_it_runs_from_an_installed_wheel_and_ends_in_a_labelled_pdf(python, tmp_path):
    (folder := tmp_path / "my study").mkdir()
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(airsweep.__file__)"))
    client_for(notebook, folder, python, timeout=600).execute()
    assert notebook.cells[-1].outputs[0].text.startswith(str(tmp_path / "env"))

    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 4
    said = "".join(each.get("text", "") for each in outputs)
    assert "channels: 6 to run, 6 done already" in said and "warning" not in said.lower()
    assert states_in_mlflow(folder / "results/mlflow.db") == ["FINISHED"] * (21 + 6 + 12 + 18)
    with contextlib.closing(sqlite3.connect(folder / "results/mlflow.db")) as database:
        own = "select count(*) from latest_metrics where key = 'metrics.unsent'"
        assert database.execute(own).fetchone() == (6 + 6 + 9,)
    assert b"/Type3" not in (folder / "accuracy.pdf").read_bytes()
    text = subprocess.check_output(["pdftotext", folder / "accuracy.pdf", "-"], text=True)
    assert "Sampled, odds" in text and "$" not in text and "seeds" not in text
