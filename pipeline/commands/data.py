"""`airsweep data`."""

from pathlib import Path

import click

from pipeline.commands.options import data_dir_option


@click.command()
@click.argument("name")
@data_dir_option
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Say how to read the data, as in dataset_options.label=species or task=regression.",
)
def data(name: str, data_dir: Path | None, settings: tuple[str, ...]) -> None:
    """Check a data set, and show how it is read.

    NAME is a value of the parameter `dataset`: a built-in name such as mnist, a file, a folder of
    images or your own code. A built-in data set is downloaded if it is missing.
    """
    from pipeline.console import printable
    from pipeline.sweeps.reader import read_data_name
    from sim.data import data_folder, is_kept_in_data_folder, load_dataset
    from sim.parts.registry import DATASETS

    chosen = read_data_name(name, settings)
    dataset = load_dataset(chosen, data_dir)
    downloaded = is_kept_in_data_folder(chosen)
    lines = (*dataset.account(), f"checksum: {dataset.checksum}")
    shown = chosen.name if chosen.name in DATASETS else name
    click.echo(f"{shown} is ready{f' in {data_folder(data_dir)}' if downloaded else ''}")
    click.echo("\n".join(f"  {printable(line)}" for line in lines))
