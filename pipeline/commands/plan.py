"""`airsweep plan`."""

import contextlib
import json
import sys
from pathlib import Path

import click

from pipeline.commands.options import sweep_options


@click.command()
@sweep_options
@click.option("--json", "as_json", is_flag=True, help="Print each run's id and parameters as JSON.")
def plan(
    sweep: str, out: Path, data_dir: Path | None, settings: tuple[str, ...], as_json: bool
) -> None:
    """Check a sweep, list its runs and estimate their cost.

    SWEEP is a sweep file or the name of a ready-made sweep. Nothing is written or downloaded.
    """
    from pipeline.store.origins import CHOICE, changes, describe_changes
    from pipeline.store.sweep import SweepFolder
    from pipeline.store.verdicts import Verdicts
    from pipeline.sweeps import load_sweep
    from sim.data import data_folder, needs_download

    with contextlib.redirect_stdout(sys.stderr):  # a user's code may print as it is imported
        loaded = load_sweep(sweep, settings)
    notes = loaded.notes + [
        f"{name} is not in {data_folder(data_dir)}; `run`, `submit` or `data` will download it"
        for name in dict.fromkeys(run.dataset for run in loaded.runs)
        if name and needs_download(name, data_dir)
    ]
    folder = SweepFolder(out / loaded.name)
    if folder.path.is_dir():
        revised = describe_changes(changes(folder, run) for run in loaded.runs)
        notes += [*revised, f"to run it, {CHOICE}"] if revised else []
    notes += Verdicts(out).warnings(loaded.runs)
    for note in notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        for index, run in enumerate(loaded.runs):
            row = json.dumps({"run_id": run.run_id, **run.parameters()})
            click.echo(f"{',' if index else '['}\n{row}", nl=False)
        click.echo("\n]")
    else:
        from pipeline.commands.plan_listing import preview

        click.echo("\n".join(preview(loaded, folder)))
