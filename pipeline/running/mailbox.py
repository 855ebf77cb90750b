"""How the driver and one attempt talk: two small files in the attempt's claim.

Both exist from the start and are overwritten in place. So they work on a full disk, and NFS,
which checks a file whenever it is opened, shows a change at once.
"""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import ClaimLostError, FileSystemError
from pipeline.store.files import json_bytes, read_json, writing
from pipeline.store.retrying import retried

STOP = 0  # in place of a number of threads


@dataclass
class Report:
    """How far an attempt has come."""

    node: str  # Ray's id for it
    first_round: int = 0  # the one that it went on from
    round: int = 0
    saved_round: int = 0  # that of its last checkpoint
    left_traces: bool = False  # the user's code has changed variables of its modules or classes
    warnings: list[str] = field(default_factory=list)
    slips: list[str] = field(default_factory=list)  # of the user's code, which other runs share


@dataclass(frozen=True)
class Mailbox:
    claim: Path

    @classmethod
    def create(cls, claim: Path) -> "Mailbox":
        mailbox = cls(claim)
        with writing(claim.parent):
            (claim / "threads").write_text("1")
            (claim / "report").write_text("null")
        return mailbox

    def order(self, threads: int) -> None:
        self._overwrite("threads", f"{threads:<8}".encode())

    def ordered_threads(self) -> int:
        try:
            return int((self.claim / "threads").read_bytes())
        except OSError as error:
            raise ClaimLostError(f"{self.claim} was revoked") from error

    def send(self, report: Report) -> None:
        self._overwrite("report", json_bytes(vars(report)).ljust(1024))

    def receive(self) -> Report | None:
        """None before the attempt has started, and while it is writing."""
        values = read_json(self.claim / "report")
        return Report(**values) if values else None

    def _overwrite(self, name: str, content: bytes) -> None:
        def write() -> None:
            with Path(self.claim, name).open("r+b") as file:
                file.write(content)

        # Whatever stops this write also stops the next write to the run, which names the cause.
        with contextlib.suppress(OSError, FileSystemError):
            retried(write, self.claim)
