"""Each built-in of the clients' side goes on from a checkpoint to the unbroken run's bits."""

import contextlib
import signal

import psutil
import pytest

from pipeline.store.sweep import SweepFolder
from sim import Config
from sim.parts.registry import KINDS
from sim.planning.made_up_round import ON_THE_CLIENTS
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import (
    TINY,
    Command,
    airsweep,
    assert_same_results,
    examples_of,
    is_alive,
    store_directly,
    wait_for,
    write_sweep,
)

CASES = [
    {"local_algorithm": "scaffold", "delay": "geometric", "downlink": "noisy"}
    | {"augmentation": "crop-flip", "schedule": "cosine", "participation": 0.5},
    {"local_algorithm": "adam", "privacy": "gaussian", "delay": "fixed", "schedule": "warm-up"}
    | {"privacy_options": {"epsilon": 1e4, "clip": 0.1}, "local_loss": "cross-entropy"},
    {"local_algorithm": "scaffold", "local_algorithm_options": {"send": "whole"}}
    | {"task": "regression", "dataset": "least-squares", "model": "linear", "schedule": "step"}
    | {"local_loss": "squared", "evaluate_training": True},
]


def test_the_cases_have_every_built_in():
    for key in ON_THE_CLIENTS:
        used = {KINDS[key].default, *(case[key] for case in CASES if key in case)}
        assert used == set(KINDS[key].built_in)


@pytest.mark.parametrize("case", CASES)
def test_a_new_simulation_goes_on_from_any_round(case):
    setup = prepare(Config(**TINY | case))
    data = examples_of(setup.dataset)
    straight = Simulation(setup, data)
    steps = [(record, straight.state()) for record in straight.records()]
    for start, (_, state) in enumerate(steps[:-1], 1):
        resumed = Simulation(setup, data)
        resumed.restore(state)
        assert list(resumed.records()) == [record for record, _ in steps[start:]]
        assert resumed.source.weights.tobytes() == straight.source.weights.tobytes()


@pytest.mark.faults
@pytest.mark.parametrize("case", CASES)
def test_a_killed_sweep_ends_as_an_unbroken_one(case, tmp_path):
    sweep = write_sweep(tmp_path, base=case | {"rounds": 600, "eval_every": 100})
    arguments = "run", sweep, "--no-mlflow", "--workers", 1
    folder = SweepFolder(tmp_path / "results/tiny")
    command = Command(*arguments, "--checkpoint-seconds", 0, cwd=tmp_path)

    def saved_round():
        runs = folder.runs() if folder.plan_file.exists() else ()
        saved = (each for run in runs for each in run.folder.checkpoints().values())
        return max((each.round for each in saved if each), default=0)

    command.until(lambda: saved_round() >= 10)
    family = command.descendants()
    command.signal_group(signal.SIGKILL)
    for process in family:  # or the worker would save, and end in good order
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    command.wait(expect=-signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, family)))
    killed_at = saved_round()

    airsweep(*arguments, cwd=tmp_path)
    (run,) = folder.runs()
    assert 10 <= run.folder.provenance()[-1]["from_round"] == killed_at < 600
    assert_same_results(folder.path, store_directly(sweep, tmp_path / "straight").path)
