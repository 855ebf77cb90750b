"""A private Ray on this machine, kept by a process of its own.

The keeper has its own session, so Ctrl-C and other signals to the driver's process group never
reach Ray while workers are saving. It reads a pipe from the driver, and when that closes, even
by SIGKILL, it kills everything that it started and removes Ray's folder.
"""

import contextlib
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

from pipeline.cluster import environment, ray_private
from pipeline.console import warn
from pipeline.errors import PipelineError
from pipeline.host.processes import owning_descendants, python_command
from pipeline.host.signals import STOP_SIGNALS

# Ray gives up if its agents take 15 s to import, as they can from a cold shared file system.
_STARTS = 3


class _StartError(PipelineError):
    pass


@contextlib.contextmanager
def local_ray(*, show_output: bool, **resources: Any) -> Iterator[None]:
    """Start Ray with `resources`, which are those of `start_local`, and connect to it."""
    with contextlib.ExitStack() as stack:
        for start in range(1, _STARTS + 1):
            try:
                address = stack.enter_context(_kept_ray(show_output, resources))
                break
            except _StartError:
                if start == _STARTS:
                    raise
                warn("Ray did not start: trying again")
        with ray_private.joined(address, show_output):
            yield


@contextlib.contextmanager
def _kept_ray(show_output: bool, resources: dict[str, Any]) -> Iterator[str]:
    """Yields its address."""
    with environment.private_folder() as folder, (folder / "keeper.log").open("w+") as log:
        environment.write_token(folder, secrets.token_hex(32))
        environment.use_environment(folder, loopback=True)
        order = json.dumps([str(folder), show_output, resources])
        keeper = subprocess.Popen(
            [*python_command(__name__), order],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,
        )
        assert keeper.stdout
        try:
            ray_private.check_guards()  # as the keeper does; this imports Ray while that starts
            if not (address := keeper.stdout.readline().strip()):
                log.seek(0)
                raise _StartError(
                    "Ray did not start. `--workers 0` runs without it. Its log ends "
                    f"with:\n{log.read()[-2000:]}"
                )
            yield address
        finally:
            keeper.communicate()


def _keep(folder: str, show_output: bool, resources: dict[str, Any]) -> None:
    # Ray's processes inherit this, and so outlast a signal sent to every process of a job.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    with owning_descendants():
        threading.Thread(target=_start, args=(folder, show_output, resources), daemon=True).start()
        sys.stdin.read()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)  # Ray's own shutdown would wait for the processes just killed


def _start(folder: str, show_output: bool, resources: dict[str, Any]) -> None:
    with os.fdopen(os.dup(sys.stdout.fileno()), "w") as driver:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        try:
            import ray

            ray_private.start_local(folder, show_output, **resources)
            print(ray.get_runtime_context().gcs_address, file=driver)
        except Exception:
            traceback.print_exc()
    threading.Event().wait()  # Ray's processes die with the thread that started them


if __name__ == "__main__":
    _keep(*json.loads(sys.argv[1]))
