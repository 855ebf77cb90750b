"""`airsweep data`."""

from pathlib import Path

import click

from pipeline.commands.options import data_dir_option


@click.command()
@click.argument("name")
@data_dir_option
def data(name: str, data_dir: Path | None) -> None:
    """Download a data set if it is missing, and verify it.

    NAME is mnist, mnist-mini, fashion-mnist, cifar10 or an .npz file. Run this on a login node
    when the compute nodes have no network.
    """
    from sim.data import data_folder, load_dataset
    from sim.data.official import OFFICIAL
    from sim.parameters.config import check_value

    name = check_value("dataset", name)
    dataset = load_dataset(name, data_dir)
    inputs = dataset.train_inputs
    scale = "divided by 255" if inputs.dtype.kind == "u" else "used as they are"
    click.echo(
        f"{name} is ready{f' in {data_folder(data_dir)}' if name in OFFICIAL else ''}\n"
        f"  examples: {len(inputs):,} for training and {len(dataset.test_inputs):,} for testing\n"
        f"  inputs: {' × '.join(map(str, inputs.shape[1:]))}, {scale}\n"
        f"  classes: {dataset.classes}\n"
        f"  checksum: {dataset.checksum}"
    )
