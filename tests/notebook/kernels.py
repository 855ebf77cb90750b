"""A real Jupyter kernel, and the tutorial as a notebook.

`python -m tests.notebook.kernels` writes docs/tutorial.ipynb anew from docs/tutorial.md.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

DOCS = Path(__file__).parents[2] / "docs"


def client_for(notebook, folder, python=sys.executable, **options):
    """Its kernel runs `python` in `folder`, and talks over loopback."""
    (place := folder / ".kernels" / "ours").mkdir(parents=True)
    command = [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (place / "kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    specs = KernelSpecManager(kernel_dirs=[str(place.parent)])
    manager = AsyncKernelManager(kernel_name="ours", kernel_spec_manager=specs, ip="127.0.0.1")
    resources = {"metadata": {"path": str(folder)}}
    client = NotebookClient(notebook, manager, resources=resources, record_timing=False, **options)
    client.owns_km = True
    return client


def tutorial_cells():
    """The page's text and code in turn."""
    parts = re.split(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), flags=re.S)
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    return [kinds[i % 2](part.strip(), id=f"cell-{i}") for i, part in enumerate(parts)]


def _write_tutorial():
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbformat.v4.new_notebook(cells=tutorial_cells())
        client_for(notebook, Path(folder), coalesce_streams=True).execute()
        kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
        notebook.metadata = {"kernelspec": kernel}
        text = nbformat.writes(nbformat.from_dict(notebook)).replace(folder + os.sep, "")
    (DOCS / "tutorial.ipynb").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    _write_tutorial()
