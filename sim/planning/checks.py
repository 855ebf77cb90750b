"""Rules that tie several parameters together."""

from collections.abc import Iterator

from sim.data.dataset import DataInfo
from sim.errors import Conflict
from sim.federation.partition import smallest_share
from sim.parameters.config import Config
from sim.planning.cost import dense_matrix_bytes

_GIB = 2**30
MEMORY_LIMIT = 64 * _GIB  # for one run
DENSE_MATRIX_LIMIT = _GIB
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
    config: Config, unused: frozenset[str], data: DataInfo, model_size: int, memory: int
) -> Iterator[Conflict]:
    """What makes a run impossible under any scheme. Unused parameters are at their defaults."""
    yield from _learning(config, data)
    yield from _channel(config, unused)
    yield from _size(config, unused, model_size, memory)


def _learning(config: Config, data: DataInfo) -> Iterator[Conflict]:
    smallest = smallest_share(config, data.class_counts)
    if config.batch_size > smallest:
        keys = ("batch_size", "clients", "dataset", "partition", "shards_per_client")
        random = config.partition == "dirichlet"
        yield Conflict(
            (*keys, "dirichlet_alpha", "seed") if random else keys,
            f"batch_size = {config.batch_size}: must be at most the {smallest} examples of the "
            f"smallest client (clients = {config.clients}, partition = {config.partition!r}"
            + (f", seed = {config.seed})" if random else ")"),
        )
    if config.attack != "none" and config.attackers > config.clients:
        yield Conflict(
            ("attack", "attackers", "clients"),
            f"attackers = {config.attackers}: must be at most clients = {config.clients}",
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
            ("scheme", "sparsity", "model", "dataset"),
            f"sparsity = {config.sparsity}: must be at most d/2 = {length}, the number of complex "
            "entries in an update",
        )
    elif "matrices" not in unused and config.matrices != "fourier" and matrix > DENSE_MATRIX_LIMIT:
        yield Conflict(
            ("scheme", "matrices", "measurements", "sparsity", "model", "dataset"),
            f"matrices = {config.matrices!r} with measurements = {config.measurements}: a dense "
            f"{config.measurements} × {length} matrix takes {matrix / _GIB:.1f} GiB of memory, and "
            f'the limit is {DENSE_MATRIX_LIMIT // _GIB} GiB; matrices = "fourier" stores none',
        )
    elif memory > MEMORY_LIMIT:
        named = ", ".join(f"{key} = {getattr(config, key)}" for key in _SIZES if key not in unused)
        yield Conflict(
            ("scheme", "model", "matrices", "participation", "coherence_length", *_SIZES),
            f"a run with {named} and {model_size} weights needs about {memory / _GIB:,.0f} GiB of "
            f"memory, and the limit is {MEMORY_LIMIT // _GIB} GiB",
        )
