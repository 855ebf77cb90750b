"""`airsweep report`."""

from pathlib import Path

import click

from pipeline.commands.options import folder_argument


@click.command()
@folder_argument
def report(folder: Path) -> None:
    """Rebuild tables, figures and report.html from whatever has run."""
    from pipeline.report.build import write_report
    from pipeline.report.terminal import print_results
    from pipeline.store.sweep import SweepFolder

    sweep = SweepFolder.existing(folder)
    write_report(sweep, force=True)
    print_results(sweep)
