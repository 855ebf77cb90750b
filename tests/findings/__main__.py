"""`python -m tests.findings FOLDER...` stores sweeps' results and rewrites the manual's tables."""

import re
import sys
from pathlib import Path

from tests.findings import energy
from tests.findings.records import RESULTS, store
from tests.findings.tables import PAGES

for folder in sys.argv[1:]:
    store(Path(folder))
energy.draw()
for name, tables in PAGES.items():
    text = (page := RESULTS.parent / name).read_text("utf-8")
    for table in (make() for make in tables):
        header = table.partition("\n")[0]
        if not (old := re.search(rf"{re.escape(header)}\n(\|.*\n)*", text)):
            sys.exit(f"{name} has no table that starts with {header}")
        text = text.replace(old[0], table)
    page.write_text(text, "utf-8")
