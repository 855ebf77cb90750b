"""What MLflow holds after a catch-up, as a sweep runs and changes."""

import itertools
import math
import shutil

import pytest
from mlflow import MlflowClient
from mlflow.entities import ViewType

from pipeline.host.slurm_client import ThisJob
from pipeline.store.lock import hold
from pipeline.store.run import RunFolder
from pipeline.store.sweep import SweepFolder
from pipeline.tracking import mirror as mirror_module
from pipeline.tracking.mirror import Mirror
from tests.pipeline.tracking.folders import Mlflow, Sweep, accuracy_at, contents, expected_curve

RUN_FILES = ["config.json", "metrics.parquet", "model.npz", "provenance.json"]
WRITES = (
    "create_experiment",
    "set_experiment_tag",
    "create_run",
    "log_batch",
    "set_terminated",
    "set_tag",
)


def test_a_started_run_gets_params_curves_and_files(tmp_path, sync):
    sweep = Sweep(tmp_path, [{"snr_db": 20}, {"scheme": "genie"}, {"snr_db": 10}]).write(0).write(1)
    sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    blue, genie = mlflow.runs()
    assert (blue.info.run_name, genie.info.run_name) == ("blue snr_db=20", "genie")
    assert blue.data.params["snr_db"] == "20"
    assert not {"snr_db", "rounds"} & genie.data.params.keys()
    assert blue.data.tags["airsweep.run_id"] == sweep.setups[0].run_id
    assert blue.data.tags["airsweep.host"] == "node7"
    assert mlflow.curve(blue) == expected_curve(0, 10, 20, 30)
    assert blue.data.metrics == {
        "accuracy": accuracy_at(30),
        "final_accuracy": accuracy_at(30),
        "loss": 2.0,
        "worst_class_accuracy": 0.25,
        "channel_uses": 340 * 30,
        "mean_symbol_nmse": (0.25 + 0.75) / 2,
        "aggregation_nmse": 0.125,
    }
    assert mlflow.files(blue) == RUN_FILES


def test_states_follow_the_folder(tmp_path, sync):
    sweep = Sweep(tmp_path)

    def state():
        sync(sweep.folder)
        run = Mlflow(tmp_path).run
        return (
            run.info.status,
            run.data.tags["airsweep.status"],
            run.data.tags.get("airsweep.error"),
        )

    sweep.write(last=12, status="running")
    with hold(sweep.folder.lock_file, ThisJob()):
        assert state() == ("RUNNING", "running", None)
    assert state() == ("KILLED", "interrupted", None)
    sweep.write(last=15, status="failed", error="x" * 9000 + "the cause")
    *states, error = state()
    assert states == ["FAILED", "failed"] and error.endswith("the cause")
    sweep.write(last=21, status="diverged")
    assert state() == ("FAILED", "diverged", None)
    assert "final_accuracy" not in Mlflow(tmp_path).run.data.metrics


def test_rounds_can_grow_and_shrink(tmp_path, sync):
    sweep = Sweep(tmp_path, rounds=25).write(last=25)
    sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    sweep.plan([{}], rounds=2000)
    sync(sweep.folder)
    assert mlflow.run.info.status == "SCHEDULED"
    assert math.isnan(mlflow.run.data.metrics["final_accuracy"])
    sync(sweep.write(last=2000).folder)  # more points than one request takes
    assert mlflow.curve(mlflow.run) == expected_curve(*sorted([25, *range(0, 2001, 10)]))
    (longer,) = mlflow.runs(ViewType.ALL)
    mlflow.client.update_run(longer.info.run_id, name="my favourite")
    mlflow.client.set_tag(longer.info.run_id, "mine", "kept")
    sweep.plan([{}], rounds=20)
    sync(sweep.folder)
    run = mlflow.run
    assert (run.info.run_name, run.data.tags["mine"]) == ("my favourite", "kept")
    assert run.data.tags["airsweep.rounds"] == "20"
    assert mlflow.curve(run) == expected_curve(0, 10, 20)
    assert run.data.metrics["final_accuracy"] == accuracy_at(20)
    assert run.info.end_time - run.info.start_time == 1000 * 20 / 2000


@pytest.mark.parametrize("offset", [0.0, 0.5], ids=["same outcome", "another outcome"])
def test_recomputed_rounds_appear_once(tmp_path, sync, offset):
    sweep = Sweep(tmp_path).write(last=22, status="interrupted")
    sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    first = mlflow.run.info.run_id
    mlflow.client.set_tag(first, "mlflow.note.content", "mine")
    sync(sweep.write(last=11, status="interrupted", offset=offset).folder)
    sync(sweep.write(offset=offset).folder)
    shutil.rmtree(tmp_path / ".mlflow")
    assert sync(sweep.folder).updated == 0
    run = mlflow.run
    assert mlflow.curve(run) == expected_curve(0, 10, 20, 30, offset=offset)
    assert run.data.tags["mlflow.note.content"] == "mine"
    assert (run.info.run_id == first) == (offset == 0)


def test_a_shorter_rerun_on_other_data_replaces_the_curves(tmp_path, sync):
    sweep = Sweep(tmp_path).write(data_checksum="old")
    sync(sweep.folder)
    sweep.plan([{}], rounds=10)
    sync(sweep.write(last=10, offset=0.5, data_checksum="new").folder)
    mlflow = Mlflow(tmp_path)
    assert mlflow.curve(mlflow.run) == expected_curve(0, 10, offset=0.5)


def test_new_axes_rename_runs_and_dropped_runs_stay(tmp_path, sync):
    sweep = Sweep(tmp_path, [{"seed": 0}, {"seed": 1}, {"seed": 2}]).write(0).write(2)
    with hold(sweep.folder.lock_file, ThisJob()):
        sync(sweep.write(1, last=5, status="running").folder)
        mlflow = Mlflow(tmp_path)
        mlflow.client.update_run(mlflow.runs()[2].info.run_id, name="my favourite")
        sweep.plan([{"snr_db": 10}])
        sync(sweep.write().folder)
    assert [
        (r.info.run_name, r.info.status, r.data.tags["airsweep.in_sweep"]) for r in mlflow.runs()
    ] == [
        ("blue snr_db=10 seed=0", "FINISHED", "true"),
        ("blue snr_db=30 seed=0 (dropped)", "FINISHED", "false"),
        ("blue snr_db=30 seed=1 (dropped)", "KILLED", "false"),
        ("my favourite", "FINISHED", "false"),
    ]


def test_the_report_is_linked_without_an_extra_run(tmp_path, sync):
    sweep = Sweep(tmp_path).write()
    sweep.write_report("accuracy.png", "old.png")
    sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    experiment = mlflow.experiment
    note = experiment.tags["mlflow.note.content"] + "\n\nmy thoughts"
    mlflow.client.set_experiment_tag(experiment.experiment_id, "mlflow.note.content", note)
    sweep.write_report("accuracy.png", "a [b](c).png")
    sync(sweep.folder)
    assert mlflow.files(mlflow.run, "sweep/figures") == [
        "sweep/figures/a [b](c).png",
        "sweep/figures/accuracy.png",
    ]
    links, theirs = mlflow.experiment.tags["mlflow.note.content"].split("\n\n")
    assert theirs == "my thoughts"
    assert "figures/a%20%5Bb%5D%28c%29.png" in links and "old.png" not in links


def test_a_run_that_is_replaced_keeps_no_old_report(tmp_path, sync):
    sweep = Sweep(tmp_path).write()
    sweep.write_report()
    sync(sweep.folder)
    replaced = (mlflow := Mlflow(tmp_path)).run
    sweep.plan([{}], rounds=20)
    sync(sweep.folder)
    assert "sweep/report.html" in mlflow.files(mlflow.run, "sweep")
    assert mlflow.files(replaced, "sweep") == []


class Killed(BaseException):
    pass


def test_a_mirror_killed_after_any_write_leaves_no_duplicates(tmp_path, sync, monkeypatch):
    def fatal(method, countdown):
        def call(*arguments, **options):
            result = method(*arguments, **options)
            if next(countdown) == 0:
                raise Killed
            return result

        return call

    for survived in itertools.count():
        sweep = Sweep(tmp_path, name=f"study-{survived}").write()
        sweep.write_report("accuracy.png")
        countdown = itertools.count(survived, -1)
        with monkeypatch.context() as patch:
            for name in WRITES:
                patch.setattr(MlflowClient, name, fatal(getattr(MlflowClient, name), countdown))
            try:
                sync(sweep.folder)
                break
            except Killed:
                pass
        sync(sweep.folder)
        mlflow = Mlflow(tmp_path, sweep.folder.path.name)
        (run,) = mlflow.runs(ViewType.ALL)
        assert run.info.status == "FINISHED"
        assert mlflow.curve(run) == expected_curve(0, 10, 20, 30)
        assert mlflow.curve(run, "final_accuracy") == [(0, accuracy_at(30))]
        assert mlflow.files(run) == sorted([*RUN_FILES, "sweep"])
        assert mlflow.experiment.tags["mlflow.note.content"].count("report.html") == 1
    assert survived >= len(WRITES)


def test_only_what_changed_is_read_or_written(tmp_path, sync, monkeypatch):
    sweep = Sweep(tmp_path, [{"seed": seed} for seed in range(3)]).write(0).write(1)
    live = Mirror(tmp_path, None, print)
    live.catch_up(sweep.folder)
    monkeypatch.setattr(MlflowClient, "search_runs", None)
    before = contents(tmp_path)
    assert sync(sweep.folder).updated == 0
    assert contents(tmp_path) == before

    read, state = set(), RunFolder.state
    monkeypatch.setattr(RunFolder, "state", lambda run: read.add(run.path.name) or state(run))
    assert not live.is_behind(sweep.folder)
    assert live.is_behind(sweep.write(2).folder)
    assert live.catch_up(sweep.folder).updated == 1
    assert read == {sweep.setups[2].run_id}


def test_two_mirrors_take_turns_at_one_sweep(tmp_path, sync, monkeypatch):
    sweep = Sweep(tmp_path, [{"seed": seed} for seed in range(3)]).write(0).write(1).write(2)
    theirs = []

    def step_in(seconds):
        monkeypatch.undo()
        theirs.append(sync(sweep.folder).updated)

    monkeypatch.setattr(mirror_module, "_TURN_SECONDS", 0)
    monkeypatch.setattr(mirror_module.time, "sleep", step_in)
    assert (sync(sweep.folder).updated, theirs) == (1, [2])
    assert len(Mlflow(tmp_path).runs()) == 3


def test_a_copy_keeps_notes_and_never_writes_into_the_original(tmp_path, sync):
    original, copy = tmp_path / "original", tmp_path / "a cöpy 100%41 #?'"
    sweep = Sweep(original, [{"seed": 0}, {"seed": 1}]).write(0, last=12, status="interrupted")
    sync(sweep.folder)
    Mlflow(original).client.set_tag(Mlflow(original).run.info.run_id, "mine", "kept")
    shutil.copytree(original, copy)
    before = contents(original)
    sweep.folder = SweepFolder(copy / "study")
    sweep.write(0).write(1).write_report("accuracy.png")
    sync(sweep.folder)
    assert contents(original) == before
    shutil.rmtree(original)
    mlflow = Mlflow(copy)
    old, new = mlflow.runs()
    assert old.data.tags["mine"] == "kept"
    assert (mlflow.files(old), mlflow.files(new)) == (sorted([*RUN_FILES, "sweep"]), RUN_FILES)


def test_a_run_that_was_mirrored_without_seconds_gains_them_and_is_not_made_anew(
    tmp_path, sync, monkeypatch
):
    sweep = Sweep(tmp_path, [{"transmit_power_dbm": 20}], rounds=20).write(last=20)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("pipeline.store.metrics.in_physical_units", lambda *_: {})
        sync(sweep.folder)
    mlflow = Mlflow(tmp_path)
    before = mlflow.run
    assert "airtime_s" not in before.data.metrics

    sweep.plan([{"transmit_power_dbm": 20}], rounds=30)
    sync(sweep.write().folder)
    (after,) = mlflow.runs(ViewType.ALL)
    assert after.info.run_id == before.info.run_id
    expected = [(at, pytest.approx(340 * at / 20e6)) for at in (0, 10, 20, 30)]
    assert mlflow.curve(after, "airtime_s") == expected
