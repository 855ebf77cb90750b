"""A scheme that takes cues from files in the working folder, so that a fault hits a chosen round.

The cues are no part of a run's id, and without one it is BLUE with momentum at the server. They
are hidden files, so that no checksum is kept of them. A rehearsal or a replay takes none.
"""

import contextlib
import dataclasses
import json
import os
import signal
import sys
import time
import traceback
from pathlib import Path

import numpy as np

from sim.schemes.blue import Blue
from sim.simulation import Simulation


class Scripted(Blue):
    def aggregate(self, updates, uplink):
        seed = self.system.config.seed
        cue, action = Path(f".cue-{seed}-{uplink.round}"), ""
        if _is_a_new_round():
            action = cue.read_text() if cue.exists() else ""
            _log(seed=seed, round=uplink.round, threads=_simulation().source.threads)
            _act(action, cue)
        estimate = super().aggregate(updates, uplink)
        velocity = self.state["velocity"] = 0.5 * self.state.get("velocity", 0) + estimate.update
        return dataclasses.replace(estimate, update=velocity * (np.nan if action == "nan" else 1))


def _is_a_new_round():
    callers = {Path(frame.f_code.co_filename).name for frame, _ in traceback.walk_stack(None)}
    return callers.isdisjoint({"scenes.py", "replay.py"})


def _simulation():
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    return next(caller for caller in callers if isinstance(caller, Simulation))


def _log(**entry):
    heavy = sorted({"torch", "mlflow", "matplotlib"} & sys.modules.keys())
    with Path("rounds.log").open("a") as log:
        log.write(json.dumps({**entry, "pid": os.getpid(), "heavy": heavy}) + "\n")


def _act(action, cue):
    if action == "wait":
        while cue.exists():
            time.sleep(0.02)
        time.sleep(0.6)  # so that the worker reads its orders after this round
    elif action == "raise":
        raise ZeroDivisionError(f"no luck with {cue}")
    elif action == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    elif action == "fill":
        with contextlib.suppress(OSError), Path("disk/filler").open("wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass
