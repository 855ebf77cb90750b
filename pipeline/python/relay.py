"""The process that `airsweep.run` starts: the command, with its progress and its end as events."""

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


def _main() -> None:
    import click

    from pipeline.commands.run import execute, run
    from pipeline.errors import PipelineError
    from sim.errors import InputError

    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_stop_with_the_caller, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # Not by PYTHONPATH, on which a file of the caller's could hide a library from Ray's processes.
    sys.path[:] = dict.fromkeys([*order["path"], *sys.path])
    try:
        values = run.make_context("run", ["-", *order["flags"]]).params
        values |= {"sweep": order["sweep"], "on_progress": lambda *now: _tell(progress=now)}
        folder, status = execute(**values)
    except click.ClickException as error:
        _tell(problems=[error.format_message()])
    except InputError as error:
        _tell(problems=error.problems)
    except PipelineError as error:
        _tell(error=str(error))
    else:
        _tell(folder=str(folder), status=status)


if __name__ == "__main__":
    from pipeline.console import for_a_command

    with for_a_command():
        _main()
