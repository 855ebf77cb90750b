"""A sweep's slurm/ folder. Each file has one writer, so that none needs a lock."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from pipeline.store.files import json_bytes, read_json, write_atomically, writing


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


@dataclass(frozen=True)
class JobFiles:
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
    def submit_lock(self) -> Path:
        return self.path / "submit.lock"

    @property
    def submitted(self) -> Path:
        """The first record, written by `submit`."""
        return self.path / "submitted.json"

    @property
    def progress(self) -> Path:
        """The later records, written by the job."""
        return self.path / "progress.json"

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
        known = {field.name for field in dataclasses.fields(JobRecord)}
        for stored in map(read_json, (self.progress, self.submitted)):
            if isinstance(stored, dict) and "job_id" in stored:
                return JobRecord(**{key: stored[key] for key in known & stored.keys()})
        return None

    def write(self, path: Path, record: JobRecord) -> None:
        write_atomically(path, json_bytes(dataclasses.asdict(record)))

    def forget_job(self) -> None:
        with writing(self.path):
            for path in (self.submitted, self.progress, self.cancelled):
                path.unlink(missing_ok=True)
