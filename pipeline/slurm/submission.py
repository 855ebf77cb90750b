"""Submitting a sweep: everything that can fail is tried here, hours before the job starts."""

import os
from pathlib import Path

from pipeline.console import warn
from pipeline.host.slurm_client import SlurmError, require
from pipeline.running.driver import check_and_load, folder_of
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.slurm import script
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.slurm.state import refuse_if_submitted
from pipeline.store.files import write_atomically, writing
from pipeline.store.run import DONE
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import Verdicts
from pipeline.sweeps import Sweep
from pipeline.sweeps.slurm_table import SlurmSettings
from sim.data import data_folder
from sim.errors import InputError

_OUR_SCRIPT = b"pipeline.slurm.job"
_PRIVATE_TO_A_HOST = ("/tmp", "/var/tmp", "/dev/shm", "/run")


def runs_left(sweep: Sweep, folder: SweepFolder) -> int:
    verdicts = Verdicts(folder.path.parent)
    return sum(verdicts.state_in(folder, *run).status not in DONE for run in sweep.runs_in(folder))


def cautions(sweep: Sweep, folder: SweepFolder) -> list[str]:
    found = []
    if any(folder.path.resolve().is_relative_to(place) for place in _PRIVATE_TO_A_HOST):
        found.append(
            f"on most clusters the compute nodes cannot see {folder.path}: "
            "--out must be on a file system that they share with this host"
        )
    if any(run.has_own_code for run in sweep.runs):
        found.append("the job reads your own code where it is, so leave it unedited until the end")
    return found


def script_for(sweep: Sweep, settings: SlurmSettings, options: RunOptions) -> str:
    folder = folder_of(sweep, options)
    arguments = [
        str(folder.path),
        f"--data-dir={data_folder(options.data_dir)}",
        f"--engine={options.engine}",
        f"--gpus-per-run={options.gpus_per_run}",
        f"--checkpoint-seconds={options.checkpoint_seconds}",
        *([] if options.mlflow else ["--no-mlflow"]),
        *([f"--revised={options.revised}"] if options.revised else []),
        f"--max-requeues={settings.max_requeues}",
        f"--command={options.command}",
    ]
    return script.render(sweep.name, settings, JobFiles(folder.slurm), arguments)


def submit_sweep(sweep: Sweep, text: str, options: RunOptions) -> JobRecord | None:
    """Queue the script `text`. None if every run is done, so that there is only a plan to write."""
    try:
        require("sbatch")
    except SlurmError as error:
        raise InputError(str(error)) from error
    folder = folder_of(sweep, options)
    refuse_if_submitted(folder)
    sweep, datasets = check_and_load(sweep, options)
    # The job waits for this lock, so it finds the record and the plan however soon it starts.
    with open_session(sweep, folder) as session:
        refuse_if_submitted(folder)  # another submit may have overtaken us
        session.survey(datasets, options)
        if count := sum(bool(run.verdict.fault) for run in session.open_runs):
            warn(
                f"{count:,} of the runs cannot be resumed, so each must fit in one time limit: "
                "choose --time for the longest, or mend your code"
            )
        record = _queue(sweep, text, options, folder.slurm) if session.open_runs else None
        session.write_plan(options.command)
    return record


def _queue(sweep: Sweep, text: str, options: RunOptions, path: Path) -> JobRecord:
    files = JobFiles(path)
    if files.script.is_file() and _OUR_SCRIPT not in files.script.read_bytes():
        raise InputError(f"{files.script} is not airsweep's: move it, or use another --out")
    with writing(path):
        path.mkdir(exist_ok=True)
    write_atomically(files.frozen_sweep, sweep.text.encode())
    write_atomically(files.script, os.fsencode(text))
    log_start = files.log_size()
    # The address may hold a password, so it stays out of the script.
    tracking = {"MLFLOW_TRACKING_URI": options.tracking_uri} if options.tracking_uri else {}
    try:
        job_id, cluster = script.sbatch(files, environment=os.environ | tracking)
    except SlurmError as error:
        raise InputError(f"Slurm did not accept {files.script}:\n{error}") from error
    record = JobRecord(job_id, log_start=log_start, cluster=cluster)
    files.write(record)
    with writing(path):
        files.cancelled.unlink(missing_ok=True)
    return record
