"""A folder that people have renamed, thinned out or copied too early is mended or explained."""

import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import airsweep
from pipeline.cli import main
from pipeline.report.figures import export
from pipeline.running import worker
from pipeline.running.mailbox import Mailbox
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.errors import InputError
from sim.simulation import Simulation
from tests.helpers import examples_of, results_of, store_directly, write_sweep

pytestmark = pytest.mark.faults


def go_on(sweep_file, *settings):
    """What `run` does, without Ray. Returns the round from which each open run went on."""
    sweep = load_sweep(str(sweep_file), settings)
    folder, data = SweepFolder(sweep_file.parent / sweep.name), sweep.runs[0].dataset
    shared = worker.WorkerSettings("auto", "cpu", 60, None, Path.cwd(), [])
    with open_session(sweep, folder) as session:
        session.survey({data: examples_of(data)}, RunOptions())
        session.write_plan("")
        starts = []
        for setup in (run.setup for run in session.open_runs):
            stored, mailbox = folder.run(setup.run_id), Mailbox.create(folder.claim(session.claim))
            _, report = worker.attempt_run(setup, examples_of(data), shared, stored, mailbox, "")
            starts.append(report.first_round)
        return starts


@pytest.fixture
def sweep(tmp_path):
    return write_sweep(tmp_path)


@pytest.fixture
def run(sweep):
    return next(store_directly(sweep, sweep.parent).runs()).folder


@pytest.fixture
def stopped(sweep, monkeypatch):
    """The folder of a sweep that was stopped in round 4 of 6, and then renamed."""
    with monkeypatch.context() as patch:
        patch.setattr(worker._Work, "_must_stop", lambda _, simulation: simulation.round == 4)
        go_on(sweep)
    return (sweep.parent / "tiny").rename(sweep.parent / "new")


@pytest.mark.parametrize("is_torn", [False, True])
@pytest.mark.parametrize("name", ["model.npz", "config.json", "metrics.parquet", "state.json"])
def test_a_derived_file_is_made_again_from_the_last_checkpoint(sweep, run, name, is_torn):
    file, before = run.path / name, (results_of(sweep.with_suffix("")), run.config())
    file.write_bytes(file.read_bytes()[:40]) if is_torn else file.unlink()
    assert (go_on(sweep), go_on(sweep)) == ([6], [])
    assert (results_of(sweep.with_suffix("")), run.config()) == before


def test_mending_with_fewer_rounds_loses_none(sweep, run):
    before = run.metrics(), run.model_file.read_bytes()
    run.model_file.unlink()
    assert go_on(sweep, "rounds=3") == [6]
    assert (run.metrics(), run.model_file.read_bytes(), run.state().status) == (*before, "finished")


@pytest.mark.parametrize("pattern", ["*.npz", "provenance.json"])
def test_what_no_checkpoint_gives_back_is_named_and_not_computed(sweep, run, pattern, capsys):
    for file in run.path.glob(pattern):
        file.unlink()
    assert go_on(sweep) == []
    assert "no checkpoint can give it back" in capsys.readouterr().err


def test_a_reader_is_told_what_is_missing(sweep, run):
    run.model_file.unlink()
    run.config_file.unlink()
    results = airsweep.load(sweep.with_suffix(""))
    assert "lack their config.json" in results.notes[0]
    with pytest.raises(InputError, match=r"model\.npz is missing: `airsweep run`"):
        results.model(run.path.name)


@pytest.mark.parametrize("levels_up", [0, 1])
def test_a_run_that_is_deleted_while_it_runs_ends_with_all_its_files(
    sweep, run, monkeypatch, levels_up
):
    def held():
        names = sorted(file.name for file in run.path.iterdir())
        return names, run.config(), len(run.provenance()), results_of(sweep.with_suffix(""))

    def step(simulation, usual=Simulation.step):
        if simulation.round == 3:
            shutil.rmtree([run.path, run.path.parent][levels_up])
        return usual(simulation)

    before = held()
    shutil.rmtree(run.path)
    monkeypatch.setattr(Simulation, "step", step)
    assert go_on(sweep) == [0]
    assert held() == before


def test_a_renamed_sweep_goes_on_from_its_rounds_under_either_name(sweep, stopped):
    assert "if you add --set name=new." in CliRunner().invoke(main, ["status", str(stopped)]).output
    assert go_on(sweep) == [4]
    straight = store_directly(sweep, sweep.parent / "elsewhere")
    assert results_of(sweep.with_suffix("")) == results_of(straight.path)
    shutil.rmtree(sweep.with_suffix(""))
    assert go_on(sweep, "name=new") == [4]


def test_a_stopped_run_that_has_the_rounds_is_copied_and_gets_a_model(sweep, stopped):
    assert go_on(sweep, "rounds=3") == [4]
    (run,) = SweepFolder(sweep.with_suffix("")).runs()
    assert run.state.status == "finished" and run.folder.model_file.exists()
    # Round 4 was never evaluated, so neither copy serves for a sweep that ends there.
    assert go_on(sweep, "rounds=4", "name=other") == [0]


def test_a_renamed_folders_own_sweep_file_says_how_to_stay_in_it(sweep, run, monkeypatch):
    monkeypatch.setattr(export, "export", lambda chart, _: {"png": b""})
    root = sweep.parent
    file = (root / "tiny").rename(root / "new") / "sweep.toml"
    command = ["run", str(file), f"--out={root}", "--no-mlflow"]
    assert "--set name=new" in CliRunner().invoke(main, command).output
    assert "note" not in CliRunner().invoke(main, [*command, "--set=name=new"]).output
