"""Run the benchmarks, and print a Markdown table for each."""

import importlib
import os
import sys
import time
from importlib.metadata import version
from pathlib import Path

import click
from llvmlite.binding import get_host_cpu_name

from benchmarks.measure import Setting
from pipeline.commands.options import data_dir_option
from sim.data import needs_download

NAMES = (
    "training",
    "kernel",
    "networks",
    "normalised",
    "uncompiled",
    "estimates",
    "clients",
    "blue_round",
    "link",
    "channels",
    "radio",
    "recovery",
    "growth",
    "startup",
    "rehearsal",
    "notebook",
    "sweep",
    "many_runs",
)


@click.command(epilog=f"NAMES: {', '.join(NAMES)}. Without any, all are run.")
@click.argument("names", nargs=-1, type=click.Choice(NAMES), metavar="[NAMES]...")
@data_dir_option
@click.option("--quick", is_flag=True, help="Tiny sizes, only to see that the benchmarks work.")
def main(names: tuple[str, ...], data_dir: Path | None, quick: bool) -> None:
    """Measure airsweep's speed and memory. Nothing is downloaded."""
    dataset = "mnist-mini" if needs_download("mnist", data_dir) else "mnist"
    setting = Setting(dataset, data_dir and data_dir.absolute(), quick)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "torch", "ray"))
    click.echo(
        f"Processor: {get_host_cpu_name()}, {os.cpu_count()} CPUs, load {os.getloadavg()[0]:.1f}"
    )
    click.echo(f"Python {sys.version.split()[0]}, {libraries}")
    click.echo(f"Data: {dataset}" + (". Quick sizes: do not quote these." if quick else ""))
    for name in names or NAMES:
        started = time.perf_counter()
        header, *rows = importlib.import_module(f"benchmarks.{name}").run(setting)
        click.echo(f"\n## {name} (took {time.perf_counter() - started:.0f} s)\n")
        for row in (header, ["---"] * len(header), *rows):
            click.echo(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
