"""Every parameter of a run, declared once.

A default never changes, and a new parameter defaults to the behaviour before it: run ids leave
out whatever is at its default.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from sim.errors import InputError, explain
from sim.hints import respelled, suggestion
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


@dataclass(frozen=True)
class OnlyIf:
    """Marks a parameter that has an effect only for some values of the parameter `key`."""

    key: str
    applies: Callable[[Any], bool]


@dataclass(frozen=True)
class Link:
    """Marks a parameter that has an effect only in the schemes that say they use it."""


def _parameter(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


MEASUREMENTS_PER_ENTRY = 10  # unless `measurements` is set

_EVEN_FADING = OnlyIf("fading_db", lambda levels: levels is None)
_LEVELS = OnlyIf("placement", lambda placement: placement == "levels")
_PHYSICAL = OnlyIf("transmit_power_dbm", lambda power: power is not None)
_TRAINED = OnlyIf("updates", lambda updates: updates == "trained")
_ATTACKED = OnlyIf("attack", lambda attack: attack != "none")
Count = Annotated[Whole, Field(ge=1, le=10**9)]
Power = Annotated[Number, Field(ge=-100, le=100), IN_DBM]
Rate = Annotated[Number, _TRAINED]
Levels = Annotated[tuple[Decibels, ...], Field(min_length=1), BeforeValidator(as_list)]


class Config(BaseModel):
    """The parameters of one run. The defaults are those of Becirovic, Chen and Larsson.

    Args:
        **values: Any parameters of a sweep file, each with one value, and the options of
            each part as a dict: `scheme_options={"entries": 160}`.
            A part, such as the scheme or the channel, may be the class or function itself.
            `Config.model_fields` has each parameter's meaning and range.

    Raises:
        InputError: With every unknown name and every value out of its range.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    scheme: Annotated[str, part("scheme")] = _parameter("blue", "How updates reach the server.")
    seed: Whole = _parameter(0, "The root of every random stream.", ge=0, lt=2**63)
    rounds: Whole = _parameter(1000, "Rounds of training. Not part of the run id.", ge=1, le=10**6)
    eval_every: Count = _parameter(
        10, "Rounds between evaluations. Round 0 and the last round are evaluated too."
    )

    snr_db: Annotated[Decibels, Link(), OnlyIf("transmit_power_dbm", lambda x: x is None)] = (
        _parameter(30.0, "ρ, the SNR before fading.")
    )
    transmit_power_dbm: Annotated[Power | None, Link()] = _parameter(
        None, "A client's full power. With the noise it gives ρ, in place of snr_db."
    )
    bandwidth_hz: Annotated[Number, IN_HERTZ, Link(), _PHYSICAL] = _parameter(
        20e6, "B: the noise is −174 dBm + 10·log10(B) + the noise figure.", ge=1, le=10**12
    )
    noise_figure_db: Annotated[Number, IN_DB, Link(), _PHYSICAL] = _parameter(
        7.0, "The noise that the base station's receiver adds.", ge=0, le=100
    )
    pilot_length: Annotated[Count, Link()] = _parameter(
        20, "τp, pilot symbols in each coherence interval."
    )
    coherence_length: Annotated[Count, Link()] = _parameter(
        750, "τc, symbols in a coherence interval. A longer update takes several."
    )
    antennas: Annotated[Count, Link()] = _parameter(100, "M, antennas at the base station.")
    clients: Whole = _parameter(20, "K, the number of clients.", ge=1, le=100_000)
    participation: Annotated[Number, IN_PERCENT] = _parameter(
        1.0, "The fraction of clients drawn for each round.", gt=0, le=1
    )
    selection: Annotated[str, part("selection")] = _parameter(
        "random", "Who takes part in a round."
    )
    channel: Annotated[str, part("channel"), Link()] = _parameter(
        "rayleigh", "The small-scale fading."
    )
    placement: Annotated[str, part("placement"), Link()] = _parameter(
        "levels", "Where the clients are: each one's β and angle."
    )
    fading_min_db: Annotated[Decibels, Link(), _LEVELS, _EVEN_FADING] = _parameter(
        -40.0, "β of the first, weakest client."
    )
    fading_max_db: Annotated[Decibels, Link(), _LEVELS, _EVEN_FADING] = _parameter(
        0.0, "β of the last, strongest client."
    )
    fading_db: Annotated[Levels | None, Link(), _LEVELS] = _parameter(
        None, "A list of β in place of the range: one per client, or levels shared in order."
    )

    sparsity: Annotated[Count | None, Link()] = _parameter(
        None, "S, complex entries that a client sends. By default ⌊0.005·d/2⌋."
    )
    measurements: Annotated[Count | None, Link()] = _parameter(
        None, "T, data symbols in a round. By default 10·S."
    )
    matrices: Annotated[str, one_of(("shuffled", "fresh", "shared", "fourier")), Link()] = (
        _parameter("shuffled", "How the measurement matrices are drawn.")
    )
    recovery: Annotated[str, part("recovery"), Link()] = _parameter(
        "mp-iht", "The sparse recovery algorithm."
    )
    iht_iterations: Annotated[Whole, Link(), OnlyIf("recovery", lambda x: x == "mp-iht")] = (
        _parameter(100, "Steps of iterative hard thresholding.", ge=0, le=10**6)
    )
    quantisation_bits: Annotated[Whole, Link()] = _parameter(
        0, "Bits for each real number that a client sends; 0 is no quantisation.", ge=0, le=16
    )
    combiner: Annotated[str, part("combiner"), Link()] = _parameter(
        "blue", "How the base station separates the clients."
    )
    channel_knowledge: Annotated[str, one_of(("estimated", "perfect")), Link()] = _parameter(
        "estimated", "What the base station combines with. Pilots are counted either way."
    )
    power_control: Annotated[str, one_of(("full", "capped")), Link()] = _parameter(
        "full", "Whether strong clients lower their data power."
    )
    power_cap_db: Annotated[
        Number, IN_DB, Link(), OnlyIf("power_control", lambda x: x == "capped")
    ] = _parameter(15.0, "How far above the weakest client any other may arrive.", ge=0, le=200)

    aggregation: Annotated[str, part("aggregation"), Link()] = _parameter(
        "mean", "How the server merges the clients' updates."
    )
    clip_factor: Annotated[Number, Link(), OnlyIf("aggregation", lambda x: x == "clip")] = (
        _parameter(1.0, "The largest norm let through, in median norms.", gt=0)
    )
    trim_fraction: Annotated[
        Number, IN_PERCENT, Link(), OnlyIf("aggregation", lambda x: x == "trimmed-mean")
    ] = _parameter(0.1, "The fraction of clients dropped at each end of each entry.", ge=0, lt=0.5)
    attack: Annotated[str, one_of(("none", "flip", "inflate"))] = _parameter(
        "none", "What dishonest clients do to their updates."
    )
    attackers: Annotated[Count, _ATTACKED] = _parameter(2, "Dishonest clients, drawn once a run.")
    attack_scale: Annotated[Number, _ATTACKED] = _parameter(
        10.0, "Their updates are multiplied by this, and by -1 under flip.", gt=0
    )

    updates: Annotated[str, one_of(("trained", "gaussian"), "updates")] = _parameter(
        "trained", "What the clients send. Unless it is trained, the link is studied alone."
    )
    update_size: Annotated[Count, OnlyIf("updates", lambda x: x == "gaussian")] = _parameter(
        12_810, "d, the real numbers in a Gaussian update."
    )
    local_steps: Annotated[Count, _TRAINED, OnlyIf("local_epochs", lambda x: x is None)] = (
        _parameter(3, "SGD steps that a client takes in a round.")
    )
    batch_size: Annotated[Count, _TRAINED] = _parameter(
        500, "Examples in a step, drawn without replacement. A client with fewer uses all."
    )
    local_lr: Rate = _parameter(0.01, "The clients' learning rate.", gt=0)
    global_lr: Rate = _parameter(1 / 3, "The server's rate before decay.", gt=0)
    global_lr_decay: Rate = _parameter(
        1e-4, "Round t has the rate global_lr / (1 + global_lr_decay·t).", ge=0
    )
    dataset: Annotated[str, part("dataset"), _TRAINED] = _parameter("mnist", "The data to learn.")
    model: Annotated[str, part("model"), _TRAINED] = _parameter("cnn", "The model to train.")
    partition: Annotated[str, part("partition"), _TRAINED] = _parameter(
        "by-class", "How the training set is dealt to the clients."
    )
    dirichlet_alpha: Annotated[
        Number, _TRAINED, OnlyIf("partition", lambda x: x == "dirichlet")
    ] = _parameter(0.5, "Smaller values give each class to fewer clients.", ge=1e-3, le=1e6)
    shards_per_client: Annotated[Count, _TRAINED, OnlyIf("partition", lambda x: x == "shards")] = (
        _parameter(2, "Slices of the class-sorted training set that each client gets.")
    )
    local_epochs: Annotated[Count | None, _TRAINED] = _parameter(
        None, "Passes over a client's examples in a round, in place of local_steps."
    )
    local_momentum: Rate = _parameter(
        0.0, "The momentum of the clients' SGD, which starts anew in each round.", ge=0, lt=1
    )
    weight_decay: Rate = _parameter(0.0, "Adds this times w to the clients' gradients.", ge=0)
    proximal_mu: Rate = _parameter(
        0.0, "FedProx: adds this times w − w_global to the clients' gradients.", ge=0
    )
    server_optimiser: Annotated[str, part("server_optimiser"), _TRAINED] = _parameter(
        "sgd", "How the server turns its estimate into a step."
    )
    normalise: Annotated[str, one_of(("unit", "standard")), _TRAINED] = _parameter(
        "unit", "Pixels from 0 to 1, or each channel or feature with mean 0 and deviation 1."
    )
    validation_fraction: Annotated[Number, IN_PERCENT, _TRAINED] = _parameter(
        0.0, "The training examples held out, which give validation_accuracy.", ge=0, lt=1
    )

    scheme_options: Options = _parameter({}, "The scheme's own options.")
    model_options: Options = _parameter({}, "The model's own options.")
    recovery_options: Options = _parameter({}, "The recovery's own options.")
    placement_options: Options = _parameter({}, "The placement's own options.")
    channel_options: Options = _parameter({}, "The channel's own options.")
    selection_options: Options = _parameter({}, "The selection's own options.")
    combiner_options: Options = _parameter({}, "The combiner's own options.")
    aggregation_options: Options = _parameter({}, "The aggregation's own options.")
    dataset_options: Options = _parameter({}, "The data set's own options.")
    partition_options: Options = _parameter({}, "The partition's own options.")
    server_optimiser_options: Options = _parameter({}, "The server optimiser's own options.")

    def __init__(self, **values: Any) -> None:
        values = respelled(values, type(self).model_fields)
        try:
            super().__init__(**values)
        except ValidationError:
            raise InputError(*_mistakes(values)) from None

    def replace(self, **changes: Any) -> Self:
        """A Config like this one but for `changes`, which are checked as when one is made."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | respelled(changes, type(self).model_fields))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `replace`. Pydantic's own would take any name and any value."""
        return self.replace(**update or {})

    @property
    def clients_per_round(self) -> int:
        return max(1, round(self.participation * self.clients))


DEFAULTS: dict[str, Any] = {
    key: field.default for key, field in Config.model_fields.items() if not key.endswith("_options")
}
LINK = frozenset(key for key, field in Config.model_fields.items() if Link() in field.metadata)
ONLY_IF = [
    (key, mark)
    for key, field in Config.model_fields.items()
    for mark in field.metadata
    if isinstance(mark, OnlyIf)
]


def check_value(key: str, value: Any) -> Any:
    """The canonical form of one parameter's value, or an InputError."""
    if key not in Config.model_fields:
        raise InputError(f"{key!r} is not a parameter{parameter_hint(key)}")
    try:
        return _adapter(key).validate_python(value)
    except ValidationError as error:
        raise InputError(explain(key, value, error)) from None


def is_whole(key: str) -> bool:
    field = Config.model_fields.get(key)
    return field is not None and (field.annotation is int or field.annotation == Count | None)


def parameter_hint(key: str) -> str:
    """A sentence ending for a key that is no parameter."""
    return suggestion(key, Config.model_fields) or "; docs/sweeps.md lists those that there are"


@functools.cache
def _adapter(key: str) -> TypeAdapter[Any]:
    return TypeAdapter(Config.model_fields[key].rebuild_annotation())


def _mistakes(values: dict[str, Any]) -> list[str]:
    found: list[str] = []
    for key, value in values.items():
        try:
            check_value(key, value)
        except InputError as error:
            found += error.problems
    return found
