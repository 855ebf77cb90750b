"""`cells.py FILE ARGUMENTS` runs the file in IPython, with a new cell at each `# %%`."""

import sys
from pathlib import Path

from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

sys.argv.pop(0)
shell = InteractiveShell.instance(
    config=Config(HistoryManager={"enabled": False}),
    ipython_dir=str(Path.cwd()),
    ast_node_interactivity="none",
    colors="nocolor",
)
for cell in Path(sys.argv[0]).read_text(encoding="utf-8").split("# %%"):
    shell.run_cell(cell, store_history=True).raise_error()
