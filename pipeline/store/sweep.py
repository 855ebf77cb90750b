"""A sweep's folder: its plan, its runs and the claims on them."""

import contextlib
import dataclasses
import hashlib
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.store import metrics
from pipeline.store.files import write_atomically, writing
from pipeline.store.lock import holder
from pipeline.store.plan import Plan
from pipeline.store.referee import Referee
from pipeline.store.retrying import Place, SharedPath
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.search import Standing
from sim.errors import InputError

_SWEEP_RECORD = ".sweep.sha256"
_BESIDE_THE_USERS = "sweep.as-run.toml"


@dataclass(frozen=True)
class Run:
    """A run as its sweep sees it: `state` and `metrics` stop at the sweep's number of rounds."""

    run_id: str
    parameters: dict[str, Any]
    state: RunState
    folder: RunFolder
    standing: Standing | None = None  # in a search

    def metrics(self) -> pa.Table:
        rounds, eval_every = self.parameters["rounds"], self.parameters["eval_every"]
        rounds = self.state.round if self.state.status == "pruned" else rounds
        stored = metrics.prefix(self.folder.metrics(), rounds, eval_every)
        return metrics.with_physical_units(stored, self.parameters)


@dataclass(frozen=True)
class SweepFolder(Place):
    """Knows every path of a sweep. Its parent is the results root."""

    path: Path

    @classmethod
    def existing(cls, path: Path) -> "SweepFolder":
        folder = cls(path.absolute())
        if folder.plan_file.is_file():
            return folder
        if path.suffix == ".zip" or (path / "bundle.json").is_file():
            raise InputError(
                f"{path} is not a results folder. If it is a bundle, it has its tables and "
                "figures but no runs: `airsweep diff` reads it, and its README.txt says how to "
                "run it"
            )
        inside = ", ".join(str(path / sweep.path.name) for sweep in sweeps_in(path))
        hint = f"; did you mean {inside}?" if inside else "; `airsweep run` makes one"
        raise InputError(f"{path} is not a sweep's results folder{hint}")

    @property
    def plan_file(self) -> Path:
        return self.path / "plan.parquet"

    @property
    def sweep_file(self) -> Path:
        """The sweep as it was last run, with --set applied."""
        other = self.path / _BESIDE_THE_USERS
        return other if other.exists() else self.path / "sweep.toml"

    @property
    def superseded(self) -> Path:
        return self.path / "superseded"

    @property
    def lock_file(self) -> Path:
        return self.path / "driver.lock"

    @property
    def summary_file(self) -> Path:
        return self.path / "summary.parquet"

    @property
    def metrics_file(self) -> Path:
        return self.path / "metrics.parquet"

    @property
    def report_file(self) -> Path:
        return self.path / "report.html"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @property
    def tables(self) -> Path:
        return self.path / "tables"

    @property
    def slurm(self) -> Path:
        return self.path / "slurm"

    @property
    def claims(self) -> Path:
        return self.path / ".claims"

    @property
    def progress_file(self) -> Path:
        """The driver's estimate of the time left, which goes when its claims do."""
        return self.claims / "progress.json"

    def run(self, run_id: str) -> RunFolder:
        return RunFolder(self.path / "runs" / run_id)

    def stored_run_ids(self) -> list[str]:
        """Of the runs on disk, whether or not the plan has them."""
        runs = map(RunFolder, sorted(self.path.glob("runs/*")))
        return [run.path.name for run in runs if any(file.exists() for file in run.files)]

    def plan(self) -> Plan:
        return Plan.read(self.plan_file)

    def write_plan(self, plan: Plan, sweep_text: str) -> None:
        with writing(self.path):
            (self.path / "runs").mkdir(parents=True, exist_ok=True)
        self._write_sweep(sweep_text.encode())
        write_atomically(self.plan_file, plan.to_bytes())

    def sweep_as_run(self) -> bytes | None:
        """The sweep file, unless it is known to have been edited or removed since."""
        record = self.path / _SWEEP_RECORD
        with contextlib.suppress(FileNotFoundError):
            content = self.sweep_file.read_bytes()
            checksum = hashlib.sha256(content).hexdigest()
            if not record.exists() or checksum in record.read_text(errors="replace"):
                return content
        return None

    def _write_sweep(self, content: bytes) -> None:
        """A sweep.toml that the user wrote or edited stays as it is."""
        target, record = self.sweep_file, self.path / _SWEEP_RECORD
        with writing(target):
            old = target.read_bytes() if target.exists() else content
            checksums = [hashlib.sha256(each).hexdigest() for each in (old, content)]
            if record.exists():
                ours = checksums[0] in record.read_text(errors="replace")
            else:  # the first release kept no record, and wrote no comments
                ours = self.plan_file.exists() and not re.search(rb"(?m)^[^\"\n]*#", old)
        if old != content and not ours:
            target, checksums = self.path / _BESIDE_THE_USERS, checksums[1:]
        write_atomically(record, "\n".join(checksums).encode())
        write_atomically(target, content)

    def set_aside(self, run_ids: Iterable[str]) -> None:
        """Move runs out of the sweep's sight, so that they start again and nothing is lost."""
        place = self.superseded / f"{time.strftime('%Y-%m-%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        with writing(place):
            place.mkdir(parents=True)
            for run_id in run_ids:
                self.run(run_id).path.rename(place / run_id)

    def runs(self, plan: Plan | None = None) -> Iterator[Run]:
        """The runs that the plan asks for, in its order, read as they are needed."""
        driven, plan = holder(self.lock_file) is not None, plan or self.plan()
        standings = self.referee(plan).standings() if plan.search else {}
        for batch in plan.runs.to_batches(1000):
            for parameters in batch.to_pylist():
                run_id = parameters.pop("run_id")
                if (standing := standings.get(run_id)) or not plan.search:
                    state = self.state_of(run_id, parameters["rounds"], driven, standing)
                    yield Run(run_id, parameters, state, self.run(run_id), standing)

    def referee(self, plan: Plan) -> Referee:
        return Referee(plan, self.run, self.state_of)

    def state_of(
        self, run_id: str, rounds: int, driven: bool = False, standing: Standing | None = None
    ) -> RunState:
        """A run's state for a sweep that wants `rounds` rounds and is `driven` right now or not.

        No run is stored as pruned, since another sweep or other rungs may take it further.
        """
        if standing and standing.is_pruned:
            state = self.state_of(run_id, standing.goal, driven)
            is_there = state.status == "finished"
            return dataclasses.replace(state, status="pruned") if is_there else state
        folder = self.run(run_id)
        state = folder.state()
        status = state.status
        if state.round > rounds or (state.round == rounds and status != "diverged"):
            status = "finished"
        elif status == "finished":  # at a rung, or before `rounds` was raised
            status = "pending"
        elif status == "running" and not driven:
            status = "interrupted"
        # A running worker may be between its two writes.
        if status in DONE and state.status != "running" and not folder.has_metrics_of(state):
            status = "interrupted"
        return dataclasses.replace(
            state,
            status=status,
            round=min(state.round, rounds),
            seconds=state.seconds * min(1.0, rounds / max(state.round, 1)),
            error=state.error if status in ("failed", "diverged") else None,
        )

    def claim(self, within: Path | None = None) -> Path:
        """The right to write runs, for a RunWriter.

        A driver makes its workers' claims `within` its own, so that it can make no more once
        another driver has revoked that.
        """
        claim = (within or self.claims) / uuid.uuid4().hex
        with writing(self.path):
            claim.mkdir(parents=within is None)
        return claim

    def revoke(self, claim: Path | None = None) -> None:
        """End one claim, or all. Once this returns, their holders can write nothing."""
        target = claim or self.claims
        gone = target.with_name(f".revoked-{uuid.uuid4().hex}")
        with writing(target):
            try:
                target.rename(gone)
            except FileNotFoundError:
                return
            except OSError:  # a full disk can refuse a rename, but not a removal
                shutil.rmtree(target)
        shutil.rmtree(gone, ignore_errors=True)


def sweeps_in(root: Path) -> list[SweepFolder]:
    folders = map(SweepFolder, sorted(SharedPath(root.absolute()).glob("*/")))
    return [folder for folder in folders if folder.plan_file.is_file()]
