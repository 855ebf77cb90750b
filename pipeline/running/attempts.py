"""The driver's side of the attempts in flight: their Ray tasks, claims and reports."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray

from pipeline.cluster.gpu_check import gpu_problem
from pipeline.errors import PipelineError
from pipeline.host.limits import runs_per_gpu
from pipeline.host.processes import EntryFirst
from pipeline.running.backlog import OpenRun
from pipeline.running.mailbox import Mailbox, Report
from pipeline.running.worker import Result, WorkerSettings, attempt_run
from pipeline.store.sweep import SweepFolder
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.errors import InputError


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
    def __init__(
        self,
        folder: SweepFolder,
        claim: Path,
        datasets: Mapping[DataName, Dataset],
        settings: WorkerSettings,
        gpus_per_run: float,
    ) -> None:
        """`claim` is the driver's own. The attempts' claims are inside it, and end with it."""
        self._folder = folder
        self._claim = claim
        self._settings = settings
        self._datasets = {name: ray.put(dataset) for name, dataset in datasets.items()}
        self._flying: dict[Any, Attempt] = {}
        self._gpus_per_run = gpus_per_run
        options = {
            "num_cpus": 1,
            "num_gpus": gpus_per_run,
            "max_retries": 0,  # a retry needs a new claim
            "scheduling_strategy": "SPREAD",
        }
        self._last_task = _remote(_run_task, max_calls=1, **options)  # its worker then ends
        # An idle worker would keep its GPU memory.
        self._task = self._last_task if gpus_per_run else _remote(_run_task, **options)

    def check_gpu(self, at_once: int) -> None:
        """Run a kernel on one, so that a PyTorch that cannot is found before any run fails."""
        check = _remote(gpu_problem, num_cpus=0, num_gpus=self._gpus_per_run, max_calls=1)
        task = check.remote(min(at_once, runs_per_gpu(self._gpus_per_run)) > 1)
        try:
            if problem := ray.get(task):
                raise InputError(problem)
        except ray.exceptions.RayError as error:
            raise PipelineError(f"a test kernel on a GPU crashed: {error}") from error

    def __len__(self) -> int:
        return len(self._flying)

    def __iter__(self) -> Iterator[Attempt]:
        return iter(list(self._flying.values()))

    def start(self, run: OpenRun) -> None:
        setup = run.setup
        mailbox = Mailbox.create(self._folder.claim(self._claim))
        body = self._last_task if run.needs_fresh_worker else self._task
        task = body.options(name=f"run {setup.run_id}", memory=setup.memory_bytes).remote(
            run,
            setup.dataset and self._datasets[setup.dataset],
            self._settings,
            self._folder.run(setup.run_id),
            mailbox,
        )
        self._flying[task] = Attempt(run, mailbox)

    def ended(self, timeout: float) -> Iterator[tuple[Attempt, Result, Report | None]]:
        """Those that end within `timeout`, with their last reports. Their claims are revoked."""
        tasks = list(self._flying)
        if not ray.wait(tasks, timeout=timeout)[0]:
            return
        for task in ray.wait(tasks, num_returns=len(tasks), timeout=0)[0]:
            attempt = self._flying[task]
            result, report = _outcome(task, attempt)
            self._folder.revoke(attempt.mailbox.claim)
            del self._flying[task]
            yield attempt, result, report

    def abandon(self, attempt: Attempt) -> None:
        """Give up waiting. Its worker can write nothing more, and ends when it finds that out."""
        task = next(task for task, other in self._flying.items() if other is attempt)
        self._folder.revoke(attempt.mailbox.claim)
        del self._flying[task]
        ray.cancel(task)


def _remote(function: Callable[..., Any], **options: Any) -> Any:
    # In this order, so that a worker has found our packages before it looks the function up.
    body = EntryFirst(), function
    return ray.remote(**options)(lambda *arguments: body[1](*arguments))


def _outcome(task: Any, attempt: Attempt) -> tuple[Result, Report | None]:
    try:
        return ray.get(task)
    except ray.exceptions.LocalRayletDiedError as error:
        raise PipelineError("Ray has died. The work is kept: run the same command again") from error
    except ray.exceptions.RayTaskError as error:  # outside the simulation: airsweep's import, say
        return Result("failed", error.traceback_str), None
    except ray.exceptions.RayError as error:
        return Result("died", type(error).__name__), attempt.mailbox.receive()


@dataclass
class _Past:
    """Of this worker process. Ray cannot be asked for a new one, so a used one turns a run away."""

    has_run_own_code: bool = False
    has_traces: bool = False


_PAST = _Past()


def _run_task(run: OpenRun, dataset: Dataset | None, *others: Any) -> tuple[Result, Report | None]:
    settings, folder, mailbox = others
    is_own = bool(run.setup.parts.own_in_the_rounds())
    if is_own and (_PAST.has_run_own_code if run.needs_fresh_worker else _PAST.has_traces):
        return Result("used worker"), None
    node = ray.get_runtime_context().get_node_id()
    result, report = attempt_run(run.setup, dataset, settings, folder, mailbox, node, run.verdict)
    _PAST.has_run_own_code |= is_own
    _PAST.has_traces |= report.left_traces or result.end in ("start again", "cannot resume")
    return result, report
