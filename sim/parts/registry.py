"""The kinds of part, and the built-in names. Listing them imports nothing."""

from sim.hints import Naming
from sim.parts.kinds import BuiltIn, Kind

_TEXT_FILES = (".csv", ".tsv", ".txt", ".data", ".arff", ".libsvm", ".svm", ".json")
_COMPRESSED = (".gz", ".bz2", ".xz")
FOLDER = "/"
ARRAY_FILES = (".npz", ".npy", ".mat")


def _at(place: str, label: str = "", synonyms: str = "", **options: Naming) -> BuiltIn:
    return BuiltIn(f"sim.{place}", Naming(label, synonyms=synonyms), options)


SCHEMES = {
    "genie": _at("schemes.genie:Genie", "Genie"),
    "blue": _at("schemes.blue:Blue", "BLUE", synonyms="zf zeroforcing"),
    "sum-same": _at("schemes.sparse_sum:SumSame", "SUM-same"),
    "sum-diff": _at("schemes.sparse_sum:SumDiff", "SUM-diff"),
    "blue-adaptive": _at("schemes.blue_adaptive:BlueAdaptive", "BLUE-adaptive"),
    "sparse-genie": _at("schemes.genie:SparseGenie", "Sparse genie"),
    "sum-dense": _at("schemes.sum_dense:SumDense", "SUM-dense"),
    "fsk-mv": _at("schemes.fsk_mv:FskMajorityVote", "FSK-MV"),
    "channel-inversion": _at("schemes.channel_inversion:ChannelInversion", "Channel inversion"),
    "uniform-forcing": _at("schemes.uniform_forcing:UniformForcing", "Uniform forcing"),
    "digital": _at("schemes.digital:Digital", "Digital"),
    "blue-weighted": _at("schemes.blue_weighted:BlueWeighted", "BLUE-weighted"),
}
MODELS = {
    "cnn": _at("learning.models:Cnn"),
    "linear": _at("learning.networks:linear"),
    "mlp": _at("learning.networks:mlp"),
    "lenet": _at("learning.networks:lenet"),
    "resnet": _at("learning.networks:resnet"),
}
RECOVERIES = {
    "mp-iht": _at("radio.recovery.pursuit:mp_iht"),
    "omp": _at("radio.recovery.pursuit:omp"),
    "amp": _at("radio.recovery.message_passing:amp"),
}
PLACEMENTS = {
    "levels": _at("radio.placement:levels"),
    "cell": _at(
        "radio.placement:cell",
        radius_m=Naming("cell radius", "m"),
        min_distance_m=Naming("least distance", "m"),
    ),
    "square-cell": _at(
        "radio.placement:square_cell",
        side_m=Naming("cell side", "m"),
        speed_mps=Naming("speed", "m/s"),
        round_seconds=Naming("time of a round", "s"),
    ),
}
CHANNELS = {
    "rayleigh": _at("radio.channels.fading:Rayleigh"),
    "correlated": _at("radio.channels.fading:Correlated"),
    "rician": _at(
        "radio.channels.fading:Rician", synonyms="rice ricean", k_factor_db=Naming("K-factor")
    ),
    "cell-free": _at("radio.channels.copyable:CellFree", synonyms="distributed"),
    "ris": _at("radio.channels.copyable:Ris", synonyms="irs"),
    "tdl": _at(
        "radio.channels.copyable:Tdl", synonyms="ofdm", delay_spread_ns=Naming("delay spread", "ns")
    ),
}
POWER_CONTROLS = {
    "full": _at("radio.power_control:full"),
    "capped": _at("radio.power_control:capped"),
    "fractional": _at("radio.power_control:fractional"),
    "max-min": _at("radio.power_control:max_min"),
}
PILOTS = {
    "orthogonal": _at("radio.pilots:orthogonal"),
    "reused": _at("radio.pilots:reused", synonyms="shared contaminated"),
}
TRANSMITTERS = {
    "ideal": _at("radio.impairments:ideal"),
    "phase-noise": _at("radio.impairments:phase_noise", variance=Naming("phase variance")),
}
FRONT_ENDS = {
    "ideal": _at("radio.impairments:ideal"),
    "adc": _at("radio.impairments:adc", "ADC", bits=Naming("ADC bits")),
    "jammer": _at("radio.impairments:jammer", power_db=Naming("jammer power")),
}
SELECTIONS = {
    "random": _at("federation.selection:at_random"),
    "round-robin": _at("federation.selection:round_robin"),
    "best-channel": _at("federation.selection:best_channel"),
}
COMBINERS = {
    "blue": _at("radio.combiners:blue", synonyms="zf zeroforcing"),
    "lmmse": _at("radio.combiners:lmmse", synonyms="mmse"),
    "mr": _at("radio.combiners:mr", synonyms="mrc maximumratio"),
}
AGGREGATIONS = {
    "mean": _at("federation.merging:weighted_sum", synonyms="average fedavg"),
    "clip": _at("federation.merging:clipped_mean"),
    "trimmed-mean": _at("federation.merging:trimmed_mean"),
    "geometric-median": _at("federation.merging:geometric_median"),
}
DATASETS = {
    "mnist": _at("data.official:mnist"),
    "mnist-mini": _at("data.official:mnist_mini"),
    "fashion-mnist": _at("data.official:fashion_mnist", synonyms="fmnist fashion"),
    "cifar10": _at("data.official:cifar10"),
    "cifar100": _at("data.official:cifar100"),
    "emnist": _at("data.official:emnist"),
    "least-squares": _at("data.least_squares:least_squares"),
}
PARTITIONS = {
    "by-class": _at("federation.partition:by_class", synonyms="noniid niid"),
    "iid": _at("federation.partition:iid"),
    "dirichlet": _at("federation.partition:dirichlet", synonyms="noniid niid"),
    "dirichlet-balanced": _at("federation.partition:dirichlet_balanced", synonyms="niidbench"),
    "shards": _at("federation.partition:shards", synonyms="noniid niid"),
    "natural": _at("federation.partition:natural"),
}
OPTIMISERS = {
    "sgd": _at("federation.optimisers:sgd"),
    "momentum": _at("federation.optimisers:Momentum", synonyms="fedavgm"),
    "adam": _at("federation.optimisers:Adam", synonyms="fedadam"),
}
LOCAL_ALGORITHMS = {
    "sgd": _at("federation.algorithms:sgd", "SGD"),
    "adam": _at("federation.algorithms:adam", "Adam"),
    "scaffold": _at("federation.algorithms:Scaffold", "SCAFFOLD", send=Naming("sends")),
}
LOSSES = {
    "standard": _at("learning.losses:standard"),
    "cross-entropy": _at("learning.losses:cross_entropy", synonyms="ce crossentropyloss"),
    "squared": _at("learning.losses:squared", synonyms="mse mseloss l2"),
}
AUGMENTATIONS = {
    "none": _at("federation.augmentations:none"),
    "crop-flip": _at("federation.augmentations:crop_flip"),
}
SCHEDULES = {
    "constant": _at("federation.schedules:constant"),
    "warm-up": _at("federation.schedules:warm_up"),
    "step": _at("federation.schedules:step"),
    "cosine": _at("federation.schedules:cosine"),
}
EVALUATIONS = {"standard": _at("updates.evaluating:standard")}
DOWNLINKS = {
    "exact": _at("federation.downlinks:exact"),
    "noisy": _at("federation.downlinks:noisy", snr_db=Naming("downlink SNR")),
}
PRIVACIES = {
    "none": _at("federation.privacy:none"),
    "gaussian": _at(
        "federation.privacy:GaussianMechanism", synonyms="dp", epsilon=Naming("target ε")
    ),
}
DELAYS = {
    "none": _at("federation.delays:none"),
    "fixed": _at("federation.delays:fixed"),
    "geometric": _at("federation.delays:geometric"),
}
_CLIENT = "[a `Client`](clients.md#your-own-algorithm)"
_OF_THE_ROUND = {
    "clients": "their indices, (K,)",
    "round_number": "",
    "site": "[a `Site`](#a-channel)",
}
_OF_AN_ALLOCATION = _OF_THE_ROUND | {"weights": "(K,)", "rng": ""}
_OF_A_SIGNAL = _OF_THE_ROUND | {
    "is_pilot": "false for data",
    "interval_rng": "a generator that starts alike for an interval's pilots and data",
}

KINDS = {
    "scheme": Kind(
        "How updates reach the server.",
        "blue",
        SCHEMES,
        {"system": ""},
        form="class Mine(Scheme) with aggregate(self, updates, uplink), and an "
        "__init__(self, system, *, option=1), if any, that calls super().__init__(system)",
        base="sim.schemes.base:Scheme",
    ),
    "model": Kind(
        "The model to train.",
        "cnn",
        MODELS,
        {"input_shape": "", "classes": ""},
        needs="training",
        only_at_the_start=True,
        form="def mine(input_shape, classes, *, option=1) that returns a torch.nn.Module, or a "
        "Module class that takes those arguments or none",
        may_take_nothing=True,
    ),
    "recovery": Kind(
        "The sparse recovery algorithm.",
        "mp-iht",
        RECOVERIES,
        {"matrix": "", "symbols": "(T,)", "sparsity": ""},
        returns="The sparse vector, (N,)",
        extras={"noise_variance": "of one symbol"},
        needs="link",
        costs_like="mp-iht",
    ),
    "placement": Kind(
        "Where the clients are, which gives each its large-scale fading β.",
        "levels",
        PLACEMENTS,
        {"clients": "how many there are", "rng": ""},
        returns="β in dB, (clients,); or that and the angles in degrees; or those two and the "
        "positions in metres, (clients, 2)",
        extras={
            "round_number": "from 0, for [clients that move](radio.md#clients-that-move)",
            "round_rng": "a generator that is new in each round",
        },
        needs="link",
        only_at_the_start=True,
    ),
    "channel": Kind(
        "The small-scale fading.",
        "rayleigh",
        CHANNELS,
        {"site": ""},
        extras={"round_number": ""},
        needs="link",
        naming=Naming(synonyms="correlation riciank"),
        costs_like="correlated",
        form="class Mine(Channel) with covariance(self, client), perhaps draw(self, rng), and an "
        "__init__(self, site, *, option=1), if any, that calls super().__init__(site). Each may "
        "also ask for round_number, and draw for interval and round_rng",
        base="sim.radio.channels.base:Channel",
        file_endings=ARRAY_FILES,
        reader="sim.radio.channels.recorded:Recorded",
    ),
    "selection": Kind(
        "Who takes part in a round.",
        "random",
        SELECTIONS,
        {"clients": "how many there are", "count": "how many to choose"},
        returns="Up to `count` different indices of clients. With none, the round does nothing.",
        extras={
            "rng": "",
            "round_number": "",
            "fading": "the linear β, (clients,)",
            "channels": "the true ones that [the round will meet](radio.md#selection), "
            "(M, clients), with √β but not √ρ",
        },
    ),
    "combiner": Kind(
        "How the base station separates the clients.",
        "blue",
        COMBINERS,
        {"channels": "H = √ρ·Ĝ, (M, K)"},
        returns="W, (K, M), so that W·Y estimates S in Y = H·S + noise",
        extras={
            "power": "each client's share of full power, (K,)",
            "noise": "the covariance of the noise and of what estimation errors let through: "
            "(M, M), or a number for that multiple of I",
        },
        needs="link",
    ),
    "aggregation": Kind(
        "How the server merges the clients' updates.",
        "mean",
        AGGREGATIONS,
        {"updates": "complex (K, N)", "weights": "(K,)"},
        returns="One update, (N,)",
        extras={"clients": _OF_THE_ROUND["clients"], "round_number": ""},
        needs="link",
    ),
    "dataset": Kind(
        "The data to learn.",
        "mnist",
        DATASETS,
        {},
        needs="training",
        naming=Naming(synonyms="data"),
        only_at_the_start=True,
        form="def mine(*, option=1) that returns a pair (x, y), or a dict of arrays as in an .npz "
        "file",
        file_endings=(".npz", ".mat", ".parquet", *_TEXT_FILES, *_COMPRESSED, FOLDER),
        reader="sim.data.reading:Reading",
    ),
    "partition": Kind(
        "How the training set is dealt to the clients.",
        "by-class",
        PARTITIONS,
        {"labels": "of the training examples that are not held out", "clients": ""},
        returns="A list with each client's indices into `labels`. They may overlap or be empty.",
        extras={"rng": "", "client_ids": "from 0, one for each label"},
        needs="training",
        only_at_the_start=True,
    ),
    "server_optimiser": Kind(
        "How the server turns its estimate into a step.",
        "sgd",
        OPTIMISERS,
        {"update": "the real estimate, (d,)"},
        returns="The step before the global rate, (d,)",
        extras={"weights": "(d,)", "round_number": ""},
        needs="training",
        naming=Naming(synonyms="momentum optimiser serveropt"),
        costs_like="adam",
    ),
    "local_algorithm": Kind(
        "How a client turns the model into its update.",
        "sgd",
        LOCAL_ALGORITHMS,
        {"weights": "(d,)", "client": _CLIENT},
        returns="The update, (d,), or a pair of that and "
        "[a second vector](clients.md#a-second-vector)",
        extras={"round_number": ""},
        needs="training",
        naming=Naming(synonyms="algorithm optimiser clientopt localoptimiser"),
        costs_like="scaffold",
    ),
    "local_loss": Kind(
        "What the clients minimise. The standard one is the task's.",
        "standard",
        LOSSES,
        {"outputs": "a tensor, (batch, outputs)", "targets": "a tensor"},
        returns="The batch's mean loss, as a tensor",
        extras={"weights": "a tensor, (d,), that gradients pass through", "round_number": ""},
        needs="training",
        naming=Naming(synonyms="loss criterion lossfn"),
    ),
    "augmentation": Kind(
        "How a batch's inputs are varied in each step.",
        "none",
        AUGMENTATIONS,
        {"inputs": "(batch, *input_shape), with pixels from 0 to 1", "rng": ""},
        returns="An array of the same shape",
        extras={"round_number": "", "client": ""},
        needs="training",
        naming=Naming(synonyms="augment transform transforms"),
    ),
    "schedule": Kind(
        "How the learning rates change with the round.",
        "constant",
        SCHEDULES,
        {"round_number": "from 1"},
        returns="A factor on the global rate, or a pair for the global and the local",
        needs="training",
        naming=Naming(synonyms="scheduler lrschedule lrscheduler"),
    ),
    "evaluation": Kind(
        "Further measures of the model on the test set.",
        "standard",
        EVALUATIONS,
        {"outputs": "an array, (examples, outputs)", "targets": "an array"},
        returns="A dict of numbers, each of which becomes `metrics.NAME`",
        extras={
            "round_number": "from 0",
            "weights": "(d,)",
            "optimum": "the data set's best weights, or None",
        },
        needs="training",
    ),
    "downlink": Kind(
        "How the model reaches the clients.",
        "exact",
        DOWNLINKS,
        {"weights": "(d,)", "clients": "their indices, (K,)", "rng": ""},
        returns="What each receives, (K, d)",
        extras={"round_number": ""},
        needs="training",
    ),
    "privacy": Kind(
        "What a client does to its update to protect its data.",
        "none",
        PRIVACIES,
        {"update": "one client's, (d,)", "rng": ""},
        returns="What the client hands to the scheme, (d,)",
        extras={"round_number": "", "client": ""},
        needs="training",
        naming=Naming(synonyms="dp epsilon"),
    ),
    "delay": Kind(
        "How many rounds old the model is that a client trains from.",
        "none",
        DELAYS,
        {"clients": "their indices, (K,)", "rng": ""},
        returns="Whole numbers from 0 to `max_delay`, (K,)",
        extras={"round_number": ""},
        needs="training",
        naming=Naming(synonyms="staleness"),
    ),
    "power_control": Kind(
        "How loudly each client sends, in the BLUE schemes and digital.",
        "full",
        POWER_CONTROLS,
        {"fading": "the linear β of the round's clients, (K,)"},
        returns="Shares of full power from 0 to 1, (K,), for the data; or a pair of those for the "
        "pilots and the data",
        extras=_OF_AN_ALLOCATION,
        needs="link",
    ),
    "pilots": Kind(
        "Which of the pilot_length orthogonal pilots each client sends.",
        "orthogonal",
        PILOTS,
        {"fading": "(K,)", "pilot_length": ""},
        returns="Whole numbers below `pilot_length`, (K,)",
        extras=_OF_AN_ALLOCATION,
        needs="link",
        if_given_a_number="pilot_length",
        costs_like="reused",
    ),
    "transmitter": Kind(
        "What the clients' hardware does to their pilots and data.",
        "ideal",
        TRANSMITTERS,
        {"signals": "complex (K, n)", "rng": ""},
        returns="What leaves the antennas, (K, n)",
        extras=_OF_A_SIGNAL,
        needs="link",
        naming=Naming(synonyms="phasenoise"),
    ),
    "front_end": Kind(
        "What happens to the pilots and data between the antennas and the receiver.",
        "ideal",
        FRONT_ENDS,
        {"received": "complex (M, n), with noise of variance 1", "rng": ""},
        returns="What the receiver sees, (M, n)",
        extras=_OF_A_SIGNAL,
        needs="link",
        naming=Naming(synonyms="adc jammer frontend"),
    ),
}

# These two parameters have a class for each value too, but take no code of the user's.
MATRICES = {
    name: _at(f"radio.recovery.draws:{name.capitalize()}")
    for name in ("shuffled", "fresh", "shared", "fourier")
}
UPDATES = {
    "trained": _at("updates.training:Training"),
    "gaussian": _at("updates.stand_ins:Gaussian"),
}
UPDATES_FROM_A_FILE = _at("updates.stand_ins:Replay")

# The parameters that may name a file of data, with its endings.
DATA_FILES = {key: kind.file_endings for key, kind in KINDS.items() if kind.file_endings}
DATA_FILES["updates"] = ARRAY_FILES
