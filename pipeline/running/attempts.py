"""The driver's side of the attempts in flight: their tasks, claims and reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.running.backlog import OpenRun
from pipeline.running.mailbox import Mailbox, Report
from pipeline.running.tasks import Launcher
from pipeline.running.worker import Result
from pipeline.store.sweep import SweepFolder


@dataclass
class Attempt:
    run: OpenRun
    mailbox: Mailbox
    report: Report | None = None  # until a worker has started on it
    threads: int = 1

    @property
    def rounds_made(self) -> int:
        return self.report.round - self.report.first_round if self.report else 0

    @property
    def rounds_saved(self) -> int:
        return self.report.saved_round - self.report.first_round if self.report else 0

    @property
    def rounds_gained(self) -> int:
        """Those of the saved rounds that the run has never had before."""
        beyond = self.report.saved_round - self.run.round_before_restart if self.report else 0
        return max(min(self.rounds_saved, beyond), 0)

    def order(self, threads: int) -> None:
        if threads != self.threads:
            self.threads = threads
            self.mailbox.order(threads)


class Attempts:
    def __init__(self, folder: SweepFolder, claim: Path, launcher: Launcher) -> None:
        """`claim` is the driver's own. The attempts' claims are inside it, and end with it."""
        self._folder = folder
        self._claim = claim
        self._launcher = launcher
        self._flying: dict[Any, Attempt] = {}
        self.nodes = launcher.nodes

    def __len__(self) -> int:
        return len(self._flying)

    def __iter__(self) -> Iterator[Attempt]:
        return iter(list(self._flying.values()))

    def start(self, run: OpenRun) -> None:
        mailbox = Mailbox.create(self._folder.claim(self._claim))
        task = self._launcher.start(run, self._folder.run(run.setup.run_id), mailbox)
        self._flying[task] = Attempt(run, mailbox)

    def ended(
        self, timeout: float, meanwhile: Callable[[], None]
    ) -> Iterator[tuple[Attempt, Result, Report | None]]:
        """Those that end within `timeout`, with their last reports. Their claims are revoked."""
        for task, result, report in self._launcher.ended(list(self._flying), timeout, meanwhile):
            attempt = self._flying[task]
            report = attempt.mailbox.receive() if result.end == "died" else report
            self._folder.revoke(attempt.mailbox.claim)
            del self._flying[task]
            yield attempt, result, report

    def abandon(self, attempt: Attempt) -> None:
        """Give up waiting. Its worker can write nothing more, and ends when it finds that out."""
        task = next(task for task, other in self._flying.items() if other is attempt)
        self._folder.revoke(attempt.mailbox.claim)
        del self._flying[task]
        self._launcher.cancel(task)
