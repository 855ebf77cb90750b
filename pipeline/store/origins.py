"""Which revisions and engines made the rounds that a run has, by its provenance."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from pipeline.store.run import RunFolder
from pipeline.store.sweep import SweepFolder
from sim.learning.building import model_of
from sim.learning.engine import ENGINES, why_unsupported
from sim.planning.prepare import Setup
from sim.planning.revisions import FIRST, corrections_of_data, describe_change, revisions_of
from sim.updates.run_batches import batch_sizes_of

CHOICE = (
    "choose --revised recompute, which sets those runs aside and makes them anew, or "
    "--revised keep, which goes on from them and averages them with the others"
)

Change = tuple[str, int]  # a piece of code, and the revision of it that a stored run has


def contributing_attempts(run: RunFolder) -> list[dict[str, Any]]:
    """The attempts whose rounds no later one has made again."""
    kept: list[dict[str, Any]] = []
    for attempt in run.provenance():
        start = attempt.get("from_round", 0)
        kept = [*(each for each in kept if each.get("from_round", 0) < start), attempt]
    return kept


def engine_for(run: RunFolder, setup: Setup, requested: str, device: str) -> str:
    """The engine to ask for. Under "auto" a stored run keeps its own, and so its bits."""
    attempts = contributing_attempts(run) if requested == "auto" and run.has_checkpoint() else []
    stored = attempts[-1].get("engine") if attempts else None
    if stored not in ENGINES:
        return requested
    refused = why_unsupported(stored, model_of(setup.parts), device, batch_sizes_of(setup.parts))
    return requested if refused else str(stored)


def revision_in(attempt: dict[str, Any], piece: str) -> int:
    return int(attempt.get("revisions", {}).get(piece, FIRST))


def changes(folder: SweepFolder, setup: Setup) -> set[Change]:
    """Where a stored run differs from what this airsweep would compute."""
    run = folder.run(setup.run_id)
    if not (run.metrics_file.exists() or run.has_checkpoint()):
        return set()
    attempts = contributing_attempts(run) or [{}]
    # A correction of a reader may leave these examples as they were.
    harmless = corrections_of_data(setup) if _has_todays_data(run, setup) else frozenset()
    return {
        (piece, stored)
        for x in attempts
        for piece, current in revisions_of(setup, x.get("engine"), x.get("device", "cpu")).items()
        if (stored := revision_in(x, piece)) != current and piece not in harmless
    }


def _has_todays_data(run: RunFolder, setup: Setup) -> bool:
    if not (setup.dataset and corrections_of_data(setup)):
        return True
    now = setup.checksums({setup.dataset: setup.data.checksum}).values()
    attempts = contributing_attempts(run) or [{}]
    return all({*now} <= {*(each.get("data_checksum") or "").split()} for each in attempts)


def describe_changes(found: Iterable[set[Change]]) -> list[str]:
    counts = Counter(change for each in found for change in each)
    return [
        f"{count:,} of the stored runs came from {describe_change(*change)}"
        for change, count in sorted(counts.items())
    ]
