"""The built-in names. Code is named by reference, so that listing it imports nothing."""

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
# The parameters that name code, each with a table of options called <key>_options.
BUILT_IN = {"scheme": SCHEMES, "model": MODELS, "recovery": RECOVERIES}
PLUGGABLE = tuple(BUILT_IN)
DATASETS = ("mnist", "mnist-mini", "fashion-mnist", "cifar10")
