"""The process that `airsweep.run` starts: the command, with its progress and its end as events."""

import importlib
import json
import os
import signal
import sys
import threading
from typing import Any

EVENT = "\x1eairsweep "  # before a line of JSON, among the command's other output


def _tell(**event: Any) -> None:
    print(f"{EVENT}{json.dumps(event)}\n", end="", flush=True)


def _stop_with_the_caller(pipe: int) -> None:
    """A kernel that is restarted or killed must not leave a sweep running unseen."""
    while os.read(pipe, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def carry_out(sweep: str | dict[str, Any], flags: list[str], **more: Any) -> dict[str, Any]:
    """`airsweep run`. Returns how it ended, as an event."""
    import click

    from pipeline.commands.run import execute, run
    from pipeline.errors import PipelineError
    from sim.errors import InputError

    try:
        values = run.make_context("run", ["-", *flags]).params
        folder, status = execute(**{**values, "sweep": sweep, **more})
    except click.ClickException as error:
        return {"problems": [error.format_message()]}
    except InputError as error:
        return {"problems": error.problems}
    except PipelineError as error:
        return {"error": str(error)}
    return {"folder": str(folder), "status": status}


def _main() -> None:
    importlib.import_module("pipeline.commands.run")  # before the caller's files can hide a library
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_stop_with_the_caller, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # Not by PYTHONPATH, on which a file of the caller's could hide a library from Ray's processes.
    sys.path[:] = dict.fromkeys([*order["path"], *sys.path])
    _tell(**carry_out(order["sweep"], order["flags"], on_progress=lambda *now: _tell(progress=now)))


if __name__ == "__main__":
    from pipeline.console import for_a_command

    with for_a_command():
        _main()
