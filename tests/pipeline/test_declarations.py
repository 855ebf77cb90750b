"""A metric and a kind of part that are only declared, in a copy of the source, reach everything."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipeline.store.sweep import SweepFolder
from tests.helpers import store_directly, write_files

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
KIND = """
    "toll": Kind(
        "What a round costs.",
        "free",
        {"free": BuiltIn("tolls:free"), "rising": BuiltIn("tolls:Rising", Naming("Rising toll"))},
        {"clients": "their number"},
        returns="The fee",
    ),
}

# These two"""
METRICS = """
    fees: Annotated[
        float | None,
        Metric(
            "Fees paid",
            "coins",
            lambda sent: sent.stages["toll"](len(sent.air.weights)),
            total=True,
            summary="last",
        ),
    ] = None
    crowd: Annotated[
        int | None, Metric("Crowd", "clients", lambda sent: sent.air.round * 10, summary="max")
    ] = None
"""
TOLLS = """
    def free(clients):
        return 0.0

    class Rising:
        def __init__(self, *, step: float = 1.0):
            self.step, self.state = step, {"fee": 0.0}

        def __call__(self, clients):
            self.state["fee"] += self.step
            return float(self.state["fee"] * clients)
"""
BASE = """
    [base]
    scheme = "sum-dense"
    updates = "gaussian"
    update_size = 20
    clients = 2
    rounds = 4
    eval_every = 2
"""
MORE = """
    toll_options.step = 0.5
    [grid]
    toll = ["free", "rising"]
    [[figures]]
    name = "paid"
    x = "fees"
    y = "crowd"
"""
PROGRAM = """
    from pipeline.cli import main
    from tests.helpers import store_directly
    from tests.reference_tables import parameter_rows, part_rows

    store_directly("toy.toml", "results", "rounds=2")
    store_directly("toy.toml", "results")
    store_directly("old.toml", "older")
    for command in (["report", "results/toy"], ["sync", "results"]):
        main(command, standalone_mode=False)
    print(*parameter_rows(), *part_rows(), sep="\\n")
"""


def insert(file, marker, text):
    source = file.read_text(encoding="utf-8")
    assert source.count(marker) == 1
    file.write_text(source.replace(marker, text), encoding="utf-8")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("declared")
    for package in ("airsweep", "pipeline", "sim"):
        shutil.copytree(ROOT / package, folder / package)
    insert(folder / "sim/parts/registry.py", "\n}\n\n# These two", KIND)
    insert(folder / "sim/measures.py", "    # A new metric goes here", METRICS + "    #")
    files = {"tolls.py": TOLLS, "toy.toml": BASE + MORE, "old.toml": BASE, "program.py": PROGRAM}
    write_files(folder, files)
    store_directly(folder / "old.toml", folder / "older", "rounds=2")  # by the code without them
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    (folder / "printed").write_text(done.stdout, encoding="utf-8")
    return folder


def rows(file, *names):
    return [tuple(row[name] for name in names) for row in pq.read_table(file).to_pylist()]


def test_they_are_in_the_checkpoint_and_go_on_from_it(study):
    *_, rising = SweepFolder(study / "results/toy").runs()
    last = max(rising.folder.checkpoints().values(), key=lambda checkpoint: checkpoint.round)
    # Two clients pay 0.5, 1, 1.5 and 2 each.
    assert (last.simulation["toll/fee"], last.simulation["fees"]) == (2, 10)
    expected = [(0, None), (1, 10), (3, 20), (6, 30), (10, 40)]
    assert rows(rising.folder.metrics_file, "fees", "crowd") == expected


def test_they_are_in_parquet_the_tables_and_the_figures(study):
    folder, names = study / "results/toy", ("toll", "toll_options.step", "fees", "crowd")
    assert rows(folder / "summary.parquet", *names) == [
        ("free", None, 0, 40),
        ("rising", 0.5, 10, 40),
    ]
    assert rows(folder / "metrics.parquet", "fees")[-1] == (10,)
    assert rows(folder / "tables/results.parquet", "toll", "fees") == [("free", 0), ("rising", 10)]
    assert rows(folder / "tables/differences.parquet", "a", "b", "fees") == [("rising", "free", 10)]
    latex = (folder / "tables/results.tex").read_text()
    assert "Rising toll & $4$ & $1$ & $10$ & $40$" in latex and "(coins)" in latex
    plotted = np.genfromtxt(folder / "figures/paid.csv", delimiter=",", names=True)
    assert plotted[["fees", "crowd"]][-2:].tolist() == [(3, 20), (10, 40)]


def test_they_are_in_mlflow_and_in_the_manuals_tables(study):
    with closing(sqlite3.connect(study / "results/mlflow.db")) as database:
        query = """select p.value, m.step, m.value from metrics m join params p using (run_uuid)
            where p.key = 'toll' and m.key = 'fees' order by 1, 2"""
        assert database.execute(query).fetchall()[3:] == [
            ("rising", step, fees) for step, fees in [(0, 0), (2, 3), (4, 10)]
        ]
    printed = (study / "printed").read_text(encoding="utf-8")
    assert "| `toll` | `free` | `free`, `rising`, or your own | What a round costs. |" in printed
    assert "| `toll` | `clients`, their number | | The fee |" in printed


def test_a_run_stored_before_them_keeps_its_id_and_has_nulls(study):
    (run,) = SweepFolder(study / "older/old").runs()
    assert len(list((study / "older/old/runs").iterdir())) == 1
    assert [attempt["from_round"] for attempt in run.folder.provenance()] == [0, 2]
    expected = [(None, None)] * 3 + [(None, 30), (None, 40)]  # a total cannot start halfway
    assert rows(run.folder.metrics_file, "fees", "crowd") == expected
