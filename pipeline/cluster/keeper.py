"""Keeps one Ray node alive for as long as its standard input stays open.

The driver starts one on each node. It sends an Order as a line of JSON, which keeps the token out
of command lines, environments and shared folders, and reads Reports from standard output. When
the driver ends, however it ends, the input closes and everything here is removed.
"""

import contextlib
import json
import multiprocessing
import os
import select
import signal
import sys
import time
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from pipeline.cluster import environment, ray_private
from pipeline.cluster.allocation import gpus_here
from pipeline.cluster.network import address_towards
from pipeline.errors import FileSystemError, PipelineError
from pipeline.host.limits import usable_memory
from pipeline.host.processes import die_with_parent, owning_descendants
from pipeline.host.signals import STOP_SIGNALS
from pipeline.host.ulimits import make_room
from pipeline.store.retrying import SharedPath
from sim.errors import InputError

REPORT_MARK = "airsweep-node "

_ATTEMPTS = 3
_TICK_SECONDS = 0.1
_LINGER_SECONDS = 20  # after Slurm's SIGTERM; by default its SIGKILL comes after 30


@dataclass(frozen=True)
class Order:
    name: str
    token: str
    cpus: int
    memory_bytes: int | None
    object_store_bytes: int
    shared: list[str]  # paths that this node must see
    head: str | None = None  # the address to join, or None to be the head
    ip: str | None = None  # the head's own


def _report(**values: Any) -> None:
    with contextlib.suppress(OSError):  # the driver has gone
        os.write(1, f"\n{REPORT_MARK}{json.dumps(values)}\n".encode())


def _ray_options(order: Order, folder: Path) -> list[str]:
    memory = order.memory_bytes or usable_memory()
    options = {
        "node-name": order.name,
        "node-ip-address": order.ip or address_towards(str(order.head).rpartition(":")[0]),
        "num-cpus": order.cpus,
        "num-gpus": gpus_here() if order.cpus else 0,
        "memory": environment.memory_for_runs(memory, order.object_store_bytes),
        "object-store-memory": order.object_store_bytes,
        "resources": json.dumps(environment.NO_TPU),
        "temp-dir": folder,
        # Port 0 is any free one. These are the options whose defaults are fixed ports.
        "min-worker-port": 0,
        "max-worker-port": 0,
        "dashboard-agent-listen-port": 0,
    }
    role = ["--head", "--port=0", "--include-dashboard=false"]
    role = role if order.head is None else [f"--address={order.head}"]
    return [*role, "--block", *(f"--{name}={value}" for name, value in options.items())]


def _run_ray(order: Order, folder: Path) -> None:
    die_with_parent()
    with (folder / "output").open("wb") as output, Path(os.devnull).open() as nothing:
        for target, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), target)
    environment.use_environment(folder, loopback=order.ip == "127.0.0.1")
    try:
        ray_private.start_node(folder, _ray_options(order, folder))
    except (InputError, PipelineError) as error:
        sys.exit(str(error))


class _Watch:
    """Notices the end of the input, and passes Slurm's signals on to the driver."""

    def __init__(self) -> None:
        self._deadline = float("inf")

    def should_stop(self) -> bool:
        """Takes up to a tick."""
        if select.select([0], [], [], _TICK_SECONDS)[0] and not os.read(0, 4096):
            self._deadline = 0
        if caught := signal.sigtimedwait({signal.SIGTERM, signal.SIGUSR1}, 0):
            from_slurm = caught.si_pid == os.getppid()  # the parent is slurmstepd
            if from_slurm:
                _report(signal=caught.si_signo)
            if caught.si_signo == signal.SIGTERM:
                self._deadline = min(self._deadline, time.monotonic() + _LINGER_SECONDS)
        return time.monotonic() >= self._deadline


def _keep_ray(order: Order, watch: _Watch) -> str | None:
    """Run Ray until it ends or should. Returns its last words if it never came up."""
    with environment.private_folder() as folder, owning_descendants():
        environment.write_token(folder, order.token)
        ray = multiprocessing.get_context("fork").Process(target=_run_ray, args=(order, folder))
        ray.start()
        address = _wait_for_address(folder, ray, watch)
        if address:
            _report(address=address, folder=str(folder))
        while ray.is_alive():
            if watch.should_stop():
                return None
        if address:
            return None
        return "\n".join((folder / "output").read_text(errors="replace").splitlines()[-4:])


def _wait_for_address(folder: Path, ray: BaseProcess, watch: _Watch) -> str | None:
    published = folder / ray_private.ADDRESS_FILE
    while ray.is_alive() and not watch.should_stop():
        if published.exists() and (address := published.read_text().strip()):
            return address
    return None


def _is_seen(path: str) -> bool:
    with contextlib.suppress(OSError, FileSystemError):
        return SharedPath(path).exists()
    return False


def main() -> None:
    # Slurm may signal every process at once. Ray inherits this mask, and so outlives the signal
    # for as long as its runs need to write their checkpoints.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    order = Order(**json.loads(line))
    if unseen := [path for path in order.shared if not _is_seen(path)]:
        _report(unseen=unseen)
        return
    watch = _Watch()
    try:
        make_room(order.cpus, "--cpus-per-node")
        for _ in range(_ATTEMPTS):
            if (failure := _keep_ray(order, watch)) is None:
                return
    except PipelineError as error:
        failure = str(error)
    _report(failure=failure)


if __name__ == "__main__":
    main()
