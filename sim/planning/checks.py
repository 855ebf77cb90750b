"""Rules that tie several parameters together."""

import warnings
from collections.abc import Iterator

from sim.errors import Conflict, InputWarning
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parameters.resolved import snr_db_of
from sim.parts.registry import KINDS
from sim.radio.recovery.draws import dense_bytes, matrices_of
from sim.radio.recovery.matrices import DENSE_LIMIT
from sim.updates.training_notes import training_notes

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
    "max_delay",
)


def conflicts(run: RunFacts, memory: int) -> Iterator[Conflict]:
    """What makes a run impossible with any parts. Unused parameters are at their defaults."""
    config = run.config
    if config.attack != "none" and config.attackers > config.clients:
        yield Conflict(
            ("attack", "attackers", "clients"),
            f"attackers = {config.attackers}: must be at most clients = {config.clients}",
        )
    if "pilot_length" not in run.unused and config.pilot_length >= config.coherence_length:
        yield Conflict(
            ("scheme", "pilot_length", "coherence_length"),
            f"pilot_length = {config.pilot_length}: must be below coherence_length = "
            f"{config.coherence_length}, to leave room for data",
        )
    yield from _size(run, memory)


def power_given_twice(config: Config) -> Iterator[Conflict]:
    """Of a Config as it was given."""
    if "snr_db" in config.model_fields_set and config.snr_db != (derived := snr_db_of(config)):
        yield Conflict(
            ("snr_db", "transmit_power_dbm"),
            f"snr_db = {config.snr_db:g} and transmit_power_dbm = {config.transmit_power_dbm:g}, "
            f"which is an SNR of {derived:.1f} dB, both give the power: keep one",
        )


def idle_values(run: RunFacts) -> Iterator[str]:
    """Notes on values that are in the run's id, as they were in each release, but do nothing."""
    config = run.config
    everyone = config.clients_per_round == config.clients
    if config.participation < 1 and everyone and not run.is_in_own_code("participation"):
        yield (
            f"participation = {config.participation:g} has no effect with clients = "
            f"{config.clients}: it rounds to all of them"
        )
    if config.local_steps == 1 and "local_steps" not in run.unused:
        yield from idle_in_a_single_step(run)
    for key in run.kinds_in_use():
        yield from run.parts.traits(key).notes(run)
    yield from training_notes(run)


def warn_about_training(run: RunFacts) -> None:
    """For `simulate`, whose caller sees no plan."""
    kinds = (key for key in run.kinds_in_use() if KINDS[key].needs == "training")
    declared = (note for key in kinds for note in run.parts.traits(key).notes(run))
    for note in (*declared, *training_notes(run)):
        warnings.warn(note, InputWarning, stacklevel=3)


def idle_in_a_single_step(run: RunFacts) -> Iterator[str]:
    if run.config.local_momentum and not run.is_in_own_code("local_momentum"):
        yield "local_momentum has no effect on a single local step: it starts anew in each round"
    if run.config.proximal_mu and not run.is_in_own_code("proximal_mu"):
        yield "proximal_mu has no effect on a single local step, which starts at the global model"


def _size(run: RunFacts, memory: int) -> Iterator[Conflict]:
    config, unused, length, matrix = run.config, run.unused, run.length, dense_bytes(run)
    if (config.sparsity or 0) > length:
        yield Conflict(
            ("scheme", "sparsity", *_GIVE_D),
            f"sparsity = {config.sparsity}: must be at most d/2 = {length}, the number of complex "
            "entries in an update",
        )
    elif "matrices" not in unused and matrices_of(config).is_dense and matrix > DENSE_LIMIT:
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
                "local_algorithm",
                "delay",
                "coherence_length",
                *_GIVE_D,
                *_SIZES,
            ),
            f"a run with {named} and {run.size} weights needs about {memory / _GIB:,.0f} GiB of "
            f"memory, and the limit is {MEMORY_LIMIT // _GIB} GiB. Use fewer clients or antennas, "
            "or a smaller model",
        )
