"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

data_dir_option = click.option(
    "--data-dir",
    type=click.Path(path_type=Path, file_okay=False),
    envvar="AIRSWEEP_DATA_DIR",
    show_envvar=True,
    help="Where data sets are kept.  [default: the user's cache folder]",
)
tracking_uri_option = click.option(
    "--tracking-uri",
    envvar="MLFLOW_TRACKING_URI",
    show_envvar=True,
    help="An MLflow server to copy the results to.  [default: mlflow.db in the results root]",
)
engine_option = click.option(
    "--engine",
    type=click.Choice(["auto", "fused", "compiled", "channels-last", "torch"]),
    default="auto",
    show_default=True,
    help="The code that trains the model. With auto, a stored run keeps its engine, and a new run "
    "gets the fastest that supports its model.",
)
revised_option = click.option(
    "--revised",
    type=click.Choice(["keep", "recompute"]),
    help="After an upgrade has corrected a result: keep the stored runs that it affects, or "
    "compute them again.",
)
settings_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a parameter of the sweep. With several values, as in snr_db=10,20,30, each is "
    "run. May be repeated.",
)
folder_argument = click.argument("folder", type=click.Path(path_type=Path))


def sweep_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments `sweep`, `out`, `data_dir` and `settings`."""
    command = click.option(
        "--out",
        type=click.Path(path_type=Path, file_okay=False),
        default="results",
        show_default=True,
        help="Where results go. Each sweep gets a folder of its name in it.",
    )(data_dir_option(settings_option(command)))
    return click.argument("sweep")(command)
