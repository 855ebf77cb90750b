"""One private Ray across an allocation.

The head always starts beside the driver, which needs a Ray node on its own host. On a login host
it offers no CPUs. Every other node gets an srun of its own, so that losing one harms no other.
"""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pipeline.cluster import ray_private
from pipeline.cluster.allocation import Allocation, Share
from pipeline.cluster.environment import use_environment
from pipeline.cluster.keeper import REPORT_MARK, Order
from pipeline.cluster.network import head_address
from pipeline.cluster.steps import srun_on
from pipeline.console import warn
from pipeline.errors import PipelineError
from pipeline.host.processes import python_command
from pipeline.host.slurm_client import clean_environment

_START_SECONDS = 300  # importing Ray from a busy shared file system is slow
_STOP_SECONDS = 8


class _Keeper:
    """The driver's end of a `pipeline.cluster.keeper` process."""

    def __init__(self, order: Order, launcher: list[str], environment: dict[str, str]) -> None:
        self.name = order.name
        self.report: dict[str, Any] = {}
        self._words: deque[str] = deque(maxlen=8)
        self._answered = threading.Event()
        self._needed = True
        self._process = subprocess.Popen(
            [*launcher, *python_command(Order.__module__)],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C is for the driver alone
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        with contextlib.suppress(BrokenPipeError):
            self._input.write(json.dumps(vars(order)).encode() + b"\n")
            self._input.flush()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self._output:
            for raw in self._output:
                line = raw.decode(errors="replace").strip()
                if line.startswith(REPORT_MARK):
                    self._receive(json.loads(line.removeprefix(REPORT_MARK)))
                elif line:
                    self._words.append(line)
        self._answered.set()

    def _receive(self, report: dict[str, Any]) -> None:
        if "signal" not in report:
            self.report = report
            self._answered.set()
        elif self._needed:
            # Preemption's warning goes to a job's steps and not to its batch script.
            os.kill(os.getpid(), report["signal"])

    def failure(self, deadline: float) -> str | None:
        """Wait for the node to join. Returns why it did not."""
        if not self._answered.wait(max(0, deadline - time.monotonic())):
            self.release()
            return "\n".join([f"no answer in {_START_SECONDS} seconds", *self._words])
        if "unseen" in self.report:
            raise PipelineError(
                f"the node {self.name} cannot see {', '.join(self.report['unseen'])}. Results, "
                "data and your own code must be on a file system that all the nodes share"
            )
        if "address" in self.report:
            return None
        return (
            self.report.get("failure")
            or "\n".join(self._words)
            or "its process ended and gave no reason"
        )

    def release(self) -> None:
        self._needed = False
        with contextlib.suppress(OSError):
            self._input.close()

    def join(self, deadline: float) -> None:
        try:
            self._process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:  # an srun whose node is lost
            self._process.kill()
            self._process.wait()


@contextlib.contextmanager
def ray_across(
    allocation: Allocation, object_store_bytes: int, shared: Sequence[Path]
) -> Iterator[None]:
    """Connect this process to a new Ray. Every node must be able to see the paths in `shared`."""
    own = allocation.own or Share(f"{socket.gethostname()}-driver", 0, None)
    ip = head_address([share.node for share in allocation.others])
    paths = [str(path.absolute()) for path in shared]
    token = secrets.token_hex(32)

    def order(share: Share) -> Order:
        return Order(share.node, token, share.cpus, share.memory_bytes, object_store_bytes, paths)

    for_steps = clean_environment()
    with _keepers() as keepers:
        head = _Keeper(replace(order(own), ip=ip), [], dict(os.environ))
        keepers.append(head)
        if failure := head.failure(time.monotonic() + _START_SECONDS):
            raise PipelineError(f"Ray did not start on {own.node}: {failure}")
        address = head.report["address"]
        for share in allocation.others:
            joining = replace(order(share), head=address)
            keepers.append(_Keeper(joining, srun_on(allocation.job_id, share), for_steps))
        folder = Path(head.report["folder"])
        use_environment(folder, loopback=ip == "127.0.0.1")
        with ray_private.joined(address, show_output=True, node=(ip, folder)):
            _wait_for(keepers[1:], needs_one=allocation.own is None)
            yield


def _wait_for(keepers: list[_Keeper], needs_one: bool) -> None:
    deadline = time.monotonic() + _START_SECONDS
    failures = [
        f"Ray did not start on {keeper.name}: {failure}"
        for keeper in keepers
        if (failure := keeper.failure(deadline))
    ]
    if needs_one and len(failures) == len(keepers):
        raise PipelineError(failures[0])
    for failure in failures:
        warn(f"{failure}\nGoing on without that node.")


@contextlib.contextmanager
def _keepers() -> Iterator[list[_Keeper]]:
    keepers: list[_Keeper] = []
    try:
        yield keepers
    finally:
        for keeper in keepers:
            keeper.release()
        deadline = time.monotonic() + _STOP_SECONDS
        for keeper in keepers:
            keeper.join(deadline)
