"""Rules that tie several parameters together."""

from collections.abc import Iterator

from sim.data import describe
from sim.errors import Conflict
from sim.federation.partition import smallest_share
from sim.parameters.config import Config
from sim.planning.cost import dense_matrix_bytes
from sim.planning.resolve import recorded_updates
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
    smallest = smallest_share(config, describe(config.dataset).class_counts)
    if config.batch_size > smallest:
        keys = ("batch_size", "clients", "dataset", "partition", "shards_per_client")
        random = config.partition == "dirichlet"
        yield Conflict(
            (*keys, "dirichlet_alpha", "seed") if random else keys,
            f"batch_size = {config.batch_size}: must be at most the {smallest} examples of the "
            f"smallest client (clients = {config.clients}, partition = {config.partition!r}"
            + (f", seed = {config.seed})" if random else ")"),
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
        named = ", ".join(f"{key} = {getattr(config, key)}" for key in _SIZES if key not in unused)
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
