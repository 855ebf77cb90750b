"""Saying in a sentence why MLflow could not be written."""

import contextlib
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from pipeline.errors import PipelineError
from pipeline.store.lock import LockHeldError
from sim.errors import InputError

_LONGEST = 300
_SET_ASIDE = "move it aside, and a new one is built from the run folders"
# By the time MLflow has wrapped an error of SQLite, the system or HTTP, only its words are left.
_CAUSES = {
    r"database (table )?is locked": "is locked by another program",
    r"disk is full|no space left": "cannot be written: the disk is full",
    r"quota exceeded": "cannot be written: the disk quota is used up",
    r"not a database|malformed": f"is damaged; {_SET_ASIDE}",
    r"readonly database|read-only file|errno 13": "cannot be written: it is read-only",
    r"disk i/o error": "cannot be written: the disk is full or failing",
    r"read timed out|failed with timeout": "is unreachable: it does not answer",
    r"connection refused": "is unreachable: the connection was refused",
    r"failed to resolve": "is unreachable: its name is not known",
    r"sslerror": "is unreachable: its TLS connection failed",
    r"failed to establish|connection (aborted|reset)": "is unreachable",
    r"error code 40[13]|permission_denied|unauthenticated": (
        "refused access; check MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
    ),
}


class MirrorError(PipelineError):
    """MLflow is behind the run folders, for the reason given."""


@contextlib.contextmanager
def explained(place: str) -> Iterator[None]:
    """Turn any failure into a MirrorError. `place` names the database or server."""
    try:
        yield
    except MirrorError:
        raise
    except LockHeldError as error:
        raise MirrorError(f"{place} is locked by another mirror: {error.holder}") from error
    except (PipelineError, InputError) as error:
        raise MirrorError(f"{place} was not updated: {error}") from error
    except Exception as error:
        raise MirrorError(f"{place} {_cause(error)}") from error


def with_remedy(cause: str, root: Path, tracking_uri: str | None) -> str:
    option = ["--tracking-uri", without_password(tracking_uri)] if tracking_uri else []
    command = shlex.join(["airsweep", "sync", str(root), *option])
    return f"{cause}. No result is lost: `{command}` catches up later"


def without_password(text: str) -> str:
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def words_of(error: Exception) -> str:
    return " ".join(without_password(f"{type(error).__name__}: {error}").split())[:_LONGEST]


def _cause(error: Exception) -> str:
    words = f"{type(error).__name__}: {error}"
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, words, re.IGNORECASE):
            return cause
    return f"was not updated ({words_of(error)})"
