"""The kinds of part, and the built-in names. Listing them imports nothing."""

from collections.abc import Mapping
from typing import NamedTuple


class Kind(NamedTuple):
    """A stage of the round that users can replace. It has a parameter, and `<key>_options`."""

    built_in: Mapping[str, str]
    arguments: tuple[str, ...]  # what the code is handed, before its options
    form: str  # shown to a user whose code does not fit
    # It is called in every round, and not built once from `arguments`. So it is a function, or a
    # class that takes only options and whose instance is called.
    repeated: bool = False
    may_take_nothing: bool = False
    base: str | None = None  # the class that it extends, whose abstract methods it must define
    # Handed only to code that names them, with no default, after `arguments`. So old code goes on
    # working when one is added, and what nobody asks for is not computed.
    extras: tuple[str, ...] = ()
    reader: str | None = None  # the built-in code behind a value that names a file of arrays


def _function(built_in: Mapping[str, str], arguments: str, *extras: str) -> Kind:
    extras = (*extras, "config")
    form = (
        f"def mine({arguments}, *, option=1), or a class with __init__(self, *, option=1) and "
        f"__call__(self, {arguments}). Before the * it may also ask for {', '.join(extras)}"
    )
    return Kind(built_in, tuple(arguments.split(", ")), form, repeated=True, extras=extras)


SCHEMES = {
    "genie": "sim.schemes.genie:Genie",
    "blue": "sim.schemes.blue:Blue",
    "sum-same": "sim.schemes.sparse_sum:SumSame",
    "sum-diff": "sim.schemes.sparse_sum:SumDiff",
    "blue-adaptive": "sim.schemes.blue_adaptive:BlueAdaptive",
    "sparse-genie": "sim.schemes.genie:SparseGenie",
    "sum-dense": "sim.schemes.sum_dense:SumDense",
    "fsk-mv": "sim.schemes.fsk_mv:FskMajorityVote",
    "channel-inversion": "sim.schemes.channel_inversion:ChannelInversion",
    "uniform-forcing": "sim.schemes.uniform_forcing:UniformForcing",
    "digital": "sim.schemes.digital:Digital",
}
RECOVERIES = {
    "mp-iht": "sim.radio.recovery.pursuit:mp_iht",
    "omp": "sim.radio.recovery.pursuit:omp",
    "amp": "sim.radio.recovery.message_passing:amp",
}
MODELS = {
    "cnn": "sim.learning.models:Cnn",
    **{name: f"sim.learning.networks:{name}" for name in ("mlp", "lenet", "resnet")},
}
DATASETS = {
    name: f"sim.data.official:{name.replace('-', '_')}"
    for name in ("mnist", "mnist-mini", "fashion-mnist", "cifar10", "cifar100", "emnist")
}
PARTITIONS = {
    name: f"sim.federation.partition:{name.replace('-', '_')}"
    for name in ("by-class", "iid", "dirichlet", "shards", "natural")
}
OPTIMISERS = {
    "sgd": "sim.federation.optimisers:sgd",
    "momentum": "sim.federation.optimisers:Momentum",
    "adam": "sim.federation.optimisers:Adam",
}
PLACEMENTS = {"levels": "sim.radio.placement:levels", "cell": "sim.radio.placement:cell"}
CHANNELS = {
    "rayleigh": "sim.radio.channels.fading:Rayleigh",
    "correlated": "sim.radio.channels.fading:Correlated",
    "rician": "sim.radio.channels.fading:Rician",
}
SELECTIONS = {
    "random": "sim.federation.selection:at_random",
    "round-robin": "sim.federation.selection:round_robin",
    "best-channel": "sim.federation.selection:best_channel",
}
COMBINERS = {name: f"sim.radio.combiners:{name}" for name in ("blue", "lmmse", "mr")}
AGGREGATIONS = {
    "mean": "sim.federation.merging:weighted_sum",
    "clip": "sim.federation.merging:clipped_mean",
    "trimmed-mean": "sim.federation.merging:trimmed_mean",
    "geometric-median": "sim.federation.merging:geometric_median",
}
KINDS = {
    "scheme": Kind(
        SCHEMES,
        ("system",),
        "class Mine(Scheme) with aggregate(self, updates, uplink), and an "
        "__init__(self, system, *, option=1), if any, that calls super().__init__(system)",
        base="sim.schemes.base:Scheme",
    ),
    "model": Kind(
        MODELS,
        ("input_shape", "classes"),
        "def mine(input_shape, classes, *, option=1) that returns a torch.nn.Module, or a "
        "Module class that takes those arguments or none",
        may_take_nothing=True,
    ),
    "recovery": _function(RECOVERIES, "matrix, symbols, sparsity", "noise_variance"),
    "placement": _function(PLACEMENTS, "clients, rng"),
    "channel": Kind(
        CHANNELS,
        ("site",),
        "class Mine(Channel) with covariance(self, client), perhaps draw(self, rng), and an "
        "__init__(self, site, *, option=1), if any, that calls super().__init__(site)",
        base="sim.radio.channels.base:Channel",
        reader="sim.radio.channels.recorded:Recorded",
    ),
    "selection": _function(
        SELECTIONS, "clients, count", "rng", "round_number", "fading", "channels"
    ),
    "combiner": _function(COMBINERS, "channels", "power", "noise"),
    "aggregation": _function(AGGREGATIONS, "updates, weights"),
    "dataset": Kind(
        DATASETS,
        (),
        "def mine(*, option=1) that returns a pair (x, y), or a dict of arrays as in an .npz file",
        reader="sim.data.reading:Reading",
    ),
    "partition": _function(PARTITIONS, "labels, clients", "rng", "client_ids"),
    "server_optimiser": _function(OPTIMISERS, "update", "weights", "round_number"),
}
TABLE_FILES = (".csv", ".tsv", ".txt")
FOLDER = "/"
ARRAY_FILES = (".npz", ".npy", ".mat")
# The parameters that may name a file of data, with its endings.
DATA_FILES = {
    "dataset": (".npz", ".mat", *TABLE_FILES, FOLDER),
    "channel": ARRAY_FILES,
    "updates": ARRAY_FILES,
}
