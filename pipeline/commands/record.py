"""`airsweep record`."""

from pathlib import Path

import click

from pipeline.commands.options import data_dir_option, engine_option, settings_option


@click.command()
@click.argument("sweep")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@data_dir_option
@settings_option
@engine_option
def record(
    sweep: str, file: Path, data_dir: Path | None, settings: tuple[str, ...], engine: str
) -> None:
    """Train once, and save the clients' updates to a file.

    SWEEP must have just one run: narrow it with --set. FILE is a new .npz file. A sweep with
    updates = "FILE" then sends those updates over the radio, without training.
    """
    from pipeline.running.recording import record_updates
    from pipeline.sweeps import load_sweep

    rounds, clients, size = record_updates(load_sweep(sweep, settings), file, data_dir, engine)
    click.echo(f"{file}: {rounds:,} rounds of {clients:,} clients, with {size:,} weights each")
