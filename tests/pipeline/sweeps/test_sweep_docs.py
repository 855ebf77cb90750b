"""docs/sweeps.md says what the code does."""

import hashlib
import re
from pathlib import Path

from pipeline.sweeps.source import MAX_FILE_BYTES
from pipeline.sweeps.spec import MAX_RUNS
from sim.planning.checks import MEMORY_LIMIT

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")


def test_the_first_example_has_as_many_runs_as_the_page_says(load):
    example = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    assert f"This is {len(load(example).runs)} runs" in PAGE


def test_the_example_id_is_right(load):
    page = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    identity, run_id = re.search(r"printf '(.*)' \| sha256sum.*# (\w+)", page).groups()
    assert run_id == hashlib.sha256(identity.encode()).hexdigest()[:16]
    assert run_id == load("[base]", "seed=1", "snr_db=20").runs[0].run_id


def test_the_limits_are_stated():
    for limit in (f"{MAX_FILE_BYTES >> 20} MiB", f"{MAX_RUNS:,}", f"{MEMORY_LIMIT >> 30} GiB"):
        assert f"| {limit} |" in PAGE
