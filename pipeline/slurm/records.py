"""A sweep's slurm/ folder."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

from pipeline.console import warn
from pipeline.errors import PipelineError
from pipeline.store.files import json_bytes, read_json, write_atomically
from pipeline.store.retrying import Place


@dataclass(frozen=True)
class JobRecord:
    """How far a submission has come, through all its requeues and follow-up jobs."""

    job_id: str
    state: str = "queued"  # then running, requeued, finished, failed, stopped or cancelled
    detail: str = ""  # why, for people
    starts: int = 0
    idle_starts: int = 0  # the latest starts in a row that gained no round
    exit_status: int | None = None  # set once the job has decided not to go on
    log_start: int = 0  # the log's size at submission
    cluster: str | None = None  # if one was asked for

    def ended(self, state: str, detail: str = "", exit_status: int = 1) -> "JobRecord":
        one_line = "; ".join(detail.splitlines())
        return dataclasses.replace(self, state=state, detail=one_line, exit_status=exit_status)


@dataclass(frozen=True)
class JobFiles(Place):
    path: Path

    @property
    def script(self) -> Path:
        return self.path / "job.sh"

    @property
    def frozen_sweep(self) -> Path:
        return self.path / "sweep.toml"

    @property
    def log(self) -> Path:
        return self.path / "job.log"

    @property
    def record_file(self) -> Path:
        """Written by `submit` under the sweep's lock, and from then on by the job."""
        return self.path / "job.json"

    @property
    def cancelled(self) -> Path:
        """Made by `cancel`. While it exists, no job starts work."""
        return self.path / "cancelled"

    def log_size(self) -> int:
        try:
            # Opening, unlike stat, makes NFS ask the server.
            with self.log.open("rb") as log:
                return log.seek(0, 2)
        except OSError:
            return 0

    def record(self) -> JobRecord | None:
        stored = read_json(self.record_file)
        if not isinstance(stored, dict) or "job_id" not in stored:
            return None
        known = {field.name for field in dataclasses.fields(JobRecord)}
        return JobRecord(**{key: stored[key] for key in known & stored.keys()})

    def write(self, record: JobRecord) -> None:
        write_atomically(self.record_file, json_bytes(dataclasses.asdict(record)))

    def save(self, record: JobRecord) -> None:
        """From within a job, which must get on without it, and may no longer be the sweep's."""
        try:
            stored = self.record()
            if stored is None or stored.job_id == os.environ["SLURM_JOB_ID"]:
                self.write(record)
        except PipelineError as error:
            warn(str(error))
