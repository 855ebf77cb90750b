"""From a Config to a run that is known to be possible, and its identity. This is done once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sim.data import DataName
from sim.data.checksum import checksum
from sim.data.recordings import Recording
from sim.errors import Conflict, ConflictError, InputError, blaming_keys
from sim.facts import RunFacts
from sim.learning.building import model_of
from sim.learning.engine import choose_engine
from sim.parameters.config import Config
from sim.parameters.resolved import (
    RunConfig,
    WatchedConfig,
    acts_through_another,
    as_given,
    dropped_from,
)
from sim.parts.chosen import Parts
from sim.parts.loading import forget_edited
from sim.parts.references import file_of, flat_option
from sim.parts.registry import KINDS
from sim.planning.checks import conflicts, power_given_twice
from sim.planning.cost import memory_bytes, relative_cost
from sim.planning.effect import unused_keys
from sim.planning.identity import labelled, run_id
from sim.schemes.base import refusals
from sim.schemes.contract import check_class, own_conflicts
from sim.updates.run_batches import batch_sizes_of
from sim.updates.source import source_of

Recordings = tuple[tuple[str, Recording], ...]  # the files that a run reads, by parameter


@dataclass(frozen=True, slots=True)
class Setup(RunFacts):
    """A checked run."""

    run_id: str
    without_effect: frozenset[str]  # those of `unused` from which nothing in use is derived
    # For the estimates: the one that `auto` takes on a CPU, unless `for_engine` has said otherwise.
    engine: str | None
    memory_bytes: int  # of one worker, without the shared data
    recordings: Recordings
    ids_checksum: str | None  # of the data's client ids, if the partition takes them
    optimum_checksum: str | None  # of the data's optimum, if that fits the model
    _cost: list[float] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def round_cost(self) -> float:
        """With a round of the paper's BLUE as 1. It can take seconds to find, so only on demand."""
        if not self._cost:
            self._cost.append(relative_cost(self, self.engine))
        return self._cost[0]

    def checksums(self, of_datasets: Mapping[DataName, str]) -> dict[str, str]:
        """Of all the data behind the run, by the words for each."""
        name = self.dataset
        found = {f"the data set {name}": of_datasets[name]} if name and name in of_datasets else {}
        if self.ids_checksum:
            found[f"the list of clients in {name}"] = self.ids_checksum
        if self.optimum_checksum:
            found[f"the optimum in {name}"] = self.optimum_checksum
        return found | self.recording_checksums()

    def recording_checksums(self) -> dict[str, str]:
        return {f"the file {getattr(self.config, key)}": x.checksum for key, x in self.recordings}

    def parameters(self) -> dict[str, Any]:
        """Flat JSON values without folders, None where the parameter has no effect."""
        values = labelled(self)
        for key in self.kinds_in_use():
            for name, value in self.parts[key].stored_options.items():
                values[f"{key}_options.{name}"] = flat_option(value)
        return values

    @property
    def has_own_code(self) -> bool:
        return any(map(self.parts.is_own, KINDS))

    def own_files(self) -> list[Path]:
        """The user's code and data files, which a worker reads to check the run."""
        files = (file_of(key, value) for key, value in vars(self.config).items())
        return [Path(file).expanduser() for file in files if file]

    def check_unchanged(self) -> None:
        """For a worker, which loads the code and reads the files itself. Raises an InputError."""
        if run_id(self) != self.run_id or source_of(self.config).size_of(self.parts) != self.size:
            raise InputError(
                "your own code has changed since the sweep started: "
                "run the sweep again to start runs of the new code"
            )
        now = replace(self, recordings=_recordings(self), **_checksums_beside_the_examples(self))
        found = now.checksums({})
        for words, stored in self.checksums({}).items():
            if stored != found.get(words):
                raise InputError(
                    f"{words} has changed since the sweep started: put it back, and run the sweep "
                    "again"
                )


def prepare(config: Config, *, reread: bool = True) -> Setup:
    """Check that the run can be made. Raises a ConflictError with everything that stops it.

    Without `reread`, the user's code stays as it was last loaded, whether or not it is edited.
    """
    if reread:
        forget_edited()
    given = Parts(as_given(config))
    with blaming_keys("scheme"):
        scheme = check_class(given["scheme"].part)
    run = _resolved(given)

    found = _conflicts_of_the_parts(run)
    recordings = () if found else _recordings(run)
    # Not by `engine_of`, which deals the data: this run may be impossible.
    usual = choose_engine("auto", model_of(run.parts)) if run.dataset else None
    memory = _memory(run, recordings, usual)
    found += [*refusals(scheme, given), *power_given_twice(given.config)]
    try:
        found += source_of(run.config).conflicts(run)
    except InputError:  # as from a part that fails to load, which has been found above
        if not found:
            raise
    found += [*conflicts(run, memory), *own_conflicts(scheme, run.parts.config)]
    if found:
        raise ConflictError.of(found)

    indirect = acts_through_another(given.config, run.unused)
    without_effect = run.unused - indirect if indirect & run.unused else run.unused
    facts = run.config, run.parts, run.unused, run.size
    checksums = _checksums_beside_the_examples(run)
    return Setup(*facts, run_id(run), without_effect, usual, memory, recordings, **checksums)


def for_engine(setup: Setup, requested: str, device: str) -> Setup:
    """The same run, with the estimates of the engine that will train it."""
    if (requested, device) == ("auto", "cpu"):
        return setup
    engine = engine_of(setup, requested, device)
    return replace(setup, engine=engine, memory_bytes=_memory(setup, setup.recordings, engine))


def engine_of(run: RunFacts, requested: str, device: str) -> str | None:
    """None if nothing is trained."""
    if not run.dataset:
        return None
    return choose_engine(requested, model_of(run.parts), device, batch_sizes_of(run.parts))


def _resolved(given: Parts) -> RunFacts:
    size, unused = source_of(given.config).size_of(given), unused_keys(given)
    config = handed = RunConfig.of(given.config, size, unused)
    if dropped_from(config) and any(given.is_own(key) for key in KINDS if key not in unused):
        handed = WatchedConfig.of(given.config, size, unused)
    return RunFacts(config, given.narrowed_to(handed, unused), unused, size)


def _conflicts_of_the_parts(run: RunFacts) -> list[Conflict]:
    """Those that they declare, and mistakes in their code, their options and their files."""
    found: list[Conflict] = []
    for key in run.kinds_in_use():
        try:
            found += run.parts.traits(key).conflicts(run)
            _ = run.parts[key].options
        except InputError as error:
            found += (Conflict(run.keys_of(key), text) for text in error.problems)
    return found


def _memory(run: RunFacts, recordings: Recordings, engine: str | None) -> int:
    return memory_bytes(run, engine) + sum(each.nbytes for _, each in recordings)


def _recordings(run: RunFacts) -> Recordings:
    found = {"updates": source_of(run.config).recording(run.config)}
    for key in run.kinds_in_use():
        if describe := run.parts.traits(key).recording:
            found[key] = replace(describe(run), power=None)  # too large to keep for each run
    return tuple((key, recording) for key, recording in found.items() if recording)


def _checksums_beside_the_examples(run: RunFacts) -> dict[str, Any]:
    takes_ids = "client_ids" in run.parts["partition"].part.asks
    return {
        "ids_checksum": run.data.ids_checksum if takes_ids else None,
        "optimum_checksum": checksum(np.asarray(run.data.optimum)) if run.has_optimum else None,
    }
