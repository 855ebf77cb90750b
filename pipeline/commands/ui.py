"""`airsweep ui`."""

from pathlib import Path

import click

from pipeline.commands.options import tracking_uri_option


@click.command()
@click.argument("root", type=click.Path(path_type=Path), default="results")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=5000,
    show_default=True,
    help="The port to serve on. Other users need the token in the printed link.",
)
@tracking_uri_option
def ui(root: Path, port: int, tracking_uri: str | None) -> None:
    """Browse results in MLflow, also while a sweep runs.

    ROOT is the folder that holds the sweeps (default: results), or one sweep's folder. Open the
    link that is printed. Ctrl-C stops the server.
    """
    from pipeline.tracking.library import load_mlflow

    load_mlflow()
    from pipeline.tracking import roots

    roots.show(root, tracking_uri, port)
