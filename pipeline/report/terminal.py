"""The short table that ends `run` and `report`."""

import shlex

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from pipeline.console import printable
from pipeline.report.manifest import Manifest
from pipeline.report.views import View
from pipeline.report.wording import Wording
from pipeline.store.metrics import read_parquet
from pipeline.store.sweep import SweepFolder

_MAX_ROWS = 24
_LOG_WIDTH = 200
_FIRST_FIGURES = ("accuracy", "optimality-gap", "loss", "symbol-nmse-*")


def print_results(folder: SweepFolder) -> None:
    results = folder.tables / "results.parquet"
    view = View.of(read_parquet(results.read_bytes()), Wording(), short=True)
    table = Table(
        *(Column(Text(name), overflow="fold") for name in view.header),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for row in view.rows(_MAX_ROWS):
        table.add_row(*map(Text, row))
    lines = []
    if len(view.table) > _MAX_ROWS:
        lines.append(f"{len(view.table) - _MAX_ROWS:,} more rows: {results.with_suffix('.csv')}")
    if any(seeds > 1 for seeds in view.table["seeds"].to_pylist()):
        lines.append("± is the half-width of the 95% interval over seeds.")
    lines += [f"Note: {note}" for note in Manifest.read(folder).notes]
    figures = (sorted(folder.figures.glob(f"{name}.png")) for name in _FIRST_FIGURES)
    lines += ["", *(f"Figure: {figure}" for figure in next(filter(None, figures), []))]
    if folder.report_file.exists():
        lines.append(f"Report: {folder.report_file}")
    else:
        lines.append(f"`airsweep report {shlex.quote(str(folder.path))}` draws the figures.")

    console = Console()
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    console.print(table)
    for line in lines:
        console.print(Text(printable(line)), soft_wrap=True)
