"""A study of the link alone, from `airsweep record` to the figures and MLflow."""

import contextlib
import sqlite3

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipeline.store.metrics import row_of
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim import Estimate, Scheme, simulate
from sim.radio.transmitter import split
from tests.helpers import airsweep, results_of, write_sweep
from tests.pipeline.report.folders import csv_rows

ROUNDS = 60


def write_channels(path, seed):
    draws = np.random.default_rng(seed).normal(size=(100, 16, 4, 2)) @ [1, 1j]
    np.savez(path, H=draws, axes="draw antenna client")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    path = tmp_path_factory.mktemp("link")
    training = write_sweep(path, "training", base={"scheme": "genie", "rounds": 2})
    said = airsweep("record", training, path / "updates.npz").stdout
    assert "2 rounds of 4 clients, with 12,810 weights each" in said
    write_channels(path / "measured.npz", 0)
    write_sweep(
        path,
        "link",
        base={"updates": "updates.npz", "rounds": ROUNDS},
        grid={"scheme": ["blue", "sum-same"], "channel": ["rayleigh", "measured.npz"]},
        cases=[{"snr_db": [10, 20]}],
    )
    return path


def run(home, *arguments, expect=0):
    return airsweep("run", "link.toml", "--workers", 1, *arguments, cwd=home, expect=expect)


@pytest.fixture(scope="module")
def folder(home):
    """Begun with fewer rounds, and then extended."""
    run(home, "--set", "rounds=4", "--no-mlflow")
    printed = run(home).stdout
    assert "symbol NMSE" in printed and "accuracy" not in printed
    return SweepFolder(home / "results" / "link")


def test_the_recording_holds_what_a_scheme_is_handed(home):
    seen = []

    class Watching(Scheme):
        def aggregate(self, updates, uplink):
            seen.append(updates)
            return Estimate(uplink.merge(updates))

    config = load_sweep(str(home / "training.toml")).runs[0].config
    list(simulate(config.replace(scheme=Watching)))
    with np.load(home / "updates.npz") as file:
        np.testing.assert_array_equal([split(each) for each in file["updates"]], seen)


@pytest.mark.faults
def test_an_extended_run_has_the_bits_of_a_straight_one_and_no_model(home, folder):
    stored = results_of(folder.path)
    assert len(stored) == 8 and not list(folder.path.glob("runs/*/model.npz"))
    for setup in load_sweep(str(home / "link.toml")).runs:
        assert stored[setup.run_id]["metrics"] == [repr(row_of(r)) for r in simulate(setup.config)]


@pytest.mark.faults
def test_the_closed_form_is_drawn_where_it_holds(folder):
    rows = csv_rows((folder.figures / "symbol-nmse-vs-snr-db.csv").read_bytes())
    assert len(rows) == 8 and not (folder.figures / "accuracy.png").exists()
    assert all(bool(row["closed_form"]) == (row["channel"] == "rayleigh") for row in rows)
    fading = np.logspace(-1, 0, 4)
    for row in (row for row in rows if row["closed_form"]):
        spread = 0.02 if row["scheme"] == "blue" else 0.11  # of a mean over these rounds
        assert float(row["symbol_nmse"]) == pytest.approx(float(row["closed_form"]), rel=3 * spread)
        if row["scheme"] == "blue":
            snr = 10 ** (float(row["snr_db"]) / 10)
            known = 4 * snr * fading**2 / (1 + 4 * snr * fading)
            nmse = (1 + snr * np.sum(fading - known)) / (snr * known * (16 - 4))
            assert float(row["closed_form"]) == pytest.approx(nmse.mean())


@pytest.mark.faults
def test_energy_reaches_the_summary_and_mlflow(home, folder):
    summary = pq.read_table(folder.summary_file).to_pylist()
    assert {row["final_accuracy"] for row in summary} == {None}
    blue = [row["energy"] for row in summary if row["scheme"] == "blue"]
    assert blue == pytest.approx([ROUNDS * 4 * (4 + 40)] * 4)
    with contextlib.closing(sqlite3.connect(home / "results" / "mlflow.db")) as database:
        found = database.execute("select value from latest_metrics where key = 'energy'")
        assert sorted(value for (value,) in found) == sorted(row["energy"] for row in summary)


@pytest.mark.parametrize(("name", "runs"), [("measured.npz", 4), ("updates.npz", 8)])
@pytest.mark.faults
def test_a_changed_file_is_refused(home, folder, name, runs):
    original = (home / name).read_bytes()
    with np.load(home / name) as file:
        arrays = {key: array if key == "axes" else 2 * array for key, array in file.items()}
    np.savez(home / name, **arrays)
    try:
        assert f"{name} has changed since {runs} of the runs" in run(home, expect=2).stderr
    finally:
        (home / name).write_bytes(original)


def test_record_names_all_that_stands_in_its_way(home):
    original = (home / "updates.npz").read_bytes()
    settings = ("--set", "seed=0,1", "--set", "participation=0.5", "--set", "rounds=100000")
    said = airsweep("record", "training", "updates.npz", *settings, cwd=home, expect=2).stderr
    for cause in ("has 2 runs", "needs all clients", "limit is 8 GiB", "is there already"):
        assert cause in said
    assert (home / "updates.npz").read_bytes() == original
