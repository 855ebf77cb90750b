"""The mirror beside a driver, with real processes."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from pipeline.store.sweep import SweepFolder
from pipeline.tracking import background
from pipeline.tracking.background import BackgroundMirror
from tests.helpers import Command, is_alive, wait_for, write_sweep
from tests.pipeline.tracking.folders import Mlflow, Sweep, expected_curve

# Crawls until a file appears.
GATED_SCHEME = """
import os, pathlib, time
from sim.schemes.genie import Genie

class Gated(Genie):
    def aggregate(self, updates, uplink):
        if not pathlib.Path(os.environ["GATE"]).exists():
            time.sleep(0.5)
        return super().aggregate(updates, uplink)
"""
DRIVER = """
import pathlib, sys, time
from pipeline.tracking.background import BackgroundMirror
try:
    with BackgroundMirror(pathlib.Path(sys.argv[1]), "study", None):
        print("mlflow" in sys.modules, flush=True)
        time.sleep(600)
except KeyboardInterrupt:
    pass
"""


@pytest.mark.faults
def test_a_real_sweep_shows_as_running_then_as_stopped_then_as_finished(tmp_path):
    (tmp_path / "gated.py").write_text(GATED_SCHEME)
    base = {"scheme": "gated.py:Gated", "rounds": 400, "eval_every": 100}
    sweep = write_sweep(tmp_path, "study", base=base)
    root, gate = tmp_path / "results", tmp_path / "gate"
    command = Command("run", sweep, "--out", root, "--workers", 1, env={"GATE": gate})
    command.until((root / "mlflow.artifacts").exists)
    mlflow = Mlflow(root)
    command.until(lambda: any("accuracy" in run.data.metrics for run in mlflow.runs()))
    assert mlflow.run.info.status == "RUNNING"
    command.signal_group(signal.SIGINT)
    command.wait(expect=1)
    assert (mlflow.run.info.status, mlflow.run.data.tags["airsweep.status"]) == (
        "KILLED",
        "interrupted",
    )
    gate.touch()
    command = Command("run", sweep, "--out", root, "--workers", 1, env={"GATE": gate}).wait()

    (stored,) = SweepFolder(root / "study").runs()
    rows = [row for row in stored.metrics().to_pylist() if row["round"] % 100 == 0]
    run = mlflow.run
    assert run.info.status == "FINISHED"
    assert mlflow.curve(run) == [(row["round"], row["accuracy"]) for row in rows]
    assert {"sweep/report.html", "sweep/summary.parquet"} <= set(mlflow.files(run, "sweep"))
    assert "sweep/figures/accuracy.png" in mlflow.files(run, "sweep/figures")
    assert "warning" not in command.stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_mirror_ends_quietly_with_its_driver(tmp_path, number):
    arguments = [sys.executable, "-c", DRIVER, tmp_path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, start_new_session=True, **pipes) as driver:
        try:
            assert driver.stdout.readline() == "False\n"
            (mirror,) = psutil.Process(driver.pid).children()
            wait_for(lambda: mirror.nice() > psutil.Process().nice() or mirror.nice() == 19)
        finally:
            os.killpg(driver.pid, number)
        assert driver.stderr.read() == ""
    wait_for(lambda: not is_alive(mirror))


def test_a_mirror_that_died_is_replaced_for_the_last_catch_up(tmp_path):
    with BackgroundMirror(tmp_path, "study", None) as mirror:
        mirror._process.kill()
        mirror._process.wait()
        Sweep(tmp_path).write()
    mlflow = Mlflow(tmp_path)
    assert mlflow.curve(mlflow.run) == expected_curve(0, 10, 20, 30)


def test_trouble_is_a_warning_with_the_cause_and_the_remedy(tmp_path, capsys):
    Sweep(tmp_path).write()
    (tmp_path / "mlflow.db").write_text("not a database" * 100)
    with BackgroundMirror(tmp_path, "study", None):
        pass
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert "is damaged" in warning and f"`airsweep sync {tmp_path}`" in warning


def test_the_last_catch_up_gives_up_on_silence(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(background, "PATIENCE_SECONDS", 0.2)
    with BackgroundMirror(tmp_path, "study", None) as mirror:
        frozen = psutil.Process(mirror._process.pid)
        frozen.suspend()
    assert "has not answered" in capsys.readouterr().err
    assert not is_alive(frozen)


def test_a_stopping_sweep_waits_for_mlflow_only_while_it_has_time(tmp_path, capsys):
    answers = iter([False, False, True])
    with (
        pytest.raises(KeyboardInterrupt),
        BackgroundMirror(tmp_path, "study", None, lambda: next(answers)) as mirror,
    ):
        frozen = psutil.Process(mirror._process.pid)
        frozen.suspend()
        raise KeyboardInterrupt
    assert "no time left for MLflow" in capsys.readouterr().err and not is_alive(frozen)
