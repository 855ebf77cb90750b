"""How a sweep is run. None of this is part of a run's id."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class RunOptions:
    out: Path = Path("results")
    data_dir: Path | None = None
    workers: int | None = None  # the most cores to use, and so the most runs at once. 0: no Ray
    address: str | None = None  # of an existing Ray cluster
    engine: str = "auto"
    gpus_per_run: float = 0.0
    tracking_uri: str | None = None
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    command: str = ""  # reproduces the sweep
    mlflow: bool = True
    figures: bool = True  # whether a folder that has none yet gets figures and a page
    revised: str | None = None  # "keep" or "recompute" stored runs of another revision
    # Is told the rounds done, all the rounds and a line of text, in place of the user.
    on_progress: Callable[[int, int, str], None] | None = None

    @property
    def device(self) -> str:
        return "cuda" if self.gpus_per_run else "cpu"
