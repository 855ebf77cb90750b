"""The driver's side of the mirror process, whose own side is `child.py`."""

import contextlib
import json
import os
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

from pipeline.console import say, warn
from pipeline.host.processes import python_command
from pipeline.host.signals import Stopped
from pipeline.tracking.failures import with_remedy

PATIENCE_SECONDS = 60.0  # without a sign of progress, in the last catch-up
_NOTICE_SECONDS = 8.0


class BackgroundMirror:
    """Keeps MLflow current with one sweep while a block runs, and catches up when that ends.

    Trouble with MLflow becomes a warning. After an exception, MLflow has until `time_is_up` to
    show the runs as stopped.
    """

    def __init__(
        self,
        root: Path,
        sweep_name: str,
        tracking_uri: str | None,
        time_is_up: Callable[[], bool] = lambda: True,
    ) -> None:
        self._time_is_up = time_is_up
        self._root = root.absolute()
        self._sweep_name = sweep_name
        self._tracking_uri = tracking_uri
        self._process: subprocess.Popen[bytes] | None = None
        self._relay: threading.Thread | None = None
        self._heard = 0.0

    def __enter__(self) -> "BackgroundMirror":
        with contextlib.suppress(OSError):  # the last catch-up tries again, and reports it
            self._start()
        return self

    def __exit__(self, exception: type | None, *_: object) -> None:
        try:
            if exception is None:
                self._finish()
            else:
                self._stop()
        except OSError as error:
            self._warn(f"the MLflow mirror cannot run ({error})")
        finally:
            self._close()

    def _start(self) -> None:
        self._process = start_child(
            "pipeline.tracking.child",
            [str(self._root), self._sweep_name],
            # A password in the URI stays off the command line.
            {"MLFLOW_TRACKING_URI": self._tracking_uri or ""},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._relay = threading.Thread(target=self._listen, args=(self._process,), daemon=True)
        self._relay.start()

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        """Each line is a sign of life, and some carry a warning."""
        assert process.stdout
        for line in process.stdout:
            self._heard = time.monotonic()
            with contextlib.suppress(ValueError):
                if message := json.loads(line):
                    warn(message)

    def _finish(self) -> None:
        try:
            self._wait(self._order(b"finish\n"))
        except Stopped:
            self._stop()
            raise

    def _stop(self) -> None:
        if self._time_is_up():
            return
        process = self._order(b"stop\n")
        while process.poll() is None:
            if self._time_is_up():
                self._warn("there was no time left for MLflow to catch up")
                return
            time.sleep(0.02)

    def _order(self, line: bytes) -> subprocess.Popen[bytes]:
        if self._process is None or self._process.poll() is not None:
            self._close()
            self._start()
        assert self._process and self._process.stdin
        os.write(self._process.stdin.fileno(), line)
        return self._process

    def _wait(self, process: subprocess.Popen[bytes]) -> None:
        self._heard = time.monotonic()
        notice_at = self._heard + _NOTICE_SECONDS
        while process.poll() is None:
            if time.monotonic() > self._heard + PATIENCE_SECONDS:
                self._warn(f"MLflow has not answered for {PATIENCE_SECONDS:.0f} seconds")
                return
            if time.monotonic() > notice_at:
                notice_at = float("inf")
                say("The results are saved. Waiting for MLflow to catch up.")
            time.sleep(0.02)
        if process.returncode:
            self._warn(f"the MLflow mirror ended with status {process.returncode}")

    def _warn(self, cause: str) -> None:
        warn(with_remedy(cause, self._root, self._tracking_uri))

    def _close(self) -> None:
        process, self._process = self._process, None
        if process and self._relay:
            with process:
                process.kill()
                self._relay.join(5)


def start_child(
    module: str, arguments: list[str], environment: dict[str, str], *, stdout: int, stderr: int
) -> subprocess.Popen[bytes]:
    """Run a module out of Ctrl-C's reach. Its standard input ends when this process does."""
    return subprocess.Popen(
        [*python_command(module), *arguments],
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **environment},
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        process_group=0,
    )
