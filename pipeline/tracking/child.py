"""The mirror process of `airsweep run`: `python -m pipeline.tracking.child ROOT SWEEP`.

A line on standard input asks for the last catch-up, which after "stop" begins with the runs'
states. The end of that input ends the process.
Each line of output is JSON: a warning, or null as a sign of progress.
"""

import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

from pipeline.tracking.failures import MirrorError
from pipeline.tracking.library import load_mlflow
from sim.errors import InputError

# Any lower, and busy workers would starve it while it holds the lock.
_NICENESS = 5
_LOCK_WAIT_SECONDS = 30.0
_WORK_SECONDS = 0.25  # of CPU, which waiting alone does not use up


def main(root: Path, sweep_name: str) -> None:
    os.nice(_NICENESS)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # Slurm signals a whole job; the driver decides
    finish, stop = threading.Event(), threading.Event()
    threading.Thread(target=_obey_driver, args=(finish, stop), daemon=True).start()
    threading.Thread(target=_show_work, daemon=True).start()

    load_mlflow()
    try:
        _mirror_until(finish, stop, root, sweep_name)
    except InputError as error:
        _send(f"MLflow is not updated: {error}. `airsweep sync` catches up later")
        finish.wait()


def _mirror_until(
    finish: threading.Event, stop: threading.Event, root: Path, sweep_name: str
) -> None:
    from pipeline.store.sweep import SweepFolder
    from pipeline.tracking.follow import follow
    from pipeline.tracking.mirror import Mirror

    tracking_uri = os.environ.get("MLFLOW_TRACKING_URI")
    mirror = Mirror(root, tracking_uri, _send, lambda _: _send(None), _LOCK_WAIT_SECONDS)
    sweep = SweepFolder(root / sweep_name)

    def planned() -> list[SweepFolder]:
        return [sweep] if sweep.plan_file.exists() else []

    mirror.called_off = stop.is_set
    follow(mirror, planned, finish.wait, _send)
    mirror.called_off = lambda: False
    try:
        if planned():
            if stop.is_set():
                mirror.show_stopped(sweep)
            mirror.catch_up(sweep)
    except MirrorError as error:
        _send(mirror.with_remedy(str(error)))


def _obey_driver(finish: threading.Event, stop: threading.Event) -> None:
    while order := os.read(sys.stdin.fileno(), 64):
        if b"stop" in order:
            stop.set()
        finish.set()
    os._exit(0)


def _show_work() -> None:
    """On a crowded machine even the import can outlast the driver's patience, but it is no hang."""
    shown = 0.0
    while True:
        time.sleep(2)
        if time.process_time() > shown + _WORK_SECONDS:
            shown = time.process_time()
            _send(None)


def _send(message: str | None) -> None:
    os.write(sys.stdout.fileno(), f"{json.dumps(message)}\n".encode())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
    os._exit(0)  # the driver is waiting, and unloading MLflow takes half a second
