"""A lock that works without flock, across hosts, and needs no clean-up after a crash.

The lock is a folder with one file in it, which describes the holder and has a name of its own.
It is taken by renaming a prepared folder onto the path, which succeeds only while nothing or an
empty folder is there. A dead holder is removed by its file's name, so a slow taker can never
remove a quicker one.
"""

import contextlib
import errno
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Protocol

import psutil

from pipeline.errors import FileSystemError, PipelineError
from pipeline.store.files import json_bytes, read_json, writing
from pipeline.store.retrying import SharedPath

HEARTBEAT_SECONDS = 5.0
STALE_SECONDS = 90.0  # NFS may show a file's time a minute late


class BatchJob(Protocol):
    """The job of whoever takes a lock. It can tell that a holder on another host has gone."""

    id: str | None
    restarts: int
    cluster: str | None

    def has_outlived(self, job_id: str, restarts: int, cluster: str | None) -> bool: ...


@dataclass(frozen=True)
class Holder:
    host: str
    pid: int
    job: str | None  # the batch job that it runs in
    since: float  # Unix time
    restarts: int  # of that job
    pid_space: str  # where `pid` has a meaning
    born: float  # seconds after boot, which tells a process from a later one with its pid
    inode: int  # of the lock, which tells it from a copy
    cluster: str | None = None  # where `job` has a meaning

    def __str__(self) -> str:
        job = f" in Slurm job {self.job}" if self.job else ""
        since = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(self.since))
        return f"process {self.pid} on {self.host}{job}, since {since}"


class LockHeldError(PipelineError):
    """Somebody else has the lock."""

    def __init__(self, path: Path, other: Holder) -> None:
        super().__init__(
            f"{path.parent} is in use by {other}. Wait for it or stop it; if it has died, "
            f"its lock lapses within {STALE_SECONDS:.0f} seconds"
        )
        self.holder = other


@dataclass(frozen=True)
class Lock:
    _file: Path

    def lost(self) -> bool:
        """Whether it was taken over, as after this process was frozen, or its folder removed."""
        return not self._file.exists()


def holder(path: Path) -> Holder | None:
    """Who has the lock, unless they are dead or silent. This only reads."""
    living = (_living(file, time.time()) for file in _files(SharedPath(path)))
    return next(filter(None, living), None)


@contextlib.contextmanager
def hold(path: Path, job: BatchJob, *, wait: float = 0) -> Iterator[Lock]:
    """Take the lock within `wait` seconds, or raise LockHeldError."""
    path, deadline = SharedPath(path), time.monotonic() + wait
    while isinstance(taken := _try_to_take(path, job), Holder):
        if time.monotonic() >= deadline:
            raise LockHeldError(path, taken)
        time.sleep(0.25)
    released = threading.Event()
    threading.Thread(target=_beat, args=(taken, released), daemon=True).start()
    try:
        yield Lock(taken)
    finally:
        released.set()
        with contextlib.suppress(OSError, FileSystemError):
            taken.unlink()
            path.rmdir()


def _try_to_take(path: Path, job: BatchJob) -> Path | Holder:
    """Our file in the lock, or who is in the way."""
    name = uuid.uuid4().hex
    prepared = path.with_name(f".{name}.tmp")
    try:
        with writing(path.parent):
            prepared.mkdir(parents=True)
            (prepared / name).write_bytes(json_bytes(vars(_this_process(prepared, job))))
            now = (prepared / name).stat().st_mtime  # the file server's clock, as in a heartbeat
            for _ in range(100):
                if other := _clear(path, now, job):
                    return other
                _rename_if_free(prepared, path)
                if (path / name).exists():
                    return path / name
        raise PipelineError(f"cannot take the lock {path}: remove it if nothing is running")
    finally:
        shutil.rmtree(prepared, ignore_errors=True)


def _clear(path: Path, now: float, job: BatchJob) -> Holder | None:
    """Remove dead holders, and return a live one."""
    for file in _files(path):
        if other := _living(file, now):
            here = other.pid_space == _pid_space()  # and so known to be alive
            if here or not (
                other.job and job.has_outlived(other.job, other.restarts, other.cluster)
            ):
                return other
        file.unlink(missing_ok=True)
    if sys.platform == "win32":  # which renames onto no folder, not even an empty one
        with contextlib.suppress(OSError):
            path.rmdir()
    return None


def _rename_if_free(prepared: Path, path: Path) -> None:
    try:
        prepared.rename(path)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise


def _beat(file: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(file)


def _files(path: Path) -> list[Path]:
    try:
        return list(path.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def _living(file: Path, now: float) -> Holder | None:
    try:
        stored = read_json(file)
        other = Holder(**{f.name: stored[f.name] for f in fields(Holder) if f.name in stored})
        silent = abs(now - file.stat().st_mtime) > STALE_SECONDS
        copied = file.parent.stat().st_ino != other.inode
    except (FileNotFoundError, KeyError, TypeError):
        return None
    if silent or (other.pid_space == _pid_space() and (copied or _has_died(other))):
        return None
    return other


def _has_died(other: Holder) -> bool:
    if not psutil.pid_exists(other.pid):
        return True
    try:
        process = psutil.Process(other.pid)
        return process.status() == psutil.STATUS_ZOMBIE or abs(_born(process) - other.born) > 2
    except psutil.Error:  # another user's, on a machine that hides them
        return False


def _this_process(lock: Path, job: BatchJob) -> Holder:
    return Holder(
        host=socket.gethostname(),
        pid=os.getpid(),
        job=job.id,
        since=time.time(),
        restarts=job.restarts,
        pid_space=_pid_space(),
        born=_born(psutil.Process()),
        cluster=job.cluster,
        inode=lock.stat().st_ino,
    )


def _born(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()


def _pid_space() -> str:
    """Containers can share a host name and still have pids of their own."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
