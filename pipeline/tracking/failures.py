"""Saying in a sentence why MLflow could not be written."""

import contextlib
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from pipeline.console import printable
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
    r"certificate verify failed: ([^(]*[^( ])": (
        r"has a certificate that is not trusted (\1); if it is your lab's own, set "
        "MLFLOW_TRACKING_SERVER_CERT_PATH to the file of its authority"
    ),
    r"sslerror": "is unreachable: its TLS connection failed",
    r"failed to establish|connection (aborted|reset)": "is unreachable",
}
# A server's answer, as MLflow words it for plain text, for its own JSON, and for an artifact.
_ANSWERS = (
    r"error code (\d+) != \d+\. Response body: '(.*)'",
    r"^RestException: (\w+): (.*)",
    r"^HTTPError: (\d+) .*?Response text: (.*)",
)
_ADVICE = {
    r"invalid host header": "Use a name that is among the server's --allowed-hosts",
    r"^(401|unauthenticated)": (
        "Check MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
    ),
    r"permission.denied": (
        "If a colleague has an experiment of the sweep's name, ask for access or rename the sweep"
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
    words = _answer(error) or f"{type(error).__name__}: {error}"
    return " ".join(printable(without_password(words)).split())[:_LONGEST]


def _answer(error: Exception) -> str | None:
    """What a server said as it refused, without the markup of a proxy's page."""
    for pattern in _ANSWERS:
        if found := re.search(pattern, f"{type(error).__name__}: {error}", re.DOTALL):
            return f"{found[1]} {re.sub(r'<[^<>]*>', ' ', found[2])}"
    return None


def _cause(error: Exception) -> str:
    if answer := _answer(error):
        advice = (text for sign, text in _ADVICE.items() if re.search(sign, answer, re.IGNORECASE))
        return ". ".join([f'refused, saying "{words_of(error)}"', *advice])
    for pattern, cause in _CAUSES.items():
        if found := re.search(pattern, f"{type(error).__name__}: {error}", re.IGNORECASE):
            return found.expand(cause)
    return f"was not updated ({words_of(error)})"
