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
    help="An MLflow server to mirror into.  [default: mlflow.db in the results root]",
)
engine_option = click.option(
    "--engine",
    type=click.Choice(["auto", "fused", "compiled", "channels-last", "torch"]),
    default="auto",
    show_default=True,
    help="What trains the model. auto takes a stored run's own, or the fastest that applies.",
)
revised_option = click.option(
    "--revised",
    type=click.Choice(["keep", "recompute"]),
    help="What to do with stored runs whose results this airsweep would compute differently.",
)
settings_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Replace what the sweep says of KEY. Several values, as in 10,20,30, make an axis.",
)
folder_argument = click.argument("folder", type=click.Path(path_type=Path))


def sweep_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments `sweep`, `out`, `data_dir` and `settings`."""
    command = click.option(
        "--out",
        type=click.Path(path_type=Path, file_okay=False),
        default="results",
        show_default=True,
        help="The results root. The sweep gets a folder in it.",
    )(data_dir_option(settings_option(command)))
    return click.argument("sweep")(command)
