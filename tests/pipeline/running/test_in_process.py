"""--workers 0, from the command line and from Python."""

import os
import signal
import subprocess
import sys
import threading

import pytest

import airsweep
from pipeline.python import here
from pipeline.store.sweep import SweepFolder
from tests import helpers
from tests.helpers import AIRSWEEP, TINY, results_of, states_in_mlflow, write_files, write_sweep
from tests.pipeline.running.stage import Stage

LINK = {"updates": "gaussian", "update_size": 200, "sparsity": 3, "matrices": "fourier"}
LINK |= {"rounds": 8}
MINE = """
    import os, signal, sys
    import airsweep

    CALLS = []

    def counting(updates, weights):
        CALLS.append(1)
        return weights @ updates * len(CALLS)

    class Stopping(airsweep.Blue):
        def merge(self, recovered, uplink):
            if uplink.round == 6 and os.path.exists(".stop"):
                os.remove(".stop")
                os.kill(os.getpid(), signal.SIGINT)
            return super().merge(recovered, uplink)

    class Debugged(airsweep.Blue):
        def merge(self, recovered, uplink):
            if uplink.round == 3:
                breakpoint()
            return super().merge(recovered, uplink)
"""


def run(base, out="results", **tables):
    return airsweep.run({"base": LINK | base, **tables}, out, workers=0, mlflow=False)


def test_ctrl_c_saves_the_work_and_leaves_the_callers_process_as_it_was(own_folder):
    write_files(own_folder, {"mine.py": MINE})
    base = {"scheme": "mine.py:Stopping"}
    straight = run(base, grid={"seed": 0}, name="straight")
    (folder := straight.folders[0]).rename(own_folder / "aside")
    before = signal.getsignal(signal.SIGINT), dict(os.environ), sys.path[:], os.getcwd()  # noqa: PTH109
    (own_folder / ".stop").touch()
    with pytest.raises(KeyboardInterrupt):
        run(base, name="straight")
    (stopped,) = SweepFolder(folder).runs()
    assert (stopped.state.status, stopped.state.round) == ("interrupted", 6)
    run(base, name="straight")
    assert [(x["from_round"], x["pid"]) for x in stopped.folder.provenance()] == [
        (0, os.getpid()),
        (6, os.getpid()),
    ]
    assert results_of(folder) == results_of(own_folder / "aside")
    assert (signal.getsignal(signal.SIGINT), dict(os.environ), sys.path, os.getcwd()) == before  # noqa: PTH109


def test_no_run_meets_what_the_caller_or_another_run_has_left_in_a_module(own_folder, capsys):
    write_files(own_folder, {"mine.py": MINE})
    sys.path.insert(0, str(own_folder))
    import mine

    config = airsweep.Config(**LINK, aggregation=mine.counting)
    expected = []
    for seed in (0, 1):
        mine.CALLS.clear()
        expected += [x.aggregation_nmse for x in airsweep.simulate(config.replace(seed=seed))][1:]
    results = run({"aggregation": "mine:counting"}, grid={"seed": [0, 1]})
    assert results.metrics.aggregation_nmse.dropna().tolist() == expected
    assert "made in one go" in capsys.readouterr().err  # so it was rehearsed
    assert sys.modules["mine"] is mine and len(mine.CALLS) == 8


def test_figures_wait_but_tables_and_mlflow_do_not_need_asking_for(tmp_path):
    results = airsweep.run({"base": LINK}, tmp_path, workers=0)
    folder = SweepFolder(results.folders[0])
    assert folder.summary_file.exists() and not folder.report_file.exists()
    here.wait_for_mirrors()
    assert states_in_mlflow(tmp_path / "mlflow.db") == ["FINISHED"]


def test_it_works_on_another_thread_and_bad_input_raises(tmp_path):
    found = []
    thread = threading.Thread(target=lambda: found.append(run({}, tmp_path)))
    thread.start()
    thread.join()
    assert found[0].summary.status.tolist() == ["finished"]
    with pytest.raises(airsweep.InputError, match="leave out --address"):
        airsweep.run({"base": LINK}, tmp_path, workers=0, address="auto")
    with pytest.raises(airsweep.InputError, match="snr_db"):
        run({"snr_db": "loud"}, tmp_path)


@pytest.mark.faults
def test_a_breakpoint_stops_in_the_users_scheme_and_quit_stops_the_sweep(tmp_path):
    write_files(tmp_path, {"mine.py": MINE})
    sweep = write_sweep(tmp_path, base={"scheme": "mine.py:Debugged"}, grid={"seed": [0, 1]})

    def debug(typed):
        command = [*AIRSWEEP, "run", sweep, "--workers", "0", "--no-mlflow"]
        return subprocess.run(command, input=typed, text=True, capture_output=True, cwd=tmp_path)

    asked = "p ('seen', uplink.round, recovered.shape[0], 'ray' in sys.modules)\n"
    left = debug(f"{asked}quit\n")
    assert "('seen', 3, 4, False)" in left.stdout and "not rehearsed" not in left.stderr
    assert left.returncode == 1 and "1 interrupted, 1 pending" in left.stderr
    assert debug("continue\n" * 2).returncode == 0


@pytest.mark.faults
def test_the_folders_and_bits_are_those_of_ray(tmp_path):
    base = {key: TINY[key] for key in ("dataset", "rounds", "batch_size")}
    grid = {"scheme": ["blue", "sum-same"], "model": ["cnn", "lenet"], "channel": ["correlated"]}
    sweep = {"name": "tiny", "base": base, "grid": grid}
    airsweep.run(sweep, tmp_path / "ray", workers=2, mlflow=False)
    airsweep.run(sweep, tmp_path / "python", workers=0, mlflow=False)
    stored = tmp_path / "ray/tiny/sweep.toml"
    helpers.airsweep("run", stored, "--workers", 0, "--out", tmp_path / "command", "--no-mlflow")
    for way in ("python", "command"):
        helpers.assert_same_results(tmp_path / way / "tiny", tmp_path / "ray/tiny")
    listed = [{x.relative_to(top) for x in top.rglob("*")} for top in tmp_path.glob("[rc]*")]
    assert listed[0] == listed[1]


@pytest.mark.faults
def test_it_holds_the_lock_and_a_second_ctrl_c_ends_a_round_that_hangs(tmp_path):
    stage = Stage(tmp_path)
    cue = stage.cue(0, 3, "wait")
    command = stage.start("--workers", 0, "--checkpoint-seconds", 0)
    assert command.until(lambda: stage.worker_in(0, 3)) == command.process.pid
    second = "run", stage.sweep, "--out", stage.out, "--workers", 0
    assert str(command.process.pid) in helpers.airsweep(*second, expect=None).stderr
    command.signal_group(signal.SIGINT)
    with pytest.raises(subprocess.TimeoutExpired):
        command.process.wait(1)
    command.signal_group(signal.SIGINT)
    assert "Traceback" not in command.wait(1).stderr
    cue.unlink()
    stage.start("--workers", 0).wait()
    assert stage.rounds()[0][0] == 3
    (scratch := tmp_path / "scratch").mkdir()
    assert results_of(stage.folder.path) == stage.simulated_directly(scratch)
