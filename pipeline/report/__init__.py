"""Tables, figures and report.html, all rebuilt from the run folders.

    collect -> outcomes -> study -> tables ------------------> page
                                 -> catalogue -> charts -> drawing

The heavy libraries load only when a report is written.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline.store.sweep import SweepFolder

__all__ = ["print_results", "write_report"]


def write_report(folder: "SweepFolder", *, force: bool = False) -> None:
    """Bring the sweep's tables, figures and page up to date. Safe beside a running driver."""
    from pipeline.report.build import update

    update(folder, force)


def print_results(folder: "SweepFolder") -> None:
    """Print the short table of a written report, and where its figure is."""
    from pipeline.report.terminal import show

    show(folder)
