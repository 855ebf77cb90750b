"""Where the mirror goes: a SQLite file, or a lab's server."""

import functools
import sqlite3
import uuid
from collections.abc import Callable
from pathlib import Path

import mlflow
from sqlalchemy import make_url

from pipeline.store.files import write_atomically
from pipeline.tracking import mlflow_private, schema
from pipeline.tracking.failures import MirrorError, without_password
from sim.errors import InputError

_ARTIFACTS = "mlflow.artifacts"


class Server:
    """An `mlflow server`, which looks after its own database and artifacts."""

    generation = ""

    def __init__(self, uri: str) -> None:
        self.uri = uri.rstrip("/")
        self.address = without_password(self.uri)
        self.key = self.address

    def __str__(self) -> str:
        return f"the MLflow server {self.address}"

    def is_intact(self) -> bool:
        return True

    def prepare(self, warn: Callable[[str], None]) -> None:
        """Nothing to do."""

    def new_artifact_location(self) -> str | None:
        return None


class Database:
    """A SQLite file, with the artifacts in a folder beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.uri = schema.uri_of(path)
        self.key = path.name  # the same after a move
        self.artifacts = path.parent / _ARTIFACTS
        self.generation = ""  # changes when the artifacts were lost, and must be written again
        self._generation_file = self.artifacts / "generation"
        self._inode: int | None = None

    def __str__(self) -> str:
        return f"the MLflow database {self.path}"

    def is_intact(self) -> bool:
        """Whether it is still the file that `prepare` saw."""
        try:
            return self.path.stat().st_ino == self._inode and self._generation_file.exists()
        except OSError:
            return False

    def prepare(self, warn: Callable[[str], None]) -> None:
        """Create or mend it, under the mirror's lock. MLflow must not open it before."""
        if not self.path.exists() or not self.path.stat().st_size:
            if self._inode is not None or self._generation_file.exists():
                warn(f"{self} was deleted; building it again from the run folders")
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.with_name(f"{self.path.name}-journal").unlink(missing_ok=True)
            write_atomically(self.path, self._empty[0])
        self._check_locks()
        self._check_version(warn)
        with schema.connect(self.path) as database:
            # This meets another program's lock sooner than MLflow would.
            database.execute("BEGIN IMMEDIATE")
            mlflow_private.relocate(database, self.artifacts)
            database.execute("COMMIT")
        if not self._generation_file.exists():
            self.artifacts.mkdir(exist_ok=True)
            write_atomically(self._generation_file, uuid.uuid4().hex[:8].encode())
        self.generation = self._generation_file.read_text()
        self._inode = self.path.stat().st_ino

    def new_artifact_location(self) -> str | None:
        return self.artifacts.as_uri()

    @functools.cached_property
    def _empty(self) -> tuple[bytes, str]:
        return schema.empty_database()

    def _check_locks(self) -> None:
        """Without them, SQLite says only that the disk fails or that the database is in use."""
        if self._inode is None and not schema.has_locks(self.path.parent):
            raise MirrorError(
                f"{self} is on a file system without locks, which SQLite needs. Keep it on "
                "another, as with --tracking-uri sqlite:///$HOME/mlflow.db, name an MLflow server, "
                "or use --no-mlflow and copy the results home"
            )

    def _check_version(self, warn: Callable[[str], None]) -> None:
        with schema.connect(self.path) as database:
            revision = schema.revision_of(database)
        if revision == self._empty[1]:
            return
        if revision is None:
            raise sqlite3.DatabaseError("malformed: it has no MLflow schema")
        if not mlflow_private.is_known(revision):
            raise MirrorError(
                f"{self} was written by a newer MLflow than {mlflow.__version__}; upgrade MLflow, "
                "or move the file aside and a new one is built from the run folders"
            )
        backup = self.path.with_name(f"{self.path.name}.{revision}.bak")
        schema.upgrade(self.path, backup)
        warn(f"{self} came from an older MLflow and was upgraded; {backup.name} is the original")


Target = Server | Database


def target_for(root: Path, tracking_uri: str | None) -> Target:
    if not tracking_uri:
        return Database(root.resolve() / "mlflow.db")
    if tracking_uri.startswith(("http://", "https://")):
        return Server(tracking_uri)
    if tracking_uri.startswith("sqlite:///") and (file := make_url(tracking_uri).database):
        return Database(Path(file).resolve())
    raise InputError(
        f"the tracking URI {without_password(tracking_uri)!r} (--tracking-uri or "
        "MLFLOW_TRACKING_URI) must start with http://, https:// or sqlite:///"
    )
