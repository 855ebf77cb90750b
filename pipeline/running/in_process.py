"""Starting tasks in the driver's own thread, where a debugger can stop them: --workers 0."""

import contextlib
import dataclasses
import pickle
import signal
from bdb import BdbQuit
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pipeline.cluster.connect import Node
from pipeline.host.limits import usable_cpus, usable_memory
from pipeline.host.signals import Stopped, StopRequest
from pipeline.running.backlog import OpenRun
from pipeline.running.mailbox import Mailbox, Report
from pipeline.running.tasks import Ending, Worker
from pipeline.running.worker import Result, WorkerSettings
from pipeline.store.run import RunFolder
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.parts.loading import loading_anew

_NODE = "this process"


@dataclass(frozen=True, eq=False)
class _Task:
    run: OpenRun
    folder: RunFolder
    mailbox: Mailbox


@dataclass(frozen=True)
class _TellingMailbox(Mailbox):
    """The driver waits for the task, so it can read its mail only when it is told to."""

    tell: Callable[[], None]

    def send(self, report: Report) -> None:
        super().send(report)
        self.tell()


class InProcess(contextlib.ExitStack):
    """In place of a fresh process, the user's modules are loaded anew."""

    def __init__(
        self,
        datasets: Mapping[DataName, Dataset],
        settings: WorkerSettings,
        stop: StopRequest,
        has_own_code: bool,
    ) -> None:
        super().__init__()
        self._datasets, self._settings, self._stop = dict(datasets), settings, stop
        cores = 1 if has_own_code else usable_cpus()  # a breakpoint belongs on one thread
        self._node = Node(_NODE, 1, cores, settings.device != "cpu", usable_memory())
        # The caller's modules may remember what the caller has done with them.
        self._worker = Worker(has_run_own_code=True, has_traces=True)

    def nodes(self) -> list[Node]:
        return [self._node]

    def start(self, run: OpenRun, folder: RunFolder, mailbox: Mailbox) -> _Task:
        return _Task(run, folder, mailbox)

    def ended(
        self, tasks: Sequence[_Task], timeout: float, meanwhile: Callable[[], None]
    ) -> Iterator[Ending]:
        for task in tasks:
            try:
                with self._stop.interrupting_if_insisted():
                    ending = self._attempt(task, meanwhile)
            except (BdbQuit, Stopped):
                self._stop.note(signal.SIGINT)
                ending = Result("interrupted"), None
            yield task, *ending

    def cancel(self, task: _Task) -> None:
        """Only `ended` runs a task, so there is nothing to stop."""

    def _attempt(self, task: _Task, meanwhile: Callable[[], None]) -> tuple[Result, Report | None]:
        if self._worker.is_unfit_for(task.run):
            self.close()
            self.enter_context(loading_anew())
            self._worker = Worker()
        # As after a trip to a worker, the copy has none of the driver's parts.
        run = dataclasses.replace(task.run, setup=pickle.loads(pickle.dumps(task.run.setup)))
        dataset = run.setup.dataset and self._datasets[run.setup.dataset]
        mailbox = _TellingMailbox(task.mailbox.claim, meanwhile)
        return self._worker.attempt(_NODE, run, dataset, self._settings, task.folder, mailbox)
