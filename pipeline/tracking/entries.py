"""What a sweep's folder holds for the mirror, read again only where it can have changed."""

import contextlib
import dataclasses
import functools
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.store.lock import holder
from pipeline.store.referee import Referee
from pipeline.store.retrying import retried
from pipeline.store.run import DONE, RunState
from pipeline.store.search import Standing
from pipeline.store.sweep import Run, SweepFolder
from pipeline.tracking.curves import headlines
from pipeline.tracking.names import axes_of, run_name
from sim.parameters.config import DEFAULTS


def digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:12]


@dataclass(frozen=True, slots=True)
class Entry:
    """A run that has started."""

    run_id: str
    name: str
    planned: bool  # False once it has been taken out of the sweep
    state: RunState
    stamp: str  # differs whenever MLflow should
    role: str = ""  # in a search that has seeds of its own


class Entries:
    def __init__(self, sweep: SweepFolder) -> None:
        self.sweep = sweep
        # These three are as of the last call to `read`.
        self.axes: list[str] = []
        self.names: dict[str, str] = {}  # by run id
        self.headlines: list[str] = []  # the metrics that the table of runs shows
        self._plan_stamp: tuple[int, int] | None = None
        self._plan = pa.table({})
        self._referee: Referee | None = None
        self._roles: list[str] = []
        self._rows: dict[str, int] = {}
        self._rounds: list[int] = []
        self._dropped: dict[str, dict[str, Any]] = {}
        self._settled: dict[str, Entry] = {}

    def read(self) -> list[Entry]:
        """In the plan's order, and then the runs that the plan no longer has."""
        # Every driver writes the plan anew, and nothing else reopens a run that is done.
        status = self.sweep.plan_file.stat()
        if (stamp := (status.st_ino, status.st_mtime_ns)) != self._plan_stamp:
            self._read_plan()
            self._plan_stamp = stamp
        started = self._started()
        driven = holder(self.sweep.lock_file) is not None
        standings = self._referee.standings() if self._referee else {}
        entries = (
            self._settled.get(run_id) or self._read(run_id, driven, standings.get(run_id))
            for run_id in self.names
            if run_id in started
        )
        # A run that waits for more rounds is pending too, but it has a stored state.
        return [each for each in entries if each.state.status != "pending" or each.state.updated]

    def run(self, entry: Entry) -> Run:
        if entry.planned:
            parameters = self._plan.slice(self._rows[entry.run_id], 1).to_pylist()[0]
            del parameters["run_id"]
        else:
            parameters = {**self._dropped[entry.run_id], "rounds": entry.state.round}
        return Run(entry.run_id, parameters, entry.state, self.sweep.run(entry.run_id))

    def report_files(self) -> dict[Path, tuple[int, int]]:
        """The size and time of each file of the report. It has none until its page is written."""
        sweep = self.sweep
        if not sweep.report_file.exists():
            return {}
        found = {}
        singles = [sweep.report_file, sweep.summary_file, sweep.sweep_file]
        for path in [*singles, *sweep.figures.glob("[!.]*.*"), *sweep.tables.glob("[!.]*.*")]:
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                found[path.relative_to(sweep.path)] = (status.st_size, status.st_mtime_ns)
        return dict(sorted(found.items()))

    def _started(self) -> set[str]:
        runs = self.sweep.run("any").path.parent
        listed = functools.partial(os.listdir, runs)  # much quicker than iterdir
        return set(retried(listed, runs)) if runs.exists() else set()

    def _read_plan(self) -> None:
        plan = self.sweep.plan()
        self._plan, self._roles = plan.runs, plan.roles()
        self._referee = self.sweep.referee(plan) if plan.search else None
        self._rows = {run_id: row for row, run_id in enumerate(self._plan["run_id"].to_pylist())}
        self._rounds = self._plan["rounds"].to_pylist()
        others = sorted(self._started() - self._rows.keys())
        configs = ((run_id, self.sweep.run(run_id).config()) for run_id in others)
        self._dropped = {run_id: config["parameters"] for run_id, config in configs if config}
        columns = self._columns()
        self.axes = axes_of(columns)
        self.names = {
            run_id: run_name(columns, row, self.axes, run_id in self._dropped)
            for row, run_id in enumerate(columns["run_id"])
        }
        self.headlines = headlines(columns)
        self._settled = {}

    def _columns(self) -> dict[str, list[Any]]:
        """The parameters of all runs. Dropped ones count too, since they share the experiment."""
        columns = self._plan.to_pydict()
        for key in sorted({key for parameters in self._dropped.values() for key in parameters}):
            columns.setdefault(key, [None] * len(self._plan))
        # A parameter that is newer than a stored run was at its default there.
        rows = [DEFAULTS | stored | {"run_id": run_id} for run_id, stored in self._dropped.items()]
        for key, column in columns.items():
            column += [row.get(key) for row in rows]
        return columns

    def _read(self, run_id: str, driven: bool, standing: Standing | None) -> Entry:
        planned = run_id in self._rows
        # A run can read as finished just before its worker's last write, so that is asked first.
        busy = driven and self.sweep.run(run_id).state().status not in DONE
        if planned:
            rounds = self._rounds[self._rows[run_id]]
            state = self.sweep.state_of(run_id, rounds, driven, standing)
        else:
            state = self.sweep.run(run_id).state()
            rounds = state.round
            if state.status == "running":
                state = dataclasses.replace(state, status="interrupted")
        name = self.names[run_id]
        stamp = digest(
            name, planned, rounds, state.status, state.round, state.updated, state.seconds
        )
        role = self._roles[self._rows[run_id]] if planned and self._roles else ""
        entry = Entry(run_id, name, planned, state, stamp + role, role)
        # A search may take up a run that it has pruned.
        if not planned or (state.status in DONE and not (busy or self._referee)):
            self._settled[run_id] = entry
        return entry
