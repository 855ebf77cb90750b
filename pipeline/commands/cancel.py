"""`airsweep cancel`."""

from pathlib import Path

import click

from pipeline.commands.options import folder_argument
from pipeline.errors import PipelineError
from pipeline.host.system import require_unix


@click.command()
@folder_argument
def cancel(folder: Path) -> None:
    """Stop a sweep's Slurm job, keeping its work.

    FOLDER is a sweep's results, such as results/paper.
    """
    require_unix("cancel")
    from pipeline.slurm.control import cancel_job
    from pipeline.slurm.records import JobFiles
    from pipeline.slurm.state import find_job
    from pipeline.store.lock import holder
    from pipeline.store.sweep import SweepFolder

    sweep = SweepFolder.existing(folder)
    files = JobFiles(sweep.slurm)
    job = find_job(files)
    if job and job.alive:
        job = cancel_job(files) or job
        ending = " Slurm still lists it for a moment." if job.alive else ""
        click.echo(f"{job.summary}.{ending} The work is kept: submit it again to go on.", err=True)
    elif driver := holder(sweep.lock_file):
        raise PipelineError(
            f"{folder} has no submitted job here, and is being run by {driver}. "
            "Ctrl-C, kill or scancel stops that and keeps the work"
        )
    else:
        last = f" {job.summary}." if job else ""
        click.echo(f"Nothing to cancel: {folder} has no queued or running job.{last}", err=True)
