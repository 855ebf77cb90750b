"""Mirroring run folders into MLflow. `run`, `ui` and `sync` all come down to `Mirror.catch_up`."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient

from pipeline.host.slurm_client import ThisJob
from pipeline.store.lock import STALE_SECONDS, Lock, hold
from pipeline.store.sweep import SweepFolder
from pipeline.tracking.entries import Entries, Entry, digest
from pipeline.tracking.experiment import open_experiment, publish_report
from pipeline.tracking.failures import MirrorError, explained, with_remedy
from pipeline.tracking.ledger import Ledger
from pipeline.tracking.mlflow_private import save_view
from pipeline.tracking.run_mirror import WITHOUT_FILES, RunMirror, mark_stopped
from pipeline.tracking.target import target_for
from pipeline.tracking.uploads import Uploads

# A long catch-up lets go of the lock now and then, for the other sweeps of the root.
_TURN_SECONDS = 10.0
_GAP_SECONDS = 0.3


@dataclass(frozen=True)
class CaughtUp:
    experiment_id: str
    runs: int
    updated: int


@dataclass
class _SweepCache:
    """What is kept of a sweep between passes."""

    source: Entries
    ledger: Ledger
    clean_as: str | None = None  # the report's stamp when a catch-up last succeeded


class Mirror:
    def __init__(
        self,
        root: Path,
        tracking_uri: str | None,
        warn: Callable[[str], None],
        progress: Callable[[int], None] = lambda left: None,
        lock_wait: float = STALE_SECONDS + 10,
    ) -> None:
        """`progress` is called after every step, with the number of runs still to be written."""
        self.target = target_for(root, tracking_uri)
        self.with_remedy = functools.partial(with_remedy, root=root, tracking_uri=tracking_uri)
        self.called_off: Callable[[], bool] = lambda: False  # ends a catch-up after the next run
        self._warn = warn
        self._progress = progress
        self._lock_wait = lock_wait
        self._folder = root / ".mlflow"
        self._uploads = Uploads(warn)
        self._tried: set[tuple[str, str]] = set()  # runs and stamps that lack only artifacts
        self._sweeps: dict[str, _SweepCache] = {}

    def prepare(self) -> None:
        """Create or mend the database, without mirroring anything."""
        with explained(str(self.target)), self._turn():
            pass

    def is_behind(self, sweep: SweepFolder) -> bool:
        """Whether anything has changed since the last catch-up. This asks only the folders."""
        memory = self._memory(sweep)
        with explained(str(self.target)):
            return (
                not self.target.is_intact()
                or memory.clean_as != self._report_stamp(memory)
                or bool(self._stale(memory, memory.source.read()))
            )

    def catch_up(self, sweep: SweepFolder) -> CaughtUp:
        """Make MLflow agree with the sweep's folder, or raise MirrorError.

        It can be repeated, or killed at any point, without duplicating anything.
        """
        memory = self._memory(sweep)
        memory.clean_as = None
        written: set[str] = set()
        with explained(str(self.target)):
            while True:
                with self._turn() as (client, lock):
                    if outcome := self._advance(client, lock, memory, written):
                        return outcome
                if self.called_off():
                    return CaughtUp("", 0, len(written))
                time.sleep(_GAP_SECONDS)

    def show_stopped(self, sweep: SweepFolder) -> None:
        """A first, quick part of `catch_up`, for a sweep whose driver has just stopped."""
        with explained(str(self.target)), self._turn() as (client, _):
            entries = self._memory(sweep).source.read()
            stopped = {entry.run_id for entry in entries if entry.state.status == "interrupted"}
            if experiment := client.get_experiment_by_name(sweep.path.name):
                mark_stopped(client, experiment.experiment_id, stopped)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[tuple[MlflowClient, Lock]]:
        with hold(self._folder / "lock", ThisJob(), wait=self._lock_wait) as lock:
            if not self.target.is_intact():  # every sweep has lost its runs, not only this one
                for memory in self._sweeps.values():
                    memory.clean_as = None
            self.target.prepare(self._warn)
            yield MlflowClient(self.target.uri, self.target.uri), lock

    def _advance(
        self, client: MlflowClient, lock: Lock, memory: _SweepCache, written: set[str]
    ) -> CaughtUp | None:
        """Write for one turn. None means that runs are left."""
        source, ledger = memory.source, memory.ledger
        entries = source.read()
        experiment = open_experiment(client, self.target, source.sweep.path.name, self._warn)
        name_length = max(map(len, source.names.values()), default=0)
        save_view(client, experiment, source.headlines, source.axes, name_length)
        ledger.load(client, experiment, lambda: self._progress(len(entries)))
        # Each run is written once, or a busy sweep would keep this going for ever.
        stale = [entry for entry in self._stale(memory, entries) if entry.run_id not in written]
        if stale:
            token = ledger.begin(client, experiment)
            runs = RunMirror(
                client, experiment.experiment_id, self.target.generation, self._uploads
            )
            done = self._write(runs, lock, memory, stale)
            ledger.save(token)
            written.update(entry.run_id for entry in stale[:done])
            if done < len(stale):
                return None
        stamp = self._report_stamp(memory)
        if files := list(source.report_files()):
            ids = (ledger.ids[entry.run_id] for entry in entries)
            publish_report(client, experiment, source.sweep.path, files, stamp, ids, self._uploads)
        memory.clean_as = stamp
        return CaughtUp(experiment.experiment_id, len(entries), len(written))

    def _write(self, runs: RunMirror, lock: Lock, memory: _SweepCache, stale: list[Entry]) -> int:
        """Write until the turn is over, and say how many runs that was."""
        ledger = memory.ledger
        deadline = time.monotonic() + _TURN_SECONDS
        for done, entry in enumerate(stale, 1):
            if lock.lost():
                raise MirrorError(f"another mirror took over {self.target}")
            run_id = entry.run_id
            mlflow_id, stamp = runs.write(entry, memory.source.run(entry), ledger.ids.get(run_id))
            ledger.ids[run_id], ledger.stamps[run_id] = mlflow_id, stamp
            if stamp.endswith(WITHOUT_FILES):
                self._tried.add((run_id, stamp.removesuffix(WITHOUT_FILES)))
            self._progress(len(stale) - done)
            if time.monotonic() > deadline or self.called_off():
                return done
        return len(stale)

    def _stale(self, memory: _SweepCache, entries: list[Entry]) -> list[Entry]:
        stamps, generation = memory.ledger.stamps, self.target.generation
        return [
            entry
            for entry in entries
            if stamps.get(entry.run_id) != generation + entry.stamp
            and (entry.run_id, generation + entry.stamp) not in self._tried
        ]

    def _report_stamp(self, memory: _SweepCache) -> str:
        return digest(self.target.generation, memory.source.report_files())

    def _memory(self, sweep: SweepFolder) -> _SweepCache:
        name = sweep.path.name
        if name not in self._sweeps:
            ledger = Ledger(self._folder / f"{digest(self.target.key, name)}.json")
            self._sweeps[name] = _SweepCache(Entries(sweep), ledger)
        return self._sweeps[name]
