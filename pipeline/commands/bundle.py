"""`airsweep bundle`."""

from pathlib import Path

import click

from pipeline.console import printable


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@click.option(
    "--not-secret",
    multiple=True,
    metavar="FILE:LINE",
    help="Allow a line that looks like a token or a password, but is not one.",
)
def bundle(folder: Path, file: Path, not_secret: tuple[str, ...]) -> None:
    """Pack a study into one zip file that someone else can run.

    FOLDER is a sweep's results folder. FILE gets the sweep, your code, the small files that the
    sweep names, the versions, and the tables and figures. What is left out is listed.
    """
    from pipeline.handover.bundle import write_bundle
    from pipeline.store.sweep import SweepFolder

    for note in write_bundle(SweepFolder.existing(folder), file, not_secret):
        click.echo(printable(note))
    click.echo(f"Wrote {file} ({file.stat().st_size / 1e6:.1f} MB)")
