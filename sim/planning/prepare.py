"""From a Config to a run that is known to be possible, and its identity."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sim.data import DataName
from sim.data.recordings import Recording
from sim.errors import Conflict, ConflictError, InputError
from sim.learning.engine import choose_engine
from sim.parameters.config import Config
from sim.parts.loading import forget_edited
from sim.parts.references import file_of, flat_option, is_code, is_data_file
from sim.parts.registry import KINDS
from sim.planning.checks import conflicts, power_given_twice
from sim.planning.cost import memory_bytes, relative_cost
from sim.planning.effect import effective_config, unused_keys
from sim.planning.identity import labelled, run_id
from sim.planning.resolve import (
    build,
    data_info,
    data_name,
    model_of,
    options_of,
    part_of,
    recorded_updates,
    scheme_class,
    stage,
    update_size,
)
from sim.radio.channels.base import Site
from sim.radio.placement import drop
from sim.schemes.base import refusals
from sim.schemes.contract import own_conflicts

Recordings = tuple[tuple[str, Recording], ...]  # the files that a run reads, by parameter


@dataclass(frozen=True, slots=True)
class Setup:
    """A checked run."""

    config: Config  # derived defaults filled in, and unused parameters back at their defaults
    run_id: str
    unused: frozenset[str]
    # Estimates, for the engine that `auto` takes on a CPU unless `for_engine` has said otherwise.
    memory_bytes: int  # of one worker, without the shared data
    round_cost: float  # with a round of the paper's BLUE as 1
    recordings: Recordings = ()
    size: int = 0  # d
    ids_checksum: str | None = None  # of the data's client ids, if the partition takes them

    @property
    def dataset(self) -> DataName | None:
        return None if "dataset" in self.unused else data_name(self.config)

    def checksums(self, of_datasets: Mapping[DataName, str]) -> dict[str, str]:
        """Of all the data behind the run, by the words for each."""
        name = self.dataset
        found = {f"the data set {name}": of_datasets[name]} if name and name in of_datasets else {}
        if self.ids_checksum:
            found[f"the list of clients in {name}"] = self.ids_checksum
        for key, recording in self.recordings:
            found[f"the file {getattr(self.config, key)}"] = recording.checksum
        return found

    def parameters(self) -> dict[str, Any]:
        """Flat JSON values without folders, None where the parameter has no effect."""
        values = labelled(self.config, self.unused)
        for key in KINDS:
            options = {} if key in self.unused else options_of(self.config, key)
            for name, value in options.items():
                values[f"{key}_options.{name}"] = flat_option(value)
        return values

    @property
    def has_own_code(self) -> bool:
        return any(is_code(getattr(self.config, key)) for key in KINDS)

    def own_files(self) -> list[Path]:
        """The user's code and data files, which a worker reads to check the run."""
        files = (file_of(key, value) for key, value in vars(self.config).items())
        return [Path(file).expanduser() for file in files if file]


def prepare(config: Config, *, reread: bool = True) -> Setup:
    """Check that the run can be made. Raises a ConflictError with everything that stops it.

    Without `reread`, the user's code stays as it was last loaded, whether or not it is edited.
    """
    if reread:
        forget_edited()
    scheme = _blame(("scheme",), scheme_class, config)
    size_keys = ("model", "dataset") if config.updates == "trained" else ("updates",)
    if config.updates == "trained":
        _blame(("dataset", *_option_keys(config, "dataset")), data_info, config)
    size = _blame(size_keys, update_size, config)
    unused = unused_keys(config, scheme)
    effective = effective_config(config, unused, size)
    options, found = _checked_options(effective)
    recordings = _recordings(effective, found)
    memory, cost = _estimates(effective, unused, recordings, "auto", "cpu")
    found += [
        *refusals(scheme, config),
        *power_given_twice(config),
        *conflicts(effective, unused, size, memory),
        *own_conflicts(scheme, effective),
    ]
    if found:
        raise ConflictError.of(found)
    by_ids = "client_ids" in part_of(effective, "partition").asks
    ids = data_info(effective).ids_checksum if by_ids else None
    identity = run_id(effective, unused, options)
    return Setup(effective, identity, unused, memory, cost, recordings, size, ids)


def for_engine(setup: Setup, requested: str, device: str) -> Setup:
    """The same run, with the estimates of the engine that will train it."""
    if engine_of(setup.config, requested, device) == engine_of(setup.config, "auto", "cpu"):
        return setup
    memory, cost = _estimates(setup.config, setup.unused, setup.recordings, requested, device)
    return replace(setup, memory_bytes=memory, round_cost=cost)


def engine_of(config: Config, requested: str, device: str) -> str | None:
    """None if nothing is trained."""
    return (
        choose_engine(requested, model_of(config), device) if config.updates == "trained" else None
    )


def _estimates(
    config: Config, unused: frozenset[str], recordings: Recordings, requested: str, device: str
) -> tuple[int, float]:
    run = config, unused, update_size(config), engine_of(config, requested, device)
    return memory_bytes(*run) + sum(each.nbytes for _, each in recordings), relative_cost(*run)


def _recordings(config: Config, found: list[Conflict]) -> Recordings:
    """Also makes the built-in placement and channel, which refuse what they cannot do."""
    recordings = (
        [("updates", recorded_updates(config))] if file_of("updates", config.updates) else []
    )
    sound = {"placement", "channel"}.isdisjoint(key for conflict in found for key in conflict.keys)
    if sound and config.placement != "levels" and not is_code(config.placement):
        with _collecting(("scheme", "placement", *_option_keys(config, "placement")), found):
            drop(config, stage(config, "placement"))
    if sound and config.channel != "rayleigh" and not is_code(config.channel):
        keys = ("scheme", "channel", "antennas", "clients", *_option_keys(config, "channel"))
        with _collecting(keys, found):
            anywhere = Site(config, np.ones(config.clients), np.zeros(config.clients))
            channel = build(config, "channel", anywhere)
            if is_data_file("channel", config.channel):
                recordings.append(("channel", replace(channel.recording, power=None)))
    return tuple(recordings)


def _option_keys(config: Config, key: str) -> list[str]:
    return [f"{key}_options.{name}" for name in getattr(config, f"{key}_options")]


@contextlib.contextmanager
def _collecting(keys: tuple[str, ...], found: list[Conflict]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        found += (Conflict(keys, text) for text in error.problems)


def _blame(keys: tuple[str, ...], function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except InputError as error:
        raise ConflictError.of(Conflict(keys, text) for text in error.problems) from error


def _checked_options(config: Config) -> tuple[dict[str, dict[str, Any]], list[Conflict]]:
    """The options of each part, and what is wrong with them."""
    options = {}
    found: list[Conflict] = []
    for key in KINDS:
        with _collecting((key,), found):
            options[key] = options_of(config, key)
    return options, found
