"""Keeping the mirror current, through whatever goes wrong with MLflow."""

import time
from collections.abc import Callable

from pipeline.store.sweep import SweepFolder
from pipeline.tracking.failures import MirrorError
from pipeline.tracking.mirror import CaughtUp, Mirror

_INTERVAL_SECONDS = 2.0
_RETRY_SECONDS = 10.0
_LONGEST_PAUSE_SECONDS = 30.0
_REST = 10  # seconds of pause for each second of CPU, which the simulations need more


def follow(
    mirror: Mirror,
    sweeps: Callable[[], list[SweepFolder]],
    wait: Callable[[float], bool],
    warn: Callable[[str], None],
    announce: Callable[[str, CaughtUp], None] = lambda name, outcome: None,
) -> None:
    """Mirror what changes until `wait`, which pauses for some seconds, returns True."""
    pause = 0.0
    reported: set[str] = set()
    while not wait(pause):
        started = time.process_time()
        causes = set()
        for sweep in sweeps():
            try:
                if mirror.is_behind(sweep):
                    announce(sweep.path.name, mirror.catch_up(sweep))
            except MirrorError as error:
                causes.add(str(error))
        for cause in causes - reported:
            warn(mirror.with_remedy(cause))
        reported = causes
        rest = min(_REST * (time.process_time() - started), _LONGEST_PAUSE_SECONDS)
        pause = max(rest, _RETRY_SECONDS if causes else _INTERVAL_SECONDS)
