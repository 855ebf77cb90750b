"""A results folder of each format opens, and goes on under the same ids."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipeline.report.build import write_report
from pipeline.store.files import FORMAT_VERSION
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.data import load_dataset
from sim.simulation import Simulation
from tests.helpers import airsweep

FIXTURES = Path(__file__).parents[2] / "fixtures"
OLD = SweepFolder(FIXTURES / "format-1" / "old")


def newest_checkpoint(run):
    return max(run.checkpoints().values(), key=lambda checkpoint: checkpoint.round)


def test_format_1_opens_and_its_sweep_still_has_the_same_ids():
    runs = list(OLD.runs())
    assert [(run.parameters["scheme"], run.state.status) for run in runs] == [
        ("genie", "finished"),
        ("blue", "finished"),
    ]
    assert all(run.metrics()["round"].to_pylist() == [0, 1, 2, 3] for run in runs)
    ids = [setup.run_id for setup in load_sweep(str(OLD.sweep_file)).runs]
    assert ids == [run.run_id for run in runs]


def test_its_report_is_made_from_its_own_plan(tmp_path):
    copy = SweepFolder(Path(shutil.copytree(OLD.path, tmp_path / "old")))
    write_report(copy)
    summary = pq.read_table(copy.summary_file).to_pydict()
    last = [run.metrics()["accuracy"][3].as_py() for run in OLD.runs()]
    assert (summary["final_accuracy"], summary["energy"]) == (last, [None, None])


@pytest.mark.faults
def test_it_resumes(tmp_path):
    copy = SweepFolder(Path(shutil.copytree(OLD.path, tmp_path / "old")))
    arguments = ("--set", "rounds=4", "--out", tmp_path, "--workers", 1, "--no-mlflow")
    airsweep("run", OLD.sweep_file, *arguments)
    assert "rounds = 4" in (copy.path / "sweep.toml").read_text()
    assert "--set rounds=4 --engine fused</pre>" in copy.report_file.read_text()
    assert "2 of the runs began before airsweep counted energy" in copy.report_file.read_text()

    for setup in load_sweep(str(OLD.sweep_file), ["rounds=4"]).runs:
        old, new = OLD.run(setup.run_id), copy.run(setup.run_id)
        assert [entry["from_round"] for entry in new.provenance()] == [0, 3]
        assert set(new.provenance()[1]["revisions"].values()) == {1}
        assert new.metrics().slice(0, 4) == old.metrics()

        straight = Simulation(setup, load_dataset("mnist-mini", None))
        last = list(straight.records())[-1]
        # Another processor rounds differently, so this is close and not exact.
        assert new.metrics()["loss"][4].as_py() == pytest.approx(last.loss, rel=1e-4)
        resumed = newest_checkpoint(new).simulation
        assert resumed.keys() == newest_checkpoint(old).simulation.keys() | {"energy"}
        assert new.metrics()["energy"].null_count == 5  # and not a count from round 4
        for name in newest_checkpoint(old).simulation:
            expected = straight.state()[name]
            assert np.linalg.norm(resumed[name] - expected) <= 0.01 * np.linalg.norm(expected), name


def test_format_2_opens_and_its_checkpoints_go_on():
    folder = SweepFolder(FIXTURES / "format-2" / "old")
    setups = load_sweep(str(folder.sweep_file), ["rounds=4"]).runs
    assert [setup.run_id for setup in setups] == [run.run_id for run in folder.runs()]
    for setup, run in zip(setups, folder.runs(), strict=True):
        assert run.metrics()["validation_accuracy"].null_count == 4
        assert run.metrics()["energy"].to_pylist() == pytest.approx([0, 88, 176, 264])
        data = setup.dataset and load_dataset(setup.dataset, None)
        resumed, straight = Simulation(setup, data), Simulation(setup, data)
        resumed.restore(newest_checkpoint(run.folder).simulation)
        (ours,), (*_, theirs) = resumed.records(), straight.records()
        assert ours.energy == pytest.approx(352)
        assert ours.symbol_nmse == pytest.approx(theirs.symbol_nmse, rel=0.01)


def test_format_3_opens_and_goes_on_with_its_statistics_and_optimiser():
    folder = SweepFolder(FIXTURES / "format-3" / "old")
    (setup,), (run,) = load_sweep(str(folder.sweep_file), ["rounds=4"]).runs, folder.runs()
    assert setup.run_id == run.run_id
    assert run.metrics()["validation_accuracy"].null_count == 2
    resumed, straight = (Simulation(setup, load_dataset(setup.dataset)) for _ in range(2))
    resumed.restore(newest_checkpoint(run.folder).simulation)
    assert [len(list(each.records())) for each in (resumed, straight)] == [1, 5]
    for name in ("weights", "statistics", "server_optimiser/mean", "server_optimiser/steps"):
        assert resumed.state()[name] == pytest.approx(straight.state()[name], abs=1e-3), name


def test_todays_format_has_its_folder():
    assert (FIXTURES / f"format-{FORMAT_VERSION}").is_dir()
