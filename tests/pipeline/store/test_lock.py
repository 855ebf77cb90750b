import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pipeline.host.slurm_client import ThisJob
from pipeline.store import lock
from pipeline.store.lock import LockHeldError, hold, holder
from tests.helpers import wait_for

HOLD = """
import pathlib, sys
from pipeline.host.slurm_client import ThisJob
from pipeline.store.lock import hold
with hold(pathlib.Path(sys.argv[1]), ThisJob()):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "sweep" / "driver.lock"


def leave_behind(path, silent_for=0, **changes):
    """A lock as this process would write it, but for `changes`, with no heartbeat."""
    with hold(path, ThisJob()):
        (file,) = path.iterdir()
        stored = json.loads(file.read_text())
    path.mkdir()
    file.write_text(json.dumps(stored | {"inode": path.stat().st_ino} | changes))
    os.utime(file, (0, file.stat().st_mtime - silent_for))


def is_free(path):
    try:
        with hold(path, ThisJob()):
            return True
    except LockHeldError:
        return False


def test_a_live_holder_is_named_and_a_killed_one_is_replaced_at_once(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"SLURM_JOB_ID": "4711"}
    with subprocess.Popen([sys.executable, "-c", HOLD, path], env=environment, **pipes) as other:
        other.stdout.readline()
        named = f"process {other.pid} on {os.uname().nodename} in Slurm job 4711, since 2"
        with pytest.raises(LockHeldError, match=named), hold(path, ThisJob()):
            pass
        other.kill()
        os.waitid(os.P_PID, other.pid, os.WEXITED | os.WNOWAIT)  # dead, but not yet reaped
        assert holder(path) is None and is_free(path)
    assert list(path.parent.iterdir()) == []


ELSEWHERE = {"pid_space": "another host or container", "pid": 2**22 + 1}


@pytest.mark.parametrize(
    ("left", "free"),
    [
        ({}, False),
        ({"born": -100}, True),  # its pid has gone to another process
        (ELSEWHERE, False),
        (ELSEWHERE | {"silent_for": lock.STALE_SECONDS / 2}, False),
        (ELSEWHERE | {"silent_for": lock.STALE_SECONDS + 5}, True),
        (ELSEWHERE | {"silent_for": -86400}, True),  # written under a wrong clock
        (ELSEWHERE | {"job": "7", "restarts": 0}, True),
        (ELSEWHERE | {"job": "7", "restarts": 1}, False),
    ],
)
def test_when_a_lock_may_be_taken_over(path, monkeypatch, left, free):
    leave_behind(path, **left)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert is_free(path) == free


def test_a_torn_lock_is_no_obstacle(path):
    leave_behind(path)
    next(path.iterdir()).write_text('{"host": "a')
    assert holder(path) is None and is_free(path)


def test_a_copy_of_a_locked_folder_is_free(path, tmp_path):
    with hold(path, ThisJob()):
        copy = shutil.copytree(path.parent, tmp_path / "copy") / path.name
        assert holder(path).pid == os.getpid()
        assert holder(copy) is None and is_free(copy)


def test_of_many_who_find_a_dead_holder_exactly_one_wins(path):
    takers = 8
    together = threading.Barrier(takers)

    def take(_):
        together.wait()
        try:
            with hold(path, ThisJob()) as held:
                together.wait()
                return not held.lost()
        except LockHeldError:
            together.wait()
            return None

    with ThreadPoolExecutor(takers) as pool:
        for _ in range(25):
            leave_behind(path, born=-100)
            outcomes = list(pool.map(take, range(takers)))
            assert (outcomes.count(True), outcomes.count(None)) == (1, takers - 1)


def test_a_holder_that_was_taken_over_knows_and_leaves_the_new_lock_alone(path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 3600)
    first = hold(path, ThisJob())
    old = first.__enter__()
    os.utime(next(path.iterdir()), (0, 0))
    with hold(path, ThisJob()) as new:
        assert old.lost()
        first.__exit__(None, None, None)
        assert not new.lost() and not is_free(path)


def test_the_heartbeat_keeps_a_lock_fresh(path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.01)
    with hold(path, ThisJob()):
        os.utime(next(path.iterdir()), (0, 0))
        assert wait_for(lambda: holder(path)).pid == os.getpid()


def test_a_taker_can_wait_its_turn(path):
    first = hold(path, ThisJob())
    first.__enter__()
    threading.Timer(0.1, first.__exit__, (None, None, None)).start()
    with hold(path, ThisJob(), wait=300) as held:
        assert not held.lost()
