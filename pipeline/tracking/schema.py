"""Making a SQLite database that the installed MLflow accepts."""

import contextlib
import errno
import shutil
import sqlite3
import tempfile
from pathlib import Path

import mlflow
from sqlalchemy import URL

from pipeline.errors import StorageError
from pipeline.store.files import write_atomically
from pipeline.tracking.mlflow_private import migrate
from sim.cache import cache_folder

_BUSY_SECONDS = 5.0


def uri_of(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


def connect(path: Path) -> contextlib.closing[sqlite3.Connection]:
    """A connection that never creates the file."""
    uri = f"{path.as_uri()}?mode=rw"
    return contextlib.closing(
        sqlite3.connect(uri, timeout=_BUSY_SECONDS, uri=True, isolation_level=None)
    )


def has_locks(folder: Path) -> bool:
    """Lustre that is mounted with noflock has none, nor has NFS without its lock daemon."""
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:  # Windows
        return True
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def revision_of(database: sqlite3.Connection) -> str | None:
    """The schema's version, or None if MLflow never got as far as recording one."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name='alembic_version'").fetchone():
        return None
    return database.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0]


def empty_database() -> tuple[bytes, str]:
    """The content of a new database, and its revision.

    MLflow makes one by replaying every migration, which takes seconds and cannot be interrupted,
    so it is done aside and kept in the user's cache.
    """
    cache = cache_folder("mlflow")
    cached = cache and cache / f"empty-{mlflow.__version__}.db"
    if cached:
        with contextlib.suppress(OSError, sqlite3.Error):
            return _read(cached)
    # Windows removes no file that MLflow still has open.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "empty.db")
        migrate(uri_of(path))
        content, revision = _read(path)
    if cached:
        with contextlib.suppress(OSError, StorageError):
            cached.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(cached, content)
    return content, revision


def upgrade(path: Path, backup: Path) -> None:
    """Migrate a copy, so that a failure halfway leaves the database as it was."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".upgrade-") as folder:
        copy = Path(folder, path.name)
        shutil.copy(path, copy)
        migrate(uri_of(copy))
        shutil.copy(path, backup)
        copy.replace(path)


def _read(path: Path) -> tuple[bytes, str]:
    with connect(path) as database:
        revision = revision_of(database)
        if revision is None or database.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError(f"{path} is incomplete")
    return path.read_bytes(), revision
