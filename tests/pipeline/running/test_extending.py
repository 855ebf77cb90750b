"""Asking a finished sweep for more, for less, and with other data."""

from types import SimpleNamespace as Seen

import numpy as np
import pytest

from sim.data import load_dataset
from tests.helpers import results_of
from tests.pipeline.running.stage import Stage

pytestmark = pytest.mark.faults

# Any attempt to use Ray with this would be refused.
NO_RAY = ("--address", "nowhere")


def write_data(path, examples):
    data = load_dataset("mnist-mini", None)
    chosen = np.random.default_rng(0).permutation(len(data.train_labels))[:examples]
    x, y = data.train_inputs[chosen], data.train_labels[chosen]
    np.savez(path, x_train=x[100:], y_train=y[100:], x_test=x[:100], y_test=y[:100])


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    path = tmp_path_factory.mktemp("extending")
    write_data(path / "digits.npz", 400)
    (path / "sim.py").write_text("raise RuntimeError('a file of the user, not the package')")
    return Stage(path, base={"dataset": "digits.npz"})


@pytest.fixture(scope="module")
def begun(stage):
    """One run on two cores, to a round that is evaluated only because it is the last."""
    cue = stage.cue(0, 1, "wait")
    command = stage.start("--set", "seed=0", "--set", "rounds=4", "--workers", 2)
    command.until(lambda: stage.worker_in(0, 1))
    (orders,) = stage.folder.claims.glob("*/*/threads")
    command.until(lambda: int(orders.read_text()) == 2)
    cue.unlink()
    command.wait()
    return Seen(log=stage.log(), results=results_of(stage.folder.path))


def test_a_spare_core_becomes_a_thread_and_changes_no_bit(stage, begun, tmp_path):
    assert [entry["threads"] for entry in begun.log[1:]] == [2, 2, 2]
    assert begun.results == stage.simulated_directly(tmp_path, "seed=0", "rounds=4")


@pytest.fixture(scope="module")
def extended(stage, begun):
    said = stage.start("--workers", 1).wait().stderr
    assert "3 to run, 0 done already\n1 of those to run will go on from their stored" in said
    return Seen(rounds=stage.rounds(), results=results_of(stage.folder.path), files=stage.files())


def test_more_rounds_and_seeds_compute_only_what_is_new(stage, extended, tmp_path):
    whole = list(range(1, 13))
    assert extended.rounds == {0: whole[4:], 1: whole, 2: whole}
    assert extended.results == stage.simulated_directly(tmp_path)


def test_the_longest_runs_go_first(extended):
    assert list(extended.rounds) == [1, 2, 0]


def test_fewer_rounds_and_seeds_need_no_ray_and_delete_nothing(stage, extended):
    stderr = stage.start("--set", "seed=1", "--set", "rounds=5", *NO_RAY).wait().stderr
    assert "last evaluation before it is reported" in stderr
    ((run_id, result),) = results_of(stage.folder.path).items()
    assert result["status"] == "finished"
    assert result["metrics"] == extended.results[run_id]["metrics"][:6]
    assert stage.files() == extended.files


def test_changed_data_is_refused_before_anything_is_written(stage, extended):
    plan = stage.folder.plan_file.read_bytes()
    write_data(stage.path / "digits.npz", 401)
    try:
        stderr = stage.start("--set", "seed=0,1,2,3").wait(expect=2).stderr
    finally:
        write_data(stage.path / "digits.npz", 400)
    assert "digits.npz has changed since 3 of the runs" in stderr
    assert stage.files() == extended.files and stage.folder.plan_file.read_bytes() == plan
