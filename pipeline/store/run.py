"""Reading one run's folder. `writer.py` writes it."""

import dataclasses
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.store import metrics
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.files import check_format, read_json
from pipeline.store.retrying import Place

STATUSES = ("pending", "running", "interrupted", "finished", "diverged", "failed", "pruned")
DONE = ("finished", "diverged", "pruned")


@dataclass(frozen=True)
class RunState:
    """What state.json holds. It is written last, so it never promises more than is stored."""

    status: str = "pending"
    round: int = 0  # the last one in metrics.parquet
    seconds: float = 0.0  # spent simulating up to that round
    updated: float = 0.0  # Unix time
    error: str | None = None  # why it failed, with the traceback, or where it diverged
    data_checksum: str | None = None
    metrics_bytes: int | None = None  # the size of metrics.parquet, to notice a torn copy
    opened: dict[str, str] | None = None  # the checksums of the files that the user's code has read
    frozen: str | None = None  # tells the model's frozen weights from others
    slips: list[str] | None = None  # warnings of the user's code, which outlast the terminal


@dataclass(frozen=True)
class RunFolder(Place):
    """Knows every path of a run."""

    path: Path

    @property
    def config_file(self) -> Path:
        return self.path / "config.json"

    @property
    def state_file(self) -> Path:
        return self.path / "state.json"

    @property
    def provenance_file(self) -> Path:
        return self.path / "provenance.json"

    @property
    def metrics_file(self) -> Path:
        return self.path / "metrics.parquet"

    @property
    def model_file(self) -> Path:
        return self.path / "model.npz"

    @property
    def checkpoint_files(self) -> tuple[Path, Path]:
        """Two slots, written in turn, so that the older survives damage to the newer."""
        return self.path / "checkpoint-a.npz", self.path / "checkpoint-b.npz"

    @property
    def files(self) -> tuple[Path, ...]:
        records = self.config_file, self.state_file, self.provenance_file, self.metrics_file
        return *records, self.model_file, *self.checkpoint_files

    def config(self) -> dict[str, Any] | None:
        """`format`, `run_id`, `parameters` (without `rounds`) and `predicted_sinr`."""
        config = read_json(self.config_file)
        if not isinstance(config, dict):
            return None
        check_format(config.get("format", 0), self.path)
        return config

    def state(self) -> RunState:
        """As stored. `SweepFolder.runs` says what it means for the sweep's number of rounds."""
        stored = read_json(self.state_file)
        if not isinstance(stored, dict):
            return RunState("interrupted" if self.config_file.exists() else "pending")
        check_format(stored.get("format", 0), self.path)
        known = (field.name for field in dataclasses.fields(RunState))
        return RunState(**{name: stored[name] for name in known if name in stored})

    def provenance(self) -> list[dict[str, Any]]:
        """One entry for each attempt that worked on the run, oldest first."""
        entries = read_json(self.provenance_file)
        return entries if isinstance(entries, list) else []

    def metrics(self) -> pa.Table:
        """Every stored round. A damaged or missing table falls back to the checkpoint's copy."""
        try:
            return metrics.from_bytes(self.metrics_file.read_bytes())
        except (OSError, ValueError):
            saved = [checkpoint for checkpoint in self.checkpoints().values() if checkpoint]
            tables = [checkpoint.metrics for checkpoint in saved]
            return max(tables, key=len, default=metrics.SCHEMA.empty_table())

    def metrics_schema(self) -> pa.Schema:
        try:
            return metrics.schema_of(self.metrics_file.read_bytes())
        except (OSError, ValueError):
            return self.metrics().schema

    def has_checkpoint(self) -> bool:
        return any(path.exists() for path in self.checkpoint_files)

    def checkpoints(self) -> dict[Path, Checkpoint | None]:
        """The checkpoints that exist, with None for a damaged one."""
        present = (path for path in self.checkpoint_files if path.exists())
        return {path: Checkpoint.from_bytes(path.read_bytes()) for path in present}

    def lacking(self, has_model: bool) -> list[Path]:
        """What is missing or torn of the files beside the metrics, for a run that has ended."""
        sound = {
            self.config_file: self.config(),
            self.provenance_file: self.provenance(),
            self.model_file: not has_model or _is_whole_archive(self.model_file),
        }
        return [file for file, is_sound in sound.items() if not is_sound]

    def has_metrics_of(self, state: RunState) -> bool:
        try:
            return self.metrics_file.stat().st_size == state.metrics_bytes
        except OSError:
            return False


def _is_whole_archive(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return zipfile.is_zipfile(file)
    except OSError:
        return False
