"""Cells that are run as IPython runs them, without a kernel."""

import contextlib
import importlib
import itertools
import linecache
import sys
import textwrap
from pathlib import Path
from types import ModuleType

from pipeline.python.documents import as_document
from sim.parts import sharing
from sim.parts.loading import forget_edited, load_part

NUMBERS = itertools.count()


class Notebook:
    def __init__(self, folder):
        self.folder, self.main = folder, ModuleType("__main__")

    def __call__(self, *cells):
        """IPython keeps each cell's lines under a made-up name."""
        for cell in map(textwrap.dedent, cells):
            name = f"<cell {next(NUMBERS)}>"
            linecache.cache[name] = len(cell), None, cell.splitlines(True), name
            exec(compile(cell, name, "exec"), vars(self.main))
        return vars(self.main)

    def write(self, **modules):
        for name, text in modules.items():
            (self.folder / f"{name}.py").write_text(textwrap.dedent(text))
        importlib.invalidate_caches()

    def reference(self, name="Mine"):
        """What a sweep gets for the notebook's variable."""
        code = vars(self.main)[name]
        return as_document({"aggregation": code}, self.folder / "results")["aggregation"]

    def source(self, name="Mine"):
        return Path(self.reference(name).rpartition(":")[0]).read_text()

    def at_a_worker(self, name="Mine"):
        reference = self.reference(name)
        own = sharing.take_own_modules()
        try:
            forget_edited()
            return load_part("aggregation", reference).target
        finally:
            sharing.take_own_modules()
            sys.modules.update(own)


@contextlib.contextmanager
def notebook_in(folder, monkeypatch):
    notebook, known = Notebook(folder), {*sys.modules}
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(linecache, "cache", {})
    monkeypatch.setitem(sys.modules, "__main__", notebook.main)
    yield notebook
    for name in {file.stem for file in folder.glob("*.py")} - known:
        sys.modules.pop(name, None)
