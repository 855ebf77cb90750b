"""Rules that tie several parameters together."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any, cast

import numpy as np

from sim.data.dataset import DataInfo
from sim.data.splitting import held_counts
from sim.errors import Conflict
from sim.federation.partition import all_shares_empty
from sim.parameters.config import Config
from sim.parts.references import label_of
from sim.planning.cost import dense_matrix_bytes
from sim.planning.resolve import data_info, model_of, part_of, recorded_updates
from sim.radio.recovery.matrices import DENSE_LIMIT
from sim.radio.theory import snr_db_of

_GIB = 2**30
MEMORY_LIMIT = 64 * _GIB  # for one run
_GIVE_D = ("model", "dataset", "updates", "update_size")
_SIZES = (
    "clients",
    "antennas",
    "pilot_length",
    "measurements",
    "sparsity",
    "local_steps",
    "local_epochs",
    "batch_size",
    "rounds",
)


def conflicts(
    config: Config, unused: frozenset[str], model_size: int, memory: int
) -> Iterator[Conflict]:
    """What makes a run impossible under any scheme. Unused parameters are at their defaults."""
    yield from _learning(config) if config.updates == "trained" else _replay(config)
    if config.attack != "none" and config.attackers > config.clients:
        yield Conflict(
            ("attack", "attackers", "clients"),
            f"attackers = {config.attackers}: must be at most clients = {config.clients}",
        )
    yield from _channel(config, unused)
    yield from _size(config, unused, model_size, memory)


def power_given_twice(config: Config) -> Iterator[Conflict]:
    """Of a Config as it was given. In a checked one, snr_db is what follows from the other."""
    if "snr_db" in config.model_fields_set and config.snr_db != (derived := snr_db_of(config)):
        yield Conflict(
            ("snr_db", "transmit_power_dbm"),
            f"snr_db = {config.snr_db:g} and transmit_power_dbm = {config.transmit_power_dbm:g}, "
            f"which is an SNR of {derived:.1f} dB, both give the power: keep one",
        )


def _learning(config: Config) -> Iterator[Conflict]:
    data, model = data_info(config), model_of(config)
    held = held_counts(data.class_counts, config.validation_fraction)
    kept = tuple(np.subtract(data.class_counts, held).tolist())
    if config.validation_fraction and not any(held):
        yield Conflict(
            ("validation_fraction", "dataset"),
            f"validation_fraction = {config.validation_fraction:g}: holds out none of the "
            f"{sum(kept):,} training examples",
        )
    if all_shares_empty(config, kept):
        yield Conflict(
            ("clients", "dataset", "partition", "shards_per_client", "validation_fraction"),
            f"clients = {config.clients}: equal shares under partition = {config.partition!r} are "
            f"empty, with {sum(kept):,} training examples and {min(kept):,} in the rarest class",
        )
    yield from _client_ids(config, data)
    if model.traits.needs_pairs and config.batch_size == 1:
        yield Conflict(
            ("batch_size", "model", "dataset"),
            "batch_size = 1: the model cannot train on a single example, as happens with BatchNorm",
        )
    if model.traits.tokens and config.normalise != "unit":
        yield Conflict(
            ("normalise", "model"),
            f"normalise = {config.normalise!r}: the model looks its inputs up as tokens",
        )
    if problem := _token_problem(cast(Hashable, model), data):
        yield Conflict(("model", "dataset"), problem)


@functools.lru_cache(maxsize=256)
def _token_problem(model: Any, data: DataInfo) -> str | None:
    if not model.traits.tokens or data.extremes is None:
        return None
    from sim.learning.module_checks import token_problem

    return token_problem(model, data.extremes, data.whole)


def _client_ids(config: Config, data: DataInfo) -> Iterator[Conflict]:
    partition = part_of(config, "partition")
    if "client_ids" in partition.asks and not data.clients:
        yield Conflict(
            ("partition", "dataset"),
            f"partition = {partition.label!r} needs a client id for each training example, and "
            f"{label_of('dataset', config.dataset)} has none: call their column or array client, "
            "or name it with dataset_options.client",
        )
    elif config.partition == "natural" and config.clients != data.clients:
        yield Conflict(
            ("partition", "dataset", "clients"),
            f"clients = {config.clients}: the data names {data.clients:,} clients, so partition = "
            f"'natural' needs clients = {data.clients}",
        )


def _replay(config: Config) -> Iterator[Conflict]:
    if config.updates != "gaussian" and config.clients > (
        held := recorded_updates(config).shape[1]
    ):
        yield Conflict(
            ("updates", "clients"),
            f"clients = {config.clients}: {config.updates} has the updates of only {held}",
        )


def _channel(config: Config, unused: frozenset[str]) -> Iterator[Conflict]:
    if "pilot_length" not in unused and config.pilot_length >= config.coherence_length:
        yield Conflict(
            ("scheme", "pilot_length", "coherence_length"),
            f"pilot_length = {config.pilot_length}: must be below coherence_length = "
            f"{config.coherence_length}, to leave room for data",
        )
    if config.fading_min_db > config.fading_max_db:
        yield Conflict(
            ("scheme", "fading_min_db", "fading_max_db"),
            f"fading_min_db = {config.fading_min_db:g}: must be at most fading_max_db = "
            f"{config.fading_max_db:g}",
        )
    if config.fading_db and config.clients % len(config.fading_db):
        yield Conflict(
            ("scheme", "fading_db", "clients"),
            f"fading_db has {len(config.fading_db)} values: give one for each of the "
            f"{config.clients} clients, or a number of levels that divides {config.clients}",
        )


def _size(
    config: Config, unused: frozenset[str], model_size: int, memory: int
) -> Iterator[Conflict]:
    length = (model_size + 1) // 2
    matrix = dense_matrix_bytes(config, model_size)
    if (config.sparsity or 0) > length:
        yield Conflict(
            ("scheme", "sparsity", *_GIVE_D),
            f"sparsity = {config.sparsity}: must be at most d/2 = {length}, the number of complex "
            "entries in an update",
        )
    elif "matrices" not in unused and config.matrices != "fourier" and matrix > DENSE_LIMIT:
        yield Conflict(
            ("scheme", "matrices", "measurements", "sparsity", *_GIVE_D),
            f"matrices = {config.matrices!r} with measurements = {config.measurements}: a dense "
            f"{config.measurements} × {length} matrix takes {matrix / _GIB:.1f} GiB of memory, and "
            f'the limit is {DENSE_LIMIT // _GIB} GiB; matrices = "fourier" stores none',
        )
    elif memory > MEMORY_LIMIT:
        sizes = {key: getattr(config, key) for key in _SIZES if key not in unused}
        named = ", ".join(f"{key} = {size}" for key, size in sizes.items() if size)
        yield Conflict(
            (
                "scheme",
                "matrices",
                "channel",
                "participation",
                "coherence_length",
                *_GIVE_D,
                *_SIZES,
            ),
            f"a run with {named} and {model_size} weights needs about {memory / _GIB:,.0f} GiB of "
            f"memory, and the limit is {MEMORY_LIMIT // _GIB} GiB",
        )
