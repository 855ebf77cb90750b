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
}
RECOVERIES = {
    "mp-iht": "sim.radio.recovery.pursuit:mp_iht",
    "omp": "sim.radio.recovery.pursuit:omp",
}
MODELS = {"cnn": "sim.learning.models:Cnn"}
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
    "recovery": Kind(
        RECOVERIES,
        ("matrix", "symbols", "sparsity"),
        "def mine(matrix, symbols, sparsity, *, option=1), or a class with "
        "__init__(self, *, option=1) and __call__(self, matrix, symbols, sparsity)",
        repeated=True,
    ),
}
DATASETS = ("mnist", "mnist-mini", "fashion-mnist", "cifar10")
