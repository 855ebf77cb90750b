"""Two sweeps at once in one results root: in one some runs go wrong, and in the other all do."""

import html
from types import SimpleNamespace as Seen

import pytest

from pipeline.running.scheduler import RETRIES
from tests.helpers import airsweep, results_of
from tests.pipeline.running.stage import Stage

pytestmark = pytest.mark.faults


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    mixed = Stage(tmp_path_factory.mktemp("mixed"), "mixed", root)
    broken = Stage(tmp_path_factory.mktemp("broken"), "broken", root)
    pause = mixed.cue(0, 1, "wait")
    mixed.cue(0, 5, "raise")
    mixed.cue(1, 4, "nan")
    for seed in range(8):
        broken.cue(seed, 1, "raise")

    first = mixed.start("--workers", 1)
    first.until(lambda: mixed.worker_in(0, 1))
    second = broken.start("--workers", 1, "--set", "seed=0,1,2,3,4,5,6,7").wait(expect=1)
    pause.unlink()
    first.wait(expect=1)
    return Seen(mixed=mixed, broken=broken, mixed_says=first.stderr, broken_says=second.stderr)


def test_a_run_that_raises_is_failed_with_its_traceback(sweeps):
    state = sweeps.mixed.run(0).state
    assert (state.status, state.round) == ("failed", 4)
    assert "(seed=0) failed: ZeroDivisionError: no luck" in sweeps.mixed_says
    shown = airsweep("status", sweeps.mixed.folder.path).stdout
    assert "1 finished, 1 diverged, 1 failed" in shown
    assert "Traceback" in shown and "scripted.py" in shown and "no luck with .cue-0-5" in shown


def test_a_diverged_run_is_a_result(sweeps):
    run = sweeps.mixed.run(1)
    assert (run.state.status, run.state.round) == ("diverged", 4)
    assert run.metrics()["round"].to_pylist() == [0, 1, 2, 3, 4]
    assert sweeps.mixed.rounds()[1] == [1, 2, 3, 4]
    cause = "not finite came from scheme = 'scripted.py:Scripted', in aggregate"
    assert cause in sweeps.mixed_says
    assert cause in airsweep("status", sweeps.mixed.folder.path).stdout
    assert cause in html.unescape(sweeps.mixed.folder.report_file.read_text())


def test_the_other_runs_go_on_unharmed(sweeps, tmp_path):
    ((run_id, expected),) = sweeps.mixed.simulated_directly(tmp_path, "seed=2").items()
    assert results_of(sweeps.mixed.folder.path)[run_id] == expected
    assert sweeps.mixed.folder.summary_file.exists()


def test_a_sweep_whose_first_runs_all_fail_alike_stops_early(sweeps):
    counts = sweeps.broken.status()["counts"]
    assert (counts["failed"], counts["pending"]) == (3, 5)
    assert "Stopping early" in sweeps.broken_says


def test_a_rerun_retries_only_the_failure_and_gives_up_on_dying_workers(sweeps, tmp_path):
    stage = Stage(tmp_path, "mixed", sweeps.mixed.out)
    stage.cue(0, 1, "die")
    stderr = stage.start().wait(expect=1).stderr
    assert stage.rounds() == {0: [1] * (1 + RETRIES)}
    assert stderr.count("trying again") == RETRIES
    state = stage.run(0).state
    assert state.status == "failed" and "its worker died" in state.error
    assert state.round == 4  # what the earlier attempt published is still there
