"""Telling apart joined sweeps in which one name, such as data.npz, stands for different things."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipeline.store.sweep import Run
from sim.parts.references import is_data_file

Input = tuple[str, int]  # its words, and a hash of the parameters that decide what is read


class Variants:
    """Sweeps that agree on all their inputs share a number, and only they are averaged together."""

    def __init__(self, sweeps: Mapping[str, Sequence[Run]]) -> None:
        """`sweeps` are by name, and their runs all have the same parameters."""
        held = {name: _contents(runs) for name, runs in sweeps.items()}
        disputed: set[Input] = set()
        self._numbers: dict[str, int] = {}
        for name, ours in held.items():
            taken = set()
            for other, number in self._numbers.items():
                theirs = held[other]
                if differing := {x for x in ours.keys() & theirs if ours[x].isdisjoint(theirs[x])}:
                    disputed |= differing
                    taken.add(number)
            self._numbers[name] = min({*range(1, len(held) + 1)} - taken)
        self._words = sorted({words for words, _ in disputed})
        # By setting, since a run that has not started has no checksums.
        self._settings = {
            _setting(run)
            for runs in (sweeps.values() if disputed else ())
            for run in runs
            if any(each in disputed for each, _ in _inputs(run))
        }
        self._concerned = [x for x, runs in sweeps.items() if any(self.of(x, r) for r in runs)]

    def of(self, sweep: str, run: Run) -> int | None:
        """None for a run that reads nothing in which the sweeps differ."""
        return self._numbers[sweep] if self._settings and _setting(run) in self._settings else None

    def notes(self) -> list[str]:
        which = ", ".join(f"{name} is variant {self._numbers[name]}" for name in self._concerned)
        return [
            f"The sweeps differ in {words}, so their runs are kept apart: {which}."
            for words in self._words
        ]


def _contents(runs: Sequence[Run]) -> dict[Input, set[str]]:
    found = defaultdict(set)
    for run in runs:
        for name, checksum in _inputs(run):
            found[name].add(checksum)
    return dict(found)


def _inputs(run: Run) -> Iterator[tuple[Input, str]]:
    """What the run's parameters do not pin down, each with its checksum."""
    values, checksums = run.parameters, (run.state.data_checksum or "").split()

    def read_as(*keys: str) -> int:
        return _hash({key: value for key, value in values.items() if key.startswith(keys)})

    if checksums and values.get("dataset"):
        yield (f"the examples of {values['dataset']}", read_as("dataset")), checksums.pop(0)
    if checksums:
        named = (key for key, x in values.items() if isinstance(x, str) and is_data_file(key, x))
        keys = [key for key in named if key != "dataset"]
        files = [values[key] for key in keys]
        if len(checksums) > len(keys):
            keys.append("dataset")
            files.append(f"the list of clients in {values.get('dataset')}")
        yield (f"the content of {' or '.join(files)}", read_as(*keys)), " ".join(checksums)
    for name, checksum in (run.state.opened or {}).items():
        key, _, file = name.rpartition(":")
        yield (f"{file}, which your code reads", hash(values.get(key))), checksum
    # An id has a hash of the user's code, and parameters have only its name.
    yield ("your code, under the same names", _hash(values | {"rounds": None})), run.run_id


def _setting(run: Run) -> int:
    return _hash(run.parameters | {"rounds": None, "seed": None})


def _hash(values: dict[str, Any]) -> int:
    return hash(repr(values))
