"""The releases that this code must keep working with.

To add one, add a line to RELEASES, and write its sweep and its program in `study/`. Leave the
files of earlier releases as they are: they stand for what users have written.
"""

from typing import NamedTuple


class Release(NamedTuple):
    commit: str
    sweep: str  # each case is one run; test_interface.py says what it has left out
    program: str  # prints what it computes through the public names
    notebook: str | None = None  # gives `airsweep.run` a class from a cell
    module: str = "airsweep"  # `python -m MODULE` is its command
    records: bool = True  # it has `airsweep record`, which makes a file for its sweep


# The slowest comes first, so that it does not start last.
RELEASES = {
    "format3": Release("39770f6", "sweep_3.toml", "program_3.py", "notebook_3.py"),
    "format2": Release("74c239c", "sweep_2.toml", "program_2.py"),
    "format1": Release("3b849ba", "sweep_1.toml", "program_1.py", module="pipeline", records=False),
}

# These are planned, which gives their ids, but never run.
DOWNLOADED = {"mnist", "fashion-mnist", "cifar10", "cifar100", "emnist"}

# The sweeps evaluate every second round, so a stored run stops between two evaluations.
STORED_ROUNDS, ALL_ROUNDS = 3, 8
