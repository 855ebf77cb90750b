"""A run that another sweep has finished is copied, but only if it is the run that we would make."""

import json
import shutil

import pytest
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.host.slurm_client import ThisJob
from pipeline.report.figures import export
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.store.lock import hold
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from tests.helpers import assert_same_results, examples_of, store_directly, write_sweep


@pytest.fixture
def root(tmp_path):
    store_directly(write_sweep(tmp_path, "first"), tmp_path)
    write_sweep(tmp_path, "second")
    return tmp_path


def survey(root, *settings, engine="auto"):
    """The round from which the second sweep's run would start, or None if it is done."""
    sweep = load_sweep(str(root / "second.toml"), settings)
    name = sweep.runs[0].dataset
    with open_session(sweep, SweepFolder(root / "second")) as session:
        session.survey({name: examples_of(name)}, RunOptions(engine=engine))
        return next((run.round for run in session.open_runs), None)


def test_the_command_computes_nothing_and_its_folder_stands_alone(root, monkeypatch):
    monkeypatch.setattr(export, "export", lambda chart, _: {"png": b""})
    arguments = [str(root / "second.toml"), f"--out={root}"]
    plan = CliRunner().invoke(main, ["plan", *arguments]).output
    assert "will be copied from the sweep first" in plan and "nothing is left to run" in plan
    said = CliRunner().invoke(main, ["run", *arguments, "--no-mlflow"]).output
    assert "copied from the sweep first" in said and "0 to run, 1 done already" in said
    assert_same_results(root / "first", root / "second")
    alone = shutil.copytree(root / "second", root / "elsewhere/second", symlinks=True)
    reference = (root / "first").rename(root / "elsewhere/first")
    shutil.rmtree(root / "second")
    assert_same_results(alone, reference)


@pytest.mark.parametrize(("rounds", "start"), [(6, None), (3, None), (9, 6), (4, 0)])
def test_a_longer_or_shorter_run_serves_as_far_as_it_can(root, rounds, start):
    assert survey(root, f"rounds={rounds}") == start


def test_its_own_shorter_run_gives_way(root):
    store_directly(root / "second.toml", root, "rounds=2")
    assert survey(root) is None


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("state.json", lambda state: state | {"status": "failed"}),
        ("state.json", lambda state: state | {"data_checksum": "other"}),
        ("state.json", lambda state: state | {"metrics_bytes": 1}),
        ("state.json", lambda state: state | {"format": 99}),
        ("provenance.json", lambda old: [old[0] | {"revisions": {"radio": 2}}]),
        ("provenance.json", lambda old: [old[0] | {"device": "Tesla"}]),
    ],
)
def test_another_computation_is_not_taken(root, file, change):
    (path,) = root.glob(f"first/runs/*/{file}")
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    assert survey(root) == 0


def test_a_run_that_has_not_ended_is_taken_only_once_its_driver_is_gone(root):
    (path,) = root.glob("first/runs/*/state.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"status": "running"}))
    with hold(SweepFolder(root / "first").lock_file, ThisJob()):
        assert survey(root) == 0
    assert survey(root) is None


def test_nor_is_another_engines(root):
    assert survey(root, engine="torch") == 0
