"""`airsweep report`."""

import shlex
from pathlib import Path

import click


@click.command()
@click.argument("folders", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--to",
    type=click.Path(path_type=Path, file_okay=False),
    help="Where a report of several sweeps goes.  [default: FIRST+SECOND, beside the first]",
)
def report(folders: tuple[Path, ...], to: Path | None) -> None:
    """Write tables, figures and report.html from the stored runs.

    FOLDERS are sweeps' results folders, such as results/paper. They need not be finished. Several
    folders give one report of all their runs.
    """
    from pipeline.report.build import write_joint_report, write_report
    from pipeline.report.terminal import print_results
    from pipeline.store.sweep import SweepFolder

    sweeps = [SweepFolder.existing(folder) for folder in folders]
    if len(sweeps) == 1 and not to:
        write_report(target := sweeps[0], force=True)
    else:
        paths = [sweep.path.resolve() for sweep in sweeps]
        target = SweepFolder((to or paths[0].with_name("+".join(p.name for p in paths))).absolute())
        write_joint_report(sweeps, target, shlex.join(["airsweep", "report", *map(str, folders)]))
    print_results(target)
