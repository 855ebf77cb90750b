"""One sweep goes through every fault in turn, and must end as an undisturbed one does.

Each fixture is one step and needs the step before. It returns what was seen at the time.
"""

import contextlib
import json
import os
import shutil
import signal
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace as Seen

import psutil
import pytest

from pipeline.store.files import read_json
from sim.data import load_dataset
from tests.helpers import airsweep, assert_same_results, is_alive, results_of, wait_for
from tests.pipeline.running.stage import Stage

pytestmark = pytest.mark.faults
SIGNALS = {signal.SIGINT: 1, signal.SIGTERM: 2, signal.SIGUSR1: 3}  # and the rounds they come in
EVERY_ROUND = ("--checkpoint-seconds", 0)
FIRST_RUN = ("--set", "seed=0")


def in_own_mounts(script):
    return ("unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh")


def can_mount(folder):
    probe = [*in_own_mounts('mount -t tmpfs tmpfs "$1"'), folder]
    return shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0


def keeper_of(command):
    for child in psutil.Process(command.process.pid).children():
        with contextlib.suppress(psutil.Error):
            if "pipeline.cluster.local" in child.cmdline():
                return child
    return None


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    return Stage(tmp_path_factory.mktemp("faults"))


@pytest.fixture(scope="module")
def signalled(stage):
    seen = {}
    for number, round_number in SIGNALS.items():
        cue = stage.cue(0, round_number, "wait")
        command = stage.start(*FIRST_RUN)
        command.until(lambda r=round_number: stage.worker_in(0, r))
        family = command.descendants()
        command.signal_group(number)
        command.until(lambda c=command: "Stopping" in c.stderr)
        cue.unlink()
        seen[number] = Seen(
            stderr=command.wait(expect=1).stderr,
            rounds=stage.rounds(),
            state=stage.run(0).folder.state(),
            saved=stage.saved_rounds(0),
            alive=list(filter(is_alive, family)),
        )
    return seen


@pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
def test_a_signal_to_the_process_group_saves_the_round_under_way(signalled, number):
    seen, round_number = signalled[number], SIGNALS[number]
    assert seen.rounds == {0: [round_number]}
    assert seen.saved[-1] == seen.state.round == round_number
    assert seen.state.status == "interrupted"
    assert f"Stopped by {number.name}" in seen.stderr and "same command" in seen.stderr
    assert "Traceback" not in seen.stderr
    assert seen.alive == []


@pytest.fixture(scope="module")
def disk_filled(stage, signalled):
    (stage.path / "disk").mkdir()
    if not can_mount(stage.path / "disk"):
        return None
    cue = stage.cue(0, 5, "fill")
    script = """mount -t tmpfs -o size=16m tmpfs disk && mv "$OUT/tiny" disk || exit 9
        "$@"; status=$?; cp -r disk/tiny "$OUT"; exit $status"""
    launcher = in_own_mounts(script)
    command = stage.start(
        *FIRST_RUN, *EVERY_ROUND, out="disk", launcher=launcher, env={"OUT": stage.out}
    ).wait(expect=1)
    cue.unlink()
    return Seen(stderr=command.stderr, saved=stage.saved_rounds(0), state=stage.run(0).state)


def test_a_full_disk_is_named_and_harms_no_checkpoint(disk_filled):
    if disk_filled is None:
        pytest.skip("needs a mount namespace")
    assert "the disk is full" in disk_filled.stderr and "Traceback" not in disk_filled.stderr
    assert disk_filled.saved == [3, 4]
    assert disk_filled.state.status == "interrupted"


def test_a_read_only_folder_is_named(tmp_path):
    stage = Stage(tmp_path)
    (tmp_path / "disk").mkdir()
    if not can_mount(tmp_path / "disk"):
        pytest.skip("needs a mount namespace")
    launcher = in_own_mounts('mount -t tmpfs -o ro tmpfs disk && exec "$@"')
    stderr = stage.start(out="disk", launcher=launcher).wait(expect=1).stderr
    assert "read-only" in stderr and "disk/tiny" in stderr and "Traceback" not in stderr


@pytest.fixture(scope="module")
def driver_killed(stage, disk_filled):
    cues = [stage.cue(seed, 7, "wait") for seed in (0, 1)]
    command = stage.start("--set", "seed=0,1", "--workers", 2, *EVERY_ROUND)
    worker = command.until(lambda: stage.worker_in(1, 7) and stage.worker_in(0, 7))
    family = command.descendants()
    token = Path(keeper_of(command).environ()["RAY_AUTH_TOKEN_PATH"])
    seen = Seen(
        pid=command.process.pid,
        family=family,
        commands=[" ".join(process.cmdline()) for process in family],
        addresses={c.laddr.ip for process in family for c in process.net_connections()},
        worker=worker,
        token=token,
        token_mode=stat.S_IMODE(token.stat().st_mode),
        during=stage.status(),
        second=airsweep("run", stage.sweep, "--out", stage.out, expect=1),
    )
    command.process.kill()
    command.wait(expect=-signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, family)))
    for cue in cues:
        cue.unlink()
    seen.after = stage.status()
    return seen


def test_nothing_outlives_a_killed_driver(driver_killed):
    assert driver_killed.worker in [process.pid for process in driver_killed.family]
    assert not any(map(is_alive, driver_killed.family))
    assert not driver_killed.token.parent.exists()


def test_the_private_ray_keeps_to_this_machine_and_this_user(driver_killed):
    assert {address.removeprefix("::ffff:") for address in driver_killed.addresses} == {"127.0.0.1"}
    assert driver_killed.token_mode == 0o600
    # The API server is the part that would ask the clouds' metadata addresses.
    assert not any("dashboard/dashboard.py" in command for command in driver_killed.commands)


def test_a_second_driver_is_told_who_has_the_folder(driver_killed):
    assert f"process {driver_killed.pid} on {os.uname().nodename}" in driver_killed.second.stderr


def test_status_tells_a_live_driver_from_a_dead_one(driver_killed):
    during, after = driver_killed.during, driver_killed.after
    assert during["driver"]["pid"] == driver_killed.pid and during["counts"]["running"] == 2
    assert after["driver"] is None and after["counts"]["interrupted"] == 2


@pytest.fixture(scope="module")
def frozen(stage, driver_killed):
    """A driver that hangs until its lock is stale, with a worker in the middle of round 8."""
    elsewhere = stage.path / "elsewhere"
    elsewhere.mkdir()
    old = Stage(elsewhere, out=stage.out)
    cue = old.cue(0, 8, "wait")
    command = old.start(*FIRST_RUN, *EVERY_ROUND)
    worker = psutil.Process(command.until(lambda: old.worker_in(0, 8)))
    command.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: psutil.Process(command.process.pid).status() == psutil.STATUS_STOPPED)
    for file in stage.folder.lock_file.iterdir():
        os.utime(file, (0, 0))
    return Seen(command=command, worker=worker, cue=cue, rounds=old.rounds())


def test_a_killed_driver_costs_only_the_round_under_way(frozen):
    assert frozen.rounds == {0: [7, 8]}


@pytest.fixture(scope="module")
def damaged(stage, frozen):
    """Seed 0 loses its newer checkpoint and moves to another processor; seed 1 loses both."""
    first = stage.run(0).folder
    saved = first.checkpoints()
    newer = max(saved, key=lambda path: saved[path].round)
    os.truncate(newer, newer.stat().st_size // 2)
    entries = [entry | {"processor": "Zilog Z80"} for entry in first.provenance()]
    first.provenance_file.write_text(json.dumps(entries))
    (second,) = set(first.path.parent.iterdir()) - {first.path}
    for path in second.glob("checkpoint-*"):
        os.truncate(path, 100)


@pytest.fixture(scope="module")
def finished(stage, damaged):
    """The last command: Ray's first start is killed, and so are two workers of seed 2."""
    cue = stage.cue(2, 4, "wait")
    command = stage.start("--workers", 2, *EVERY_ROUND)
    command.until(lambda: keeper_of(command)).kill()
    killed = command.until(lambda: stage.worker_in(2, 4))
    os.kill(killed, signal.SIGKILL)
    command.until(lambda: stage.worker_in(2, 4) != killed)
    os.kill(stage.worker_in(2, 4), signal.SIGTERM)
    cue.unlink()
    return Seen(stderr=command.wait().stderr, rounds=stage.rounds())


def test_a_damaged_checkpoint_falls_back_and_says_so(finished):
    assert finished.rounds[0] == list(range(7, 13))
    assert finished.rounds[1] == list(range(1, 13))
    assert ".npz: it goes on from round 6" in finished.stderr
    assert "checkpoint-a.npz and checkpoint-b.npz: it goes on from round 0" in finished.stderr


def test_a_killed_or_terminated_worker_is_retried_from_its_checkpoint(stage, finished):
    assert finished.rounds[2] == [1, 2, 3, 4, *range(4, 13)]
    assert [entry["from_round"] for entry in stage.run(2).folder.provenance()] == [0, 3, 4]
    assert "died" in finished.stderr and "was told to stop" in finished.stderr


def test_ray_gets_another_start(finished):
    assert "Ray did not start: trying again" in finished.stderr


def test_resuming_on_another_processor_gives_one_warning(finished):
    assert finished.stderr.count("after Zilog Z80") == 1


def test_a_frozen_driver_and_its_worker_write_nothing_once_taken_over(stage, frozen, finished):
    before = stage.files()
    frozen.cue.unlink()
    wait_for(lambda: not is_alive(frozen.worker) or "ray::IDLE" in frozen.worker.cmdline()[0])
    frozen.command.process.send_signal(signal.SIGCONT)
    assert "taken over" in frozen.command.wait(expect=1).stderr
    assert stage.files() == before


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("clean"))
    stage.start("--workers", 1).wait()
    return stage


def test_after_all_that_two_workers_have_the_results_of_an_undisturbed_one(stage, finished, clean):
    assert_same_results(stage.folder.path, clean.folder.path)


def test_the_driver_adds_nothing_to_what_the_simulation_gives(clean, tmp_path):
    assert results_of(clean.folder.path) == clean.simulated_directly(tmp_path)


def test_one_light_worker_process_makes_all_the_runs(clean):
    log = clean.log()
    assert len(log) == 36 and len({entry["pid"] for entry in log}) == 1
    assert all(entry["heavy"] == [] and entry["threads"] == 1 for entry in log)


def test_a_run_records_what_made_it(clean):
    run = clean.run(1)
    (entry,) = run.folder.provenance()
    assert (entry["host"], entry["engine"]) == (os.uname().nodename, "fused")
    assert entry["data_checksum"] == load_dataset("mnist-mini", None).checksum
    assert entry["processor"] and {"python", "airsweep", "numpy"} <= entry["versions"].keys()
    assert read_json(run.folder.config_file)["parameters"]["seed"] == 1
    assert not any(str(clean.path).encode() in content for content in clean.files().values())


def test_ctrl_c_while_ray_starts_leaves_nothing_behind(tmp_path):
    stage = Stage(tmp_path)
    stage.cue(0, 1, "wait")
    command = stage.start(*FIRST_RUN)
    command.until(lambda: "to run" in command.stderr and len(command.descendants()) >= 2)
    family = command.descendants()
    command.signal_group(signal.SIGINT)
    stderr = command.wait(expect=1).stderr
    assert "Stopped by SIGINT" in stderr and "Traceback" not in stderr
    assert not any(map(is_alive, family)) and not stage.folder.lock_file.exists()
