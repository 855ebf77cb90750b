"""`airsweep status`."""

import json
from pathlib import Path

import click

from pipeline.commands.options import folder_argument


@click.command()
@folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with every run.")
def status(folder: Path, as_json: bool) -> None:
    """Show a sweep's progress, and why any runs failed.

    FOLDER is a sweep's results folder, such as results/paper.
    """
    from pipeline.commands.status_listing import status_lines, sweep_status
    from pipeline.store.sweep import SweepFolder

    found = sweep_status(SweepFolder.existing(folder))
    click.echo(json.dumps(found) if as_json else "\n".join(status_lines(found)))
