"""Every parameter of a run, declared once.

A default never changes, and a new parameter defaults to the behaviour before it: run ids leave
out whatever is at its default.
"""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from sim.hints import Naming
from sim.parameters.marks import Link, OnlyIf, ReadBy
from sim.parameters.values import (
    IN_DB,
    IN_DBM,
    IN_HERTZ,
    IN_PERCENT,
    Decibels,
    Number,
    Options,
    Whole,
    as_list,
    one_of,
    part,
)
from sim.parts.registry import KINDS, MATRICES, UPDATES

_EVEN_FADING = OnlyIf("fading_db", lambda levels: levels is None)
_PHYSICAL = OnlyIf("transmit_power_dbm", lambda power: power is not None)
_TRAINED = OnlyIf("updates", lambda updates: updates == "trained")
_ATTACKED = OnlyIf("attack", lambda attack: attack != "none")
_DELAYED = OnlyIf("delay", lambda delay: delay != "none")
_STANDARD = {"standard": Naming(synonyms="standardise standardised zscore")}
_OWN_ATTACK = "; an attack of your own is a local_algorithm"
Count = Annotated[Whole, Field(ge=1, le=10**9)]
Power = Annotated[Number, Field(ge=-100, le=100), IN_DBM]
Rate = Annotated[Number, _TRAINED]
Levels = Annotated[tuple[Decibels, ...], Field(min_length=1), BeforeValidator(as_list)]


def _parameter(
    default: Any, meaning: str, label: str = "", unit: str = "", synonyms: str = "", **limits: Any
) -> Any:
    field = Field(default, description=meaning, **limits)
    field.metadata.append(Naming(label, unit, synonyms))
    return field


def fields_of_the_kinds() -> dict[str, Any]:
    """Each kind's parameter and its table of options, as pydantic's `create_model` takes them."""
    fields: dict[str, Any] = {}
    for key, kind in KINDS.items():
        mark = {"link": Link(), "training": _TRAINED, None: None}[kind.needs]
        declared = _parameter(kind.default, kind.meaning, **vars(kind.naming))
        fields[key] = Annotated[str, part(key), mark], declared
    for key in KINDS:
        meaning = f"The {key.replace('_', ' ')}'s own options."
        fields[f"{key}_options"] = Options, _parameter({}, meaning)
    return fields


class Parameters(BaseModel):
    """In the order of the results' columns.

    A bare `name: str` only keeps a place, and a type, for a kind of part. The rest comes from its
    `Kind`, and a kind that has no place here comes last.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    scheme: str
    seed: Whole = _parameter(
        0,
        "Decides all random numbers: initial weights, partition, batches, fading and noise.",
        ge=0,
        lt=2**63,
    )
    rounds: Whole = _parameter(
        1000,
        "Rounds of training.",
        synonyms="t numrounds commround commrounds communicationrounds",
        ge=1,
        le=10**6,
    )
    eval_every: Count = _parameter(
        10,
        "Rounds between evaluations. Round 0 and the last round are evaluated too.",
        unit="rounds",
    )

    snr_db: Annotated[Decibels, Link(), OnlyIf("transmit_power_dbm", lambda x: x is None)] = (
        _parameter(
            30.0,
            "ρ, the SNR before path loss. At one antenna, client k arrives with ρ·β_k.",
            "SNR",
            synonyms="snr rho",
        )
    )
    transmit_power_dbm: Annotated[Power | None, Link()] = _parameter(
        None,
        "A client's full power, given in place of snr_db. By default it is not used.",
        synonyms="txpower txpowerdbm transmitpower",
    )
    bandwidth_hz: Annotated[Number, IN_HERTZ, Link(), _PHYSICAL] = _parameter(
        20e6,
        "B: the noise is −174 dBm + 10·log10(B) + the noise figure.",
        synonyms="bandwidth",
        ge=1,
        le=10**12,
    )
    noise_figure_db: Annotated[Number, IN_DB, Link(), _PHYSICAL] = _parameter(
        7.0,
        "The noise that the base station's receiver adds.",
        synonyms="noisefigure nf",
        ge=0,
        le=100,
    )
    pilot_length: Annotated[Count, Link()] = _parameter(
        20,
        "τp, pilot symbols in each coherence interval.",
        unit="symbols",
        synonyms="taup numpilots",
    )
    coherence_length: Annotated[Count, Link()] = _parameter(
        750,
        "τc, symbols in a coherence interval. The fading is constant within one.",
        unit="symbols",
        synonyms="tauc",
    )
    antennas: Annotated[Count, Link()] = _parameter(
        100, "M, antennas at the base station.", synonyms="m nr nrx numantennas"
    )
    clients: Whole = _parameter(
        20,
        "K, the number of clients.",
        synonyms="k users devices numusers numclients nclients",
        ge=1,
        le=100_000,
    )
    participation: Annotated[Number, IN_PERCENT] = _parameter(
        1.0,
        "The fraction of clients drawn for each round.",
        unit="fraction",
        synonyms="c frac",
        gt=0,
        le=1,
    )
    selection: str
    channel: str
    placement: str
    fading_min_db: Annotated[Decibels, Link(), ReadBy("placement"), _EVEN_FADING] = _parameter(
        -40.0,
        "The large-scale fading β of the first client, which is the weakest.",
        "weakest fading",
    )
    fading_max_db: Annotated[Decibels, Link(), ReadBy("placement"), _EVEN_FADING] = _parameter(
        0.0,
        "The large-scale fading β of the last client, which is the strongest.",
        "strongest fading",
    )
    fading_db: Annotated[Levels | None, Link(), ReadBy("placement")] = _parameter(
        None,
        "Each β, in place of that range: one for each client, or one for each equal group.",
        synonyms="beta fading",
    )

    sparsity: Annotated[Count | None, Link()] = _parameter(
        None,
        "S, complex entries that a client sends. By default ⌊0.005·d/2⌋ for d weights.",
        unit="entries",
        synonyms="s",
    )
    measurements: Annotated[Count | None, Link()] = _parameter(
        None, "T, data symbols in a round. By default 10·S.", unit="symbols", synonyms="t"
    )
    matrices: Annotated[str, one_of(MATRICES), Link()] = _parameter(
        "shuffled", "How the measurement matrices are drawn."
    )
    recovery: str
    iht_iterations: Annotated[Whole, Link(), ReadBy("recovery")] = _parameter(
        100, "Steps of iterative hard thresholding.", "IHT iterations", ge=0, le=10**6
    )
    quantisation_bits: Annotated[Whole, Link()] = _parameter(
        0, "Bits for each real number that a client sends; 0 is no quantisation.", ge=0, le=16
    )
    combiner: str
    channel_knowledge: Annotated[str, one_of(("estimated", "perfect")), Link()] = _parameter(
        "estimated",
        "Whether the base station estimates the channels or knows them. Pilots count either way.",
    )
    power_control: str
    power_cap_db: Annotated[
        Number, IN_DB, Link(), OnlyIf("power_control", lambda x: x == "capped")
    ] = _parameter(
        15.0,
        "Under capped power control, how far above the weakest client any other may arrive.",
        ge=0,
        le=200,
    )

    aggregation: str
    clip_factor: Annotated[Number, Link(), ReadBy("aggregation")] = _parameter(
        1.0,
        "Aggregation by clip shrinks updates that are longer than this times the median.",
        unit="median norms",
        gt=0,
    )
    trim_fraction: Annotated[Number, IN_PERCENT, Link(), ReadBy("aggregation")] = _parameter(
        0.1,
        "The share of lowest values, and of highest, that trimmed-mean drops for each entry.",
        ge=0,
        lt=0.5,
    )
    attack: Annotated[str, one_of(("none", "flip", "inflate"), otherwise=_OWN_ATTACK)] = _parameter(
        "none", "What dishonest clients do to their updates."
    )
    attackers: Annotated[Count, _ATTACKED] = _parameter(2, "Dishonest clients, drawn once a run.")
    attack_scale: Annotated[Number, _ATTACKED] = _parameter(
        10.0, "Their updates are multiplied by this, and by -1 under flip.", gt=0
    )

    updates: Annotated[str, one_of(UPDATES, "updates")] = _parameter(
        "trained", "Where the updates come from. With gaussian or a file, no model is trained."
    )
    update_size: Annotated[Count, OnlyIf("updates", lambda x: x == "gaussian")] = _parameter(
        12_810, "d, the real numbers in a Gaussian update."
    )
    local_steps: Annotated[Count, _TRAINED, OnlyIf("local_epochs", lambda x: x is None)] = (
        _parameter(3, "SGD steps that a client takes in a round.")
    )
    batch_size: Annotated[Count, _TRAINED] = _parameter(
        500,
        "Examples in a step, drawn without replacement. A client with fewer uses all.",
        unit="examples",
        synonyms="b bs batch localbs",
    )
    local_lr: Rate = _parameter(
        0.01,
        "The clients' learning rate.",
        "local learning rate",
        synonyms="lr learningrate clientlr",
        gt=0,
    )
    global_lr: Rate = _parameter(
        1 / 3,
        "The server's learning rate: the factor on its step, before any decay.",
        "global learning rate",
        synonyms="lr learningrate serverlr",
        gt=0,
    )
    global_lr_decay: Rate = _parameter(
        1e-4, "Round t has the rate global_lr / (1 + global_lr_decay·t).", "global rate decay", ge=0
    )
    dataset: str
    model: str
    partition: str
    dirichlet_alpha: Annotated[Number, _TRAINED, ReadBy("partition")] = _parameter(
        0.5,
        "For the Dirichlet partitions. Smaller values give each class to fewer clients.",
        "Dirichlet alpha",
        synonyms="beta alpha",
        ge=1e-3,
        le=1e6,
    )
    shards_per_client: Annotated[Count, _TRAINED, ReadBy("partition")] = _parameter(
        2,
        "For the partition shards: slices of the class-sorted training set that each client gets.",
    )
    local_epochs: Annotated[Count | None, _TRAINED] = _parameter(
        None,
        "Passes over a client's examples in a round, in place of local_steps.",
        synonyms="e epochs localep",
    )
    local_momentum: Rate = _parameter(
        0.0,
        "The momentum of the clients' SGD, which starts anew in each round.",
        synonyms="momentum",
        ge=0,
        lt=1,
    )
    weight_decay: Rate = _parameter(
        0.0, "Adds this times the weights w to the clients' gradients.", synonyms="wd", ge=0
    )
    proximal_mu: Rate = _parameter(
        0.0,
        "FedProx: adds this times w − w_global to the clients' gradients.",
        "proximal μ",
        synonyms="mu fedprox proxmu",
        ge=0,
    )
    server_optimiser: str
    normalise: Annotated[str, one_of(("unit", "standard"), namings=_STANDARD), _TRAINED] = (
        _parameter(
            "unit",
            "How inputs are scaled: pixels from 0 to 1, or to a mean of 0 and a deviation of 1.",
        )
    )
    validation_fraction: Annotated[Number, IN_PERCENT, _TRAINED] = _parameter(
        0.0,
        "The share of the training set that is held out for validation.",
        synonyms="validation valfrac valsplit validationsplit",
        ge=0,
        lt=1,
    )
    task: Annotated[str, one_of(("classification", "regression")), _TRAINED] = _parameter(
        "classification", "Whether the examples have classes or real targets."
    )
    evaluate_training: Annotated[bool, _TRAINED] = _parameter(
        False, "Whether each evaluation also gives train_loss, the clients' objective."
    )
    local_algorithm: str
    local_loss: str
    augmentation: str
    schedule: str
    evaluation: str
    downlink: str
    privacy: str
    delay: str
    max_delay: Annotated[Count, _TRAINED, _DELAYED] = _parameter(
        100, "The longest delay, and so the most past models that a run keeps.", unit="rounds"
    )
    staleness_exponent: Annotated[Number, _TRAINED, _DELAYED] = _parameter(
        0.0, "A client divides its update by (1 + delay) to this power. FedBuff has 0.5.", ge=0
    )
    pilots: str
    transmitter: str
    front_end: str
