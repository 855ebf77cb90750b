"""What the batch script runs: the driver of `airsweep run`, and then a decision on going on."""

import contextlib
import os
import signal
import socket
import time
import traceback
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.console import describe_counts, for_a_command, say, warn
from pipeline.errors import FileSystemError, PipelineError
from pipeline.host.signals import Stopped, StopRequest, catching
from pipeline.host.slurm_client import Listing, SlurmError, ThisJob, look_up
from pipeline.running.options import RunOptions
from pipeline.slurm import requeue
from pipeline.slurm.guard import guarded
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.slurm.state import summarise
from pipeline.store.lock import STALE_SECONDS, hold
from pipeline.store.sweep import SweepFolder
from sim.errors import InputError

if TYPE_CHECKING:
    from pipeline.sweeps import Sweep


class _Start:
    """One start of the job."""

    def __init__(self, folder: SweepFolder, max_requeues: int, stop: StopRequest) -> None:
        self._folder, self._files = folder, JobFiles(folder.slurm)
        self._max_requeues = max_requeues
        self._stop = stop
        self._job_id = os.environ["SLURM_JOB_ID"]
        self._restarts = ThisJob().restarts
        self._environment = dict(os.environ)  # before Ray's variables are added
        self._record = JobRecord(self._job_id, cluster=ThisJob().cluster)

    def run(self, options: RunOptions) -> int:
        """The exit status, which is 0 only if the whole sweep is done."""
        began = time.strftime("%Y-%m-%d %H:%M:%S")
        say(f"--- {began}: Slurm job {self._job_id} starts on {socket.gethostname()}")
        try:
            with guarded(self._files, self._max_requeues):
                self._begin()
                record = self._work(options)
        except FileSystemError as error:
            record = self._after_outage(error)
        except (InputError, PipelineError) as error:
            say(f"error: {error}")
            record = self._record.ended(
                "failed", str(error), 2 if isinstance(error, InputError) else 1
            )
        except Exception as error:
            say(traceback.format_exc())
            record = self._record.ended("failed", f"{type(error).__name__}; see the log")
        self._files.save(record)
        say(summarise(record.job_id, record.state, record.detail))
        return 1 if record.exit_status is None else record.exit_status

    def _begin(self) -> None:
        if not self._files.frozen_sweep.exists():
            raise PipelineError(
                f"the node {socket.gethostname()} cannot see {self._files.frozen_sweep}: "
                "--out must be on a file system that the compute nodes share with the login host"
            )
        # `submit` may still be writing, or the lock of a start that died may have to lapse.
        with hold(self._folder.lock_file, ThisJob(), wait=2 * STALE_SECONDS):
            stored = self._files.record()
        if stored and stored.job_id == self._job_id:
            self._record = stored
        starts = self._record.starts + 1
        self._record = replace(
            self._record, state="running", detail="", starts=starts, exit_status=None
        )
        self._files.write(self._record)

    def _work(self, options: RunOptions) -> JobRecord:
        if self._files.cancelled.exists():
            return self._record.ended("cancelled")
        listing = self._listing()
        if listing and listing.state == "COMPLETING":  # SIGTERM came while the script ignored it
            return self._after_signal(signal.SIGTERM, 0)
        try:
            with self._stop.interrupting():
                from pipeline.running.driver import run_sweep

                sweep = self._load()
        except Stopped:
            return self._after_signal(self._stop.signal or signal.SIGTERM, 0)
        outcome = run_sweep(sweep, options)
        if outcome.stopped_by:
            record = self._after_signal(outcome.stopped_by, outcome.rounds_gained)
            if record.state == "stopped" and record.idle_starts and outcome.faults:
                cause = f"a run must fit in one time limit, since {outcome.faults[0]}"
                return replace(record, detail=f"{record.detail}. With this code, {cause}")
            return record
        if outcome.exit_status:
            return self._record.ended(
                "failed", describe_counts(outcome.counts), outcome.exit_status
            )
        return self._record.ended("finished", "", 0)

    def _load(self) -> "Sweep":
        from pipeline.sweeps import load_sweep

        sweep = load_sweep(str(self._files.frozen_sweep))
        with contextlib.suppress(InputError):
            planned = set(self._folder.plan().runs["run_id"].to_pylist())
            if changed := sum(run.run_id not in planned for run in sweep.runs):
                warn(
                    f"your code was edited while the job was queued. {changed} of the "
                    "runs use it: they start afresh under new ids, and the old ones are kept"
                )
        return replace(sweep, name=self._folder.path.name)

    def _after_signal(self, number: signal.Signals, rounds_gained: int) -> JobRecord:
        idle_starts = 0 if rounds_gained else self._record.idle_starts + 1
        self._record = replace(self._record, idle_starts=idle_starts)
        listing = self._listing()
        cause = requeue.cause_of_stop(number, listing, self._restarts)
        if cause is None or self._files.cancelled.exists():
            return self._record.ended("cancelled")
        record = replace(self._record, state="requeued", detail=cause)
        if listing and listing.restarts > self._restarts:  # Slurm has seen to it
            return record
        return requeue.go_on(self._files, record, listing, self._max_requeues, self._environment)

    def _after_outage(self, error: FileSystemError) -> JobRecord:
        say(f"error: {error}")
        listing = self._listing()
        if self._stop.signal and not requeue.cause_of_stop(
            self._stop.signal, listing, self._restarts
        ):
            return self._record.ended("cancelled")
        record = replace(self._record, state="requeued", detail="the file system failed")
        return requeue.go_on(self._files, record, listing, self._max_requeues, self._environment)

    def _listing(self) -> Listing | None:
        with contextlib.suppress(SlurmError):
            return look_up(self._job_id, self._record.cluster)
        return None


@click.command()
@click.argument("folder", type=Path)
@click.option("--data-dir", type=Path)
@click.option("--engine", default="auto")
@click.option("--gpus-per-run", type=float, default=0)
@click.option("--checkpoint-seconds", type=float, required=True)
@click.option("--mlflow/--no-mlflow", default=True)
@click.option("--revised")
@click.option("--max-requeues", type=int, required=True)
@click.option("--command", default="")
def main(folder: Path, max_requeues: int, **values: Any) -> None:
    tracking_uri = os.environ.get("MLFLOW_TRACKING_URI")
    options = RunOptions(out=folder.parent, tracking_uri=tracking_uri, **values)
    with for_a_command(), catching() as stop:
        raise SystemExit(_Start(SweepFolder(folder), max_requeues, stop).run(options))


if __name__ == "__main__":
    main()
