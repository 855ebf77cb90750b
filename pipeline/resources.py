"""Files that ship with the program."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """`sweeps` or `slurm`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "shipped" / folder
    return installed if installed.is_dir() else package.parent / folder
