"""Running a sweep from start to end: check, lock, simulate what is left, report."""

import contextlib
import functools
import shlex
import signal
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.cluster.connect import check_room, connect, live_nodes
from pipeline.cluster.gpu_check import gpu_problem
from pipeline.console import describe_counts, say, warn
from pipeline.host.signals import Stopped, StopRequest, catching
from pipeline.report.build import write_report
from pipeline.report.terminal import print_results
from pipeline.running import provenance
from pipeline.running.attempts import Attempts
from pipeline.running.in_process import InProcess
from pipeline.running.options import RunOptions
from pipeline.running.scheduler import Scheduler
from pipeline.running.session import Session, open_session
from pipeline.running.tasks import Launcher
from pipeline.running.worker import WorkerSettings
from pipeline.store.run import DONE, STATUSES
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import Sweep
from pipeline.tracking.background import BackgroundMirror
from sim.data import DataName, load_dataset
from sim.data.dataset import Dataset
from sim.errors import InputError
from sim.parts.namespace import callers_path
from sim.planning.prepare import Setup, for_engine

# From the signal. Ctrl-C is answered in ten seconds. Slurm kills 30 s after its SIGTERM, and a job
# must have requeued itself by then.
_CTRL_C_SECONDS = 9.0
_STOP_SECONDS = 22.0


@dataclass(frozen=True)
class SweepEnd:
    counts: dict[str, int]  # of the sweep's runs, for every status
    stopped_by: signal.Signals | None
    rounds_gained: int  # in this call, and safe in checkpoints
    faults: Sequence[str] = ()  # of the user's code, for which unfinished runs have no checkpoints

    @property
    def exit_status(self) -> int:
        undone = any(count for status, count in self.counts.items() if status not in DONE)
        return 1 if undone or self.stopped_by else 0


def run_sweep(sweep: Sweep, options: RunOptions) -> SweepEnd:
    """Run whatever is not done, and write the report.

    A signal ends it early with a SweepEnd. Trouble with the folder or with Ray raises a
    PipelineError, and bad input an InputError; the work so far is kept either way.
    """
    folder = folder_of(sweep, options)
    session = stopped_by = None
    with catching() as stop:
        try:
            with stop.interrupting():
                sweep, datasets = check_and_load(sweep, options)
            # The mirror outlasts the lock, since only then does a stopped run read as stopped.
            with contextlib.ExitStack() as mirror, open_session(sweep, folder) as session:
                _drive(session, datasets, options, stop, mirror)
        except Stopped:
            stopped_by = stop.signal
        except Exception as error:
            if not (stopped_by := stop.signal):
                raise
            warn(str(error))  # the signal may have reached Ray as well
        outcome = SweepEnd(count_states(sweep, folder), stopped_by, 0)
        if session:
            faults = session.faults_of_unfinished_runs()
            outcome = replace(outcome, rounds_gained=session.rounds_gained, faults=faults)
        _conclude(outcome, options.out / sweep.name)
    return outcome


def folder_of(sweep: Sweep, options: RunOptions) -> SweepFolder:
    return SweepFolder(options.out.absolute() / sweep.name)


def check_and_load(sweep: Sweep, options: RunOptions) -> tuple[Sweep, dict[DataName, Dataset]]:
    """The sweep sized for its engine, which must suit its models, and its data sets by name."""
    runs = [for_engine(setup, options.engine, options.device) for setup in sweep.runs]
    names = dict.fromkeys(setup.dataset for setup in runs if setup.dataset)
    return replace(sweep, runs=runs), {name: load_dataset(name, options.data_dir) for name in names}


def _drive(
    session: Session,
    datasets: dict[DataName, Dataset],
    options: RunOptions,
    stop: StopRequest,
    mirror: contextlib.ExitStack,
) -> None:
    with stop.interrupting():
        session.survey(datasets, options)
        # This only checks and chooses: Ray starts when it is entered.
        size, lock_file, ray = _size(datasets), session.folder.lock_file, None
        if session.open_runs and options.workers != 0:
            gpus, setups = bool(options.gpus_per_run), _to_come(session)
            ray = connect(setups, size, lock_file, options.address, options.workers, gpus)
        session.write_plan(options.command)
    _announce(session)
    if options.mlflow:
        path, uri = session.folder.path, options.tracking_uri
        mirror.enter_context(BackgroundMirror(path.parent, path.name, uri, _time_is_up(stop)))
    if session.open_runs:
        _simulate(ray, session, datasets, options, stop)
        session.snapshot.note_opened_files()
    with stop.interrupting():
        write_report(session.folder, figures=options.figures)
        print_results(session.folder)
        mirror.close()


def _to_come(session: Session) -> list[Setup]:
    """The runs that may have to be made. A search may ask for any."""
    return session.sweep.runs if session.sweep.search else [x.setup for x in session.open_runs]


def _time_is_up(stop: StopRequest) -> Callable[[], bool]:
    first_asked = functools.cache(time.monotonic)  # where an error, not a signal, has stopped us

    def is_up() -> bool:
        allowed = _CTRL_C_SECONDS if stop.signal == signal.SIGINT else _STOP_SECONDS
        since = stop.since if stop.signal else first_asked()
        return stop.insisted or time.monotonic() > since + allowed

    return is_up


def _simulate(
    ray: contextlib.AbstractContextManager[object] | None,
    session: Session,
    datasets: dict[DataName, Dataset],
    options: RunOptions,
    stop: StopRequest,
) -> None:
    with contextlib.ExitStack() as stack:
        with stop.interrupting():
            setups = _to_come(session)
            settings = WorkerSettings(
                options.engine,
                options.device,
                options.checkpoint_seconds,
                provenance.source_commit(),
                Path.cwd(),
                callers_path(),
            )
            if ray:
                stack.enter_context(ray)
                launcher = _on_ray(setups, datasets, settings, options.gpus_per_run)
            else:
                has_own_code = any(setup.has_own_code for setup in setups)
                launcher = stack.enter_context(InProcess(datasets, settings, stop, has_own_code))
                check_room(setups, launcher.nodes(), options.gpus_per_run)
                if problem := options.gpus_per_run and gpu_problem(False):
                    raise InputError(problem)
            datasets.clear()  # the launcher has the node's one copy now
        Scheduler(session, Attempts(session.folder, session.claim, launcher), options, stop).run()


def _on_ray(
    setups: list[Setup], datasets: dict[DataName, Dataset], settings: WorkerSettings, gpus: float
) -> Launcher:
    from pipeline.running.on_ray import OnRay

    check_room(setups, live_nodes(), gpus)
    launcher = OnRay(datasets, settings, gpus)
    if gpus:
        launcher.check_gpu(min(len(setups), max(node.cpus for node in live_nodes())))
    return launcher


def _size(datasets: dict[DataName, Dataset]) -> int:
    parts = (part for dataset in datasets.values() for part in vars(dataset).values())
    return sum(getattr(part, "nbytes", 0) for part in parts)


def _announce(session: Session) -> None:
    done, left = sum(session.at_rest[status] for status in DONE), len(session.open_runs)
    later = ", and more as the search goes on" * bool(session.rounds_to_come)
    say(f"{session.folder.path.name}: {left:,} to run, {done:,} done already{later}")
    if resumed := sum(run.round > 0 for run in session.open_runs):
        say(f"{resumed:,} of those to run will go on from their stored rounds")
    if session.cut_short:
        say(
            f"note: {session.cut_short:,} of the runs were stored with more rounds, and did not "
            "evaluate the round that is now the last. Their last evaluation before it is "
            "reported, unless that is round 0"
        )


def count_states(sweep: Sweep, folder: SweepFolder) -> dict[str, int]:
    found = Counter(
        folder.state_of(run.run_id, run.config.rounds, standing=standing).status
        for run, standing in sweep.runs_in(folder)
    )
    return {status: found[status] for status in STATUSES}


def _conclude(outcome: SweepEnd, path: Path) -> None:
    counts, folder = describe_counts(outcome.counts), shlex.quote(str(path))
    if outcome.stopped_by:
        say(f"Stopped by {outcome.stopped_by.name}: {counts}. The work is kept.")
        if outcome.faults:
            say("But the unfinished runs of code that cannot be resumed will start from round 0.")
        say(f"Run the same command to go on, or see it so far with `airsweep report {folder}`.")
    elif outcome.exit_status:
        say(f"{counts}. `airsweep status {folder}` says why; the same command tries them again.")
    elif outcome.counts["diverged"] or outcome.counts["pruned"]:
        say(f"{counts}.")
