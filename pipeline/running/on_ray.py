"""Starting tasks on Ray. Import this only once Ray's environment is set."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import ray

from pipeline.cluster.connect import Node, live_nodes
from pipeline.cluster.gpu_check import gpu_problem
from pipeline.errors import PipelineError
from pipeline.host.limits import runs_per_gpu
from pipeline.host.processes import EntryFirst
from pipeline.running.backlog import OpenRun
from pipeline.running.mailbox import Mailbox, Report
from pipeline.running.tasks import Ending, Worker
from pipeline.running.worker import Result, WorkerSettings
from pipeline.store.run import RunFolder
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.errors import InputError, SlipWarning

_WORKER = Worker()  # of this process. Ray cannot be asked for a new one


class OnRay:
    def __init__(
        self, datasets: Mapping[DataName, Dataset], settings: WorkerSettings, gpus_per_run: float
    ) -> None:
        self._settings = settings
        self._datasets = {name: ray.put(dataset) for name, dataset in datasets.items()}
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

    def nodes(self) -> list[Node]:
        return live_nodes()

    def start(self, run: OpenRun, folder: RunFolder, mailbox: Mailbox) -> Any:
        setup, body = run.setup, self._last_task if run.needs_fresh_worker else self._task
        return body.options(name=f"run {setup.run_id}", memory=setup.memory_bytes).remote(
            run, setup.dataset and self._datasets[setup.dataset], self._settings, folder, mailbox
        )

    def ended(
        self, tasks: Sequence[Any], timeout: float, meanwhile: Callable[[], None]
    ) -> Iterator[Ending]:
        if ray.wait([*tasks], timeout=timeout)[0]:
            for task in ray.wait([*tasks], num_returns=len(tasks), timeout=0)[0]:
                yield task, *_outcome(task)

    def cancel(self, task: Any) -> None:
        ray.cancel(task)


def _remote(function: Callable[..., Any], **options: Any) -> Any:
    # In this order, so that a worker has found our packages before it looks the function up.
    body = EntryFirst(), function
    return ray.remote(**options)(lambda *arguments: body[1](*arguments))


def _outcome(task: Any) -> tuple[Result, Report | None]:
    try:
        return ray.get(task)
    except ray.exceptions.LocalRayletDiedError as error:
        raise PipelineError("Ray has died. The work is kept: run the same command again") from error
    except ray.exceptions.RayTaskError as error:  # outside the simulation: airsweep's import, say
        return Result("failed", error.traceback_str), None
    except ray.exceptions.RayError as error:
        return Result("died", type(error).__name__), None


def _pass_by(*_: Any, **__: Any) -> None:
    """Ray's own debugger would open a port, and wait there all night."""
    message = "breakpoint() is ignored in Ray's workers. To stop there, use --workers 0"
    warnings.warn(message, SlipWarning, stacklevel=2)


def _run_task(*arguments: Any) -> tuple[Result, Report | None]:
    sys.breakpointhook = _pass_by
    return _WORKER.attempt(ray.get_runtime_context().get_node_id(), *arguments)
