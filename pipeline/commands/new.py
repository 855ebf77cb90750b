"""`airsweep new`."""

import shlex
from pathlib import Path

import click


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--from", "ready_made", metavar="NAME", help="Start from a ready-made sweep, such as paper."
)
def new(file: Path, ready_made: str | None) -> None:
    """Write a commented sweep file to start from.

    An existing FILE is never overwritten.
    """
    from pipeline.sweeps.starter import write_starter

    written = write_starter(file, ready_made)
    click.echo(
        f"Wrote {written}. Edit it, then: airsweep plan {shlex.quote(str(written))}", err=True
    )
