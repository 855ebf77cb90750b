"""What a task does, wherever it runs, and what the driver needs in order to start one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pipeline.cluster.connect import Node
from pipeline.running.backlog import OpenRun
from pipeline.running.mailbox import Mailbox, Report
from pipeline.running.worker import Result, WorkerSettings, attempt_run
from pipeline.store.run import RunFolder
from sim.data.dataset import Dataset

Ending = tuple[Any, Result, Report | None]  # of a task


class Launcher(Protocol):
    """A way to start tasks: on Ray, or in this process."""

    def nodes(self) -> list[Node]: ...

    def start(self, run: OpenRun, folder: RunFolder, mailbox: Mailbox) -> Any:
        """Returns the task."""

    def ended(
        self, tasks: Sequence[Any], timeout: float, meanwhile: Callable[[], None]
    ) -> Iterator[Ending]:
        """One that cannot return within `timeout` calls `meanwhile` now and then."""

    def cancel(self, task: Any) -> None: ...


@dataclass
class Worker:
    """One that earlier runs have marked turns away a run that could meet their traces."""

    has_run_own_code: bool = False
    has_traces: bool = False

    def is_unfit_for(self, run: OpenRun) -> bool:
        is_used = self.has_run_own_code if run.needs_fresh_worker else self.has_traces
        return is_used and bool(run.setup.parts.own_in_the_rounds())

    def attempt(
        self,
        node: str,
        run: OpenRun,
        dataset: Dataset | None,
        settings: WorkerSettings,
        folder: RunFolder,
        mailbox: Mailbox,
    ) -> tuple[Result, Report | None]:
        if self.is_unfit_for(run):
            return Result("used worker"), None
        result, report = attempt_run(
            run.setup, dataset, settings, folder, mailbox, node, run.verdict, run.rung
        )
        self.has_run_own_code |= bool(run.setup.parts.own_in_the_rounds())
        self.has_traces |= report.left_traces or result.end in ("start again", "cannot resume")
        return result, report
