"""MLflow's server on loopback, behind our gate. It cannot outlive the process that started it."""

import contextlib
import errno
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from pipeline.errors import PipelineError
from pipeline.host.processes import kill_group
from pipeline.tracking import mlflow_private
from pipeline.tracking.background import start_child
from pipeline.tracking.library import load_mlflow
from sim.errors import InputError

HOST = "127.0.0.1"
_LOG_LINES = 8
_TOKEN_VARIABLE = "_AIRSWEEP_UI_TOKEN"  # other users can read a command line, but not this


@dataclass(frozen=True)
class RunningServer:
    port: int
    token: str = field(repr=False)
    _process: subprocess.Popen[bytes]
    _log: IO[bytes]

    def check(self) -> None:
        """Raise if it has stopped."""
        if self._process.poll() is not None:
            self._log.seek(0)
            lines = self._log.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
            raise PipelineError(
                "\n".join(["the MLflow server stopped. Its log ends with:", *lines])
            )

    def wait_until_ready(self) -> None:
        while True:
            self.check()
            with contextlib.suppress(OSError), socket.create_connection((HOST, self.port), 1):
                return
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(0.1)


def check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "is in use, perhaps by another `airsweep ui`" if taken else "cannot be opened"
        raise InputError(f"port {port} {cause}; choose another with --port") from error


@contextlib.contextmanager
def serving(uri: str, artifacts: Path, port: int) -> Iterator[RunningServer]:
    arguments = [uri, artifacts.as_uri(), str(port)]
    token = secrets.token_urlsafe(24)
    environment = {_TOKEN_VARIABLE: token, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with tempfile.TemporaryFile("a+b") as log:
        output = log.fileno()
        with start_child(__name__, arguments, environment, stdout=output, stderr=output) as process:
            try:
                yield RunningServer(port, token, process, log)
            finally:
                kill_group(process.pid)


def _serve(uri: str, artifacts: str, port: int) -> None:
    from pipeline.tracking.gate import Gate

    token = os.environ.pop(_TOKEN_VARIABLE)
    app = mlflow_private.web_app(uri, artifacts)
    gate = Gate(app, token, mlflow_private.assistant_path())
    listeners = [socket.create_server((HOST, port))]
    # `localhost` often means ::1 first, where another user could otherwise answer in our place.
    with contextlib.suppress(OSError):
        listeners.append(socket.create_server(("::1", port), family=socket.AF_INET6))
    gate.web_server().run(listeners)


def _end_with_parent(parent: int) -> None:
    os.read(parent, 1)
    kill_group(os.getpid())


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=(os.dup(0),), daemon=True).start()
    # On Windows, loading a library waits for a read of standard input that is under way.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.chdir("/")  # MLflow would look for an mlruns folder in the user's
    load_mlflow()
    _serve(sys.argv[1], sys.argv[2], int(sys.argv[3]))
