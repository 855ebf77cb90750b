"""A ResNet with BatchNorm, through the command and over the air."""

import signal

import numpy as np
import pytest

from pipeline.store.metrics import row_of
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.data import load_dataset
from sim.simulation import Simulation
from tests.helpers import Command, airsweep, results_of, write_sweep

pytestmark = pytest.mark.faults

RESNET = {
    "scheme": "blue",
    "model": "resnet",
    "model_options": {"width": 4},
    "server_optimiser": "momentum",
    "server_optimiser_options": {"beta": 0.5},
    "normalise": "standard",
    "validation_fraction": 0.05,
    "sparsity": 250,
    "measurements": 1000,
    "iht_iterations": 20,
    "local_steps": 3,
    "local_momentum": 0.5,
    "local_lr": 0.1,
    "global_lr": 1,
    "rounds": 70,
    "eval_every": 35,
}


def test_a_resnet_learns_under_blue_and_resumes_after_a_kill(tmp_path):
    sweep = write_sweep(tmp_path, base=RESNET)
    (setup,) = load_sweep(str(sweep)).runs
    run = SweepFolder(tmp_path / "tiny").run(setup.run_id)
    arguments = ("run", sweep, "--out", tmp_path, "--no-mlflow", "--checkpoint-seconds", 0)
    first = Command(*arguments, "--workers", 1)
    first.until(run.checkpoint_files[1].exists)
    first.signal_group(signal.SIGKILL)
    first.wait(-signal.SIGKILL)
    airsweep(*arguments)
    assert 0 < run.provenance()[1]["from_round"] < RESNET["rounds"]

    straight = Simulation(setup, load_dataset("mnist-mini"))
    records = list(straight.records())
    assert results_of(tmp_path / "tiny")[setup.run_id]["metrics"] == [
        repr(row_of(r)) for r in records
    ]
    # Guessing gets 0.1. The curve is jagged: another PyTorch's rounding moves it by 0.2.
    assert min(records[-1].accuracy, records[-1].validation_accuracy) > 0.4
    with np.load(run.model_file) as saved:
        expected = straight.source.model_arrays()
        assert {"input_mean", "statistics/0.1.running_var"} < expected.keys()
        assert all(np.array_equal(saved[name], array) for name, array in expected.items())
