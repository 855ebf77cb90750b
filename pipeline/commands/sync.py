"""`airsweep sync`."""

from pathlib import Path

import click

from pipeline.commands.options import tracking_uri_option


@click.command()
@click.argument("root", type=click.Path(path_type=Path), default="results")
@tracking_uri_option
def sync(root: Path, tracking_uri: str | None) -> None:
    """Copy new results to MLflow once, and exit.

    ROOT is the folder that holds the sweeps (default: results), or one sweep's folder.
    """
    from pipeline.tracking.library import load_mlflow

    load_mlflow()
    from pipeline.tracking import roots

    roots.sync(root, tracking_uri)
