"""One attempt, made in this process."""

import dataclasses
import sys
from pathlib import Path

import pytest

import airsweep
from pipeline.running import worker
from pipeline.running.mailbox import STOP, Mailbox
from pipeline.store.plan import Plan, runs_table
from pipeline.store.sweep import SweepFolder
from sim.parameters.config import Config
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import TINY, mnist_mini


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "runs").mkdir()
    return SweepFolder(tmp_path)


def setup_of(rounds):
    return prepare(Config(**TINY | {"scheme": "genie", "rounds": rounds}))


def attempt(folder, setup, mailbox=None):
    settings = worker.WorkerSettings("auto", "cpu", 3600, None, Path.cwd(), [])
    mailbox = mailbox or Mailbox.create(folder.claim())
    dataset = mnist_mini()
    return worker.attempt_run(setup, dataset, settings, folder.run("a"), mailbox, "node")[0]


def before_each_round(monkeypatch, action):
    step = Simulation.step
    monkeypatch.setattr(Simulation, "step", lambda self: (action(), step(self))[1])


def test_metrics_are_published_meanwhile_and_never_get_shorter(folder, monkeypatch):
    attempt(folder, setup_of(3))
    run = folder.run("a")
    for path in run.checkpoint_files:
        path.unlink(missing_ok=True)
    monkeypatch.setattr(worker, "_PUBLISH_SECONDS", 0)
    monkeypatch.setattr(worker, "_PUBLISH_SHARE", float("inf"))
    seen = []
    before_each_round(monkeypatch, lambda: seen.append((run.state().round, len(run.metrics()))))
    assert attempt(folder, setup_of(6)).end == "finished"
    assert seen == [(3, 4)] * 5 + [(4, 5), (5, 6)]


@pytest.mark.parametrize("file", ["metrics.parquet", "state.json"])
def test_a_torn_file_of_a_finished_run_is_made_again_from_its_checkpoint(folder, monkeypatch, file):
    attempt(folder, setup_of(3))
    run = folder.run("a")
    before = run.metrics(), run.config(), run.model_file.read_bytes()
    (run.path / file).write_bytes(b"")
    assert folder.state_of("a", 3).status == "interrupted"
    before_each_round(monkeypatch, lambda: pytest.fail("it has nothing to compute"))
    attempt(folder, setup_of(3))
    assert folder.state_of("a", 3).status == "finished"
    assert (run.metrics(), run.config(), run.model_file.read_bytes()) == before


def test_code_that_was_edited_since_the_sweep_started_is_not_run_under_the_old_id(folder):
    result = attempt(folder, dataclasses.replace(setup_of(3), run_id="of the old code"))
    assert result.end == "failed" and "has changed since the sweep started" in result.detail
    assert folder.run("a").checkpoints() == {}


def test_sys_exit_in_a_run_is_a_failure_like_any_other(folder, monkeypatch):
    before_each_round(monkeypatch, lambda: sys.exit(0))
    assert attempt(folder, setup_of(3)).end == "failed"
    assert "SystemExit" in folder.run("a").state().error


def test_an_attempt_that_is_called_off_or_cannot_see_the_folder_writes_nothing(folder):
    mailbox = Mailbox.create(folder.claim())
    mailbox.order(STOP)
    assert attempt(folder, setup_of(3), mailbox).end == "interrupted"
    assert attempt(folder, setup_of(3), Mailbox(folder.path / "unmounted")).end == "unseen"
    assert not folder.run("a").path.exists()


def test_a_warning_about_the_users_code_stays_with_the_run_and_reaches_the_report(folder):
    channel = "tests.sim.radio.test_time_and_place:Falling"
    values = {"updates": "gaussian", "update_size": 200, "sparsity": 3, "channel": channel}
    setup = prepare(Config(clients=4, antennas=16, rounds=4, **values))
    settings = worker.WorkerSettings("auto", "cpu", 3600, None, Path.cwd(), [])
    mailbox, run = Mailbox.create(folder.claim()), folder.run(setup.run_id)
    _, report = worker.attempt_run(setup, None, settings, run, mailbox, "node")
    (slip,) = report.slips
    assert "later gives another covariance" in slip
    folder.write_plan(Plan("test", runs_table([setup])), "")
    assert f"1 of the runs gave a warning: {slip}." in airsweep.load(folder.path).notes
