"""`airsweep run`."""

import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from pipeline.commands.options import (
    engine_option,
    revised_option,
    sweep_options,
    tracking_uri_option,
)
from pipeline.host.limits import check_gpu_share
from pipeline.host.signals import Stopped, catching
from pipeline.host.system import require_unix
from pipeline.running.options import CHECKPOINT_SECONDS, RunOptions
from sim.errors import InputError


def _finite(_context: click.Context, _parameter: click.Parameter, value: float) -> float:
    if not math.isfinite(value):
        raise click.BadParameter("must be a finite number")
    return value


def _gpu_share(_context: click.Context, _parameter: click.Parameter, value: float) -> float:
    try:
        return check_gpu_share(value)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@sweep_options
@click.option(
    "--workers",
    type=click.IntRange(min=0),
    help="The most cores to use, and so the most runs at once. With 0, runs are made one by one "
    "in this process, without Ray, and breakpoints work.  [default: all available cores]",
)
@click.option(
    "--address",
    metavar="HOST:PORT",
    help="Join an existing Ray cluster instead of starting a private one.",
)
@engine_option
@click.option(
    "--gpus-per-run",
    type=float,
    default=0,
    callback=_gpu_share,
    help="Train on GPUs: 1, or a share such as 0.25 to put four runs on each.",
)
@click.option(
    "--checkpoint-seconds",
    type=click.FloatRange(min=0),
    default=CHECKPOINT_SECONDS,
    show_default=True,
    callback=_finite,
    help="How often each run saves its state. A crash costs at most this much work.",
)
@revised_option
@tracking_uri_option
@click.option(
    "--mlflow/--no-mlflow",
    default=True,
    help="Whether to copy the results to MLflow as they come. `airsweep sync` can do it later.",
)
def run(sweep: str, settings: tuple[str, ...], **values: Any) -> None:
    """Run a sweep, then write its tables and figures.

    SWEEP is a sweep file, or the name of a ready-made sweep such as quickstart. Finished runs are
    not repeated. So give the same command again to resume, to retry failed runs, or after adding
    seeds or rounds.
    """
    raise SystemExit(execute(sweep, settings, **values)[1])


def execute(
    sweep: str | dict[str, Any], settings: tuple[str, ...], **values: Any
) -> tuple[Path, int]:
    """The sweep's folder and the exit status. `airsweep.run` comes here too."""
    require_unix("run")
    command = (
        reproducing_command(sweep, settings, values["engine"]) if isinstance(sweep, str) else ""
    )
    options = RunOptions(command=command, **values)
    if options.workers == 0 and options.address:
        raise InputError("--workers 0 runs in this process, without Ray: leave out --address")
    with catching() as stop:
        try:
            with stop.interrupting():
                from pipeline.running.driver import folder_of, run_sweep
                from pipeline.slurm.state import refuse_if_submitted
                from pipeline.sweeps import load_sweep

                loaded = load_sweep(sweep, settings)
                refuse_if_submitted(folder_of(loaded, options))
        except Stopped:
            raise SystemExit("Stopped before anything ran.") from None
        folder = folder_of(loaded, options).path
        for note in (*loaded.notes, *_note_of_another_folder(sweep, folder)):
            click.echo(f"note: {note}", err=True)
        return folder, run_sweep(loaded, options).exit_status


def _note_of_another_folder(sweep: str | dict[str, Any], folder: Path) -> Iterator[str]:
    """For the sweep file of a results folder that has been renamed or moved."""
    from pipeline.store.sweep import SweepFolder

    if not isinstance(sweep, str):
        return
    home = SweepFolder(Path(sweep).resolve().parent)
    is_stored = home.plan_file.exists() and home.sweep_file.name == Path(sweep).name
    if is_stored and home.path != folder.resolve():
        flags = shlex.join(["--out", str(home.path.parent), "--set", f"name={home.path.name}"])
        yield f"the results go to {folder}. To go on in the folder of {sweep}, add {flags}"


def reproducing_command(sweep: str, settings: tuple[str, ...], engine: str) -> str:
    """The part of the command line that decides the results."""
    words = ["airsweep", "run", sweep]
    for setting in settings:
        words += ["--set", setting]
    return shlex.join(words if engine == "auto" else [*words, "--engine", engine])
