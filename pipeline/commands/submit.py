"""`airsweep submit`."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.commands.options import sweep_options
from pipeline.commands.run import reproducing_command, run
from pipeline.host.system import require_unix
from pipeline.running.options import RunOptions

if TYPE_CHECKING:
    from pipeline.slurm.records import JobFiles, JobRecord

_AS_IN_RUN = ("engine", "checkpoint_seconds", "revised", "tracking_uri", "mlflow")


@click.command()
@sweep_options
@click.option("--nodes", metavar="N", help="Nodes to ask for.  [default: 1]")
@click.option(
    "--cpus-per-node",
    metavar="N",
    help="CPUs on each node.  [default: one for each run, as far as the nodes have them]",
)
@click.option(
    "--time",
    metavar="H:M:S",
    help="The time limit. A job that reaches it saves its work and requeues itself.",
)
@click.option("--partition", help="The partition to queue in.")
@click.option("--account", help="The account to charge.")
@click.option("--qos", help="The quality of service.")
@click.option("--memory", "--mem", metavar="SIZE", help="Memory on each node, such as 16G.")
@click.option("--gpus-per-node", metavar="[TYPE:]N", help="GPUs on each node.")
@click.option(
    "--gpus-per-run",
    metavar="SHARE",
    help="A run's share of a GPU, such as 0.25.  [default: 1 if the job has GPUs]",
)
@click.option("--clusters", metavar="NAMES", help="The cluster to queue in, at a site of several.")
@click.option("--constraint", help="Features that the nodes must have.")
@click.option(
    "--setup",
    multiple=True,
    metavar="LINE",
    help="A shell line to run first, such as 'module load python'. May be repeated.",
)
@click.option(
    "--option",
    "options",
    multiple=True,
    metavar="OPTION",
    help="Any other sbatch option, such as mail-type=END. May be repeated.",
)
@click.option(
    "--max-requeues", metavar="N", help="How often the job may requeue itself.  [default: 20]"
)
@click.option(
    "--profile",
    type=click.Path(path_type=Path, dir_okay=False),
    help="A TOML file of these settings. Flags override it, and it overrides the sweep's [slurm] "
    "table.",
)
@click.option("--dry-run", is_flag=True, help="Print the batch script, and do nothing else.")
@click.option(
    "--wait",
    is_flag=True,
    help="Show the log until the job ends, and return the job's exit status.",
)
def submit(
    sweep: str,
    settings: tuple[str, ...],
    profile: Path | None,
    dry_run: bool,
    wait: bool,
    **flags: Any,
) -> None:
    """Run a sweep as a Slurm job.

    SWEEP is a sweep file or the name of a ready-made sweep. The job requeues itself until the sweep
    is done. Its id is printed on standard output.
    """
    require_unix("submit")
    from pipeline.report.build import write_report
    from pipeline.running.driver import folder_of
    from pipeline.slurm import request, submission
    from pipeline.slurm.records import JobFiles
    from pipeline.slurm.variables import dropped
    from pipeline.sweeps import load_sweep

    loaded = load_sweep(sweep, settings)
    notes = list(loaded.notes)
    values = {name: flags.pop(name) for name in ("out", "data_dir", *_AS_IN_RUN)}
    asked = request.gather(loaded.slurm, profile, flags, notes)
    command = reproducing_command(sweep, settings, values["engine"])
    options = RunOptions(command=command, gpus_per_run=asked.gpus_per_run or 0.0, **values)
    folder = folder_of(loaded, options)
    asked = request.fit(asked, submission.runs_left(loaded, folder), notes)
    asked = request.with_tracking(asked, options, notes)
    text = submission.script_for(loaded, asked, options)
    for note in (*notes, *submission.cautions(loaded, folder), *dropped(os.environ, text)):
        click.echo(f"warning: {note}", err=True)
    if dry_run:
        click.echo(text, nl=False)
        return

    record = submission.submit_sweep(loaded, text, options)
    if record is None:
        write_report(folder)
        click.echo(f"Every run is done, so no job is needed. See {folder.report_file}", err=True)
        return
    files = JobFiles(folder.slurm)
    click.echo(record.job_id)
    click.echo(
        f"Submitted {loaded.name} as Slurm job {record.job_id} (nodes: {asked.nodes}, CPUs on "
        f"each: {asked.cpus_per_node}). You can log out, or type:\n"
        f"  airsweep status {shlex.quote(str(options.out / loaded.name))}\n"
        f"  tail -F {shlex.quote(str(files.log))}\n"
        f"  airsweep cancel {shlex.quote(str(options.out / loaded.name))}",
        err=True,
    )
    if wait:
        raise SystemExit(_wait(files, record))


submit.params += [option for option in run.params if option.name in _AS_IN_RUN]


def _wait(files: "JobFiles", record: "JobRecord") -> int:
    from pipeline.slurm.control import follow

    try:
        job = follow(files, record.log_start)
    except KeyboardInterrupt:
        click.echo("\nNo longer waiting. The job goes on; `airsweep cancel` stops it.", err=True)
        return 1
    if job is None:
        click.echo(
            f"error: {files.record_file} has gone, so the job cannot be followed: look for it "
            "with squeue",
            err=True,
        )
        return 1
    if job.record.exit_status is None:  # otherwise the log has just said it
        click.echo(job.summary, err=True)
    return job.record.exit_status or int(job.state != "finished")
