"""A shared file system's errors, at each kind of access to the store, the mailbox and the lock."""

import math
import random
import sys
from collections import Counter

import pytest

from pipeline.commands.status_listing import sweep_status
from pipeline.errors import FileSystemError
from pipeline.report.build import write_report
from pipeline.running.mailbox import Mailbox
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.running.worker import WorkerSettings, attempt_run
from pipeline.store import retrying
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from tests import faults
from tests.helpers import airsweep, assert_same_results, mnist_mini, write_sweep


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(retrying, "_gave_up", -math.inf)
    monkeypatch.setattr(retrying, "_FIRST_PAUSE", 0)
    monkeypatch.setattr("pipeline.report.build._figure_files", lambda *_: {})
    monkeypatch.setattr("pipeline.report.contents.Contents.charts", lambda *_: ([], []))


def work(sweep_file, folder):
    """What a driver and its worker do to a folder, in two goes so that the second resumes."""
    data = mnist_mini()
    settings = WorkerSettings("auto", "cpu", 0, None, sweep_file.parent, [])
    for rounds in (3, 6):
        sweep = load_sweep(str(sweep_file), [f"rounds={rounds}"])
        with open_session(sweep, folder) as session:
            session.survey({sweep.runs[0].dataset: data}, RunOptions())
            session.write_plan("")
            (run,) = session.open_runs
            mailbox = Mailbox.create(folder.claim(session.claim))
            mailbox.order(1)
            stored = folder.run(run.setup.run_id)
            result, report = attempt_run(run.setup, data, settings, stored, mailbox, "node")
            if result.end == "unwritable":
                raise result.error(result.detail)
            assert (result.end, report.first_round, report.warnings) == ("finished", rounds - 3, [])
            assert mailbox.receive() == report
            folder.revoke(mailbox.claim)
            session.check_lock()
            write_report(folder)
            assert sweep_status(folder)["counts"]["finished"] == 1


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return write_sweep(tmp_path_factory.mktemp("undisturbed"))


@pytest.fixture
def reference(undisturbed, own_folder):
    folder = SweepFolder(undisturbed.parent / "tiny")
    if not folder.path.exists():
        work(undisturbed, folder)
    return folder


@pytest.mark.faults
@pytest.mark.parametrize("kind", [kind for kind in faults.KINDS if kind != "utime"])
def test_each_kind_of_access_may_fail(kind, undisturbed, reference, tmp_path):
    folder, rng, failed = SweepFolder(tmp_path / "out/tiny"), random.Random(kind), Counter()

    chance = 0.1 if kind == "write" else 0.5

    def fails(access):
        failed[access] += (failing := access == kind and rng.random() < chance)
        return failing

    with pytest.MonkeyPatch.context() as patch:
        faults.install(folder.path, fails, patch.setattr)
        work(undisturbed, folder)
    # From Python 3.13, Path.iterdir calls scandir, and nothing here calls listdir.
    assert failed[kind] or (kind == "listdir" and sys.version_info >= (3, 13))
    assert_same_results(folder.path, reference.path)
    assert folder.metrics_file.read_bytes() == reference.metrics_file.read_bytes()


@pytest.mark.parametrize("start", range(0, 400, 37))
def test_an_error_that_lasts_is_named_and_loses_nothing(
    start, undisturbed, reference, tmp_path, monkeypatch
):
    folder, accesses = SweepFolder(tmp_path / "out/tiny"), iter(range(10**9))
    monkeypatch.setattr(retrying, "PATIENCE_SECONDS", 0.001)
    with pytest.MonkeyPatch.context() as patch:
        faults.install(folder.path, lambda _: next(accesses) >= start, patch.setattr)
        with pytest.raises(FileSystemError, match=r"file system keeps failing at .*\((ESTALE|EIO)"):
            work(undisturbed, folder)
    for run in folder.path.glob("runs/*"):
        assert None not in folder.run(run.name).checkpoints().values()


@pytest.mark.faults
def test_a_real_sweep_gets_through_errors_in_every_process(undisturbed, reference, tmp_path):
    out = tmp_path / "out"
    env = faults.command_environment(tmp_path / "faults", out, chance=0.05)
    flags = "--out", out, "--no-mlflow", "--checkpoint-seconds", 0
    assert "warning" not in airsweep("run", undisturbed, *flags, env=env).stderr
    assert "1 finished" in airsweep("status", out / "tiny", env=env).stdout
    assert_same_results(out / "tiny", reference.path)
    assert len(set((tmp_path / "faults/log").read_text().splitlines())) >= 6
