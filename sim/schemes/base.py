"""The interface of a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

from sim.arrays import Complex, Real, State
from sim.errors import Conflict
from sim.parameters.config import LEVELS, LINK, Config
from sim.parts.chosen import Parts
from sim.parts.ownership import is_ours
from sim.radio.air import HARDWARE
from sim.radio.separate import NO_ZERO_FORCING
from sim.radio.uplink import Uplink

# Groups of parameters for `Scheme.uses`.
CHANNEL = LEVELS | {"snr_db", "coherence_length", "antennas"}
SPARSIFYING = frozenset({"sparsity", "quantisation_bits"})
MEASURING = frozenset({"measurements", "matrices", "recovery", "iht_iterations"})
ESTIMATING = frozenset({"pilots", "channel_knowledge"})
SEPARATING = ESTIMATING | {"combiner", "power_control", "power_cap_db"}
MERGING = frozenset({"aggregation", "clip_factor", "trim_fraction"})
# Released schemes could not name these, so they come with any parameter of the radio.
_IMPLIED = {"channel", "placement", "transmit_power_dbm", "bandwidth_hz", "noise_figure_db"}
_IMPLIED |= set(HARDWARE)
_DECIDE_THE_RANK = ("pilots", "combiner", "channel_knowledge")
_OF_THE_RADIO = CHANNEL | SEPARATING | _IMPLIED | {"pilot_length"}


@dataclass(frozen=True)
class System:
    """What a scheme knows of its run: the parameters and the sizes that follow from them.

    Attributes:
        config: The run's parameters, with derived defaults filled in.
        model_size: d, the number of trainable weights, and so of real entries in an update.
        fading: (clients,), the linear large-scale fading β of every client, whether or not it
            takes part in a round. If β changes by round, this array is overwritten before each.
    """

    config: Config
    model_size: int
    fading: Real

    @property
    def length(self) -> int:
        """N = ⌈d/2⌉, the number of complex entries in an update."""
        return (self.model_size + 1) // 2

    @property
    def sparsity(self) -> int:
        """S, the number of complex entries that a client sends in a round."""
        assert self.config.sparsity is not None  # `prepare` fills it in
        return self.config.sparsity

    @property
    def measurements(self) -> int:
        """T, the number of data symbols that a client sends in a round."""
        assert self.config.measurements is not None
        return self.config.measurements


@dataclass(frozen=True)
class Estimate:
    """What a scheme returns from a round. Only `update` affects learning; the rest gives metrics.

    K is the number of clients in the round, N that of complex entries in an update, and T that of
    data symbols.

    Attributes:
        update: (N,), the server's estimate of the weighted sum of the clients' updates.
        sent: (K, N), what the clients meant to deliver, as after sparsifying. `aggregation_nmse`
            compares `update` with the weighted sum of these rows.
        symbols: (K, T), or (T,) for a sum: what a perfect receiver would have got.
        combined: What the receiver did get, in the same shape. The two give `symbol_nmse`.
        predicted_nmse: The mean of `symbol_nmse` in closed form, where one holds.
        metrics: Numbers of the scheme's own by name, which become the columns `metrics.NAME`.
            Tables show their mean over the rounds. `log_metric` offers other summaries.
    """

    update: Complex
    sent: Complex | None = None
    symbols: Complex | None = None
    combined: Complex | None = None
    predicted_nmse: float | None = None
    metrics: Mapping[str, float] | None = None


class Scheme(ABC):
    """A way to get the clients' updates to the server. Subclass it, and write `aggregate`.

    One instance serves a whole run, and plays both the clients' transmitters and the base
    station's receiver. The keyword-only arguments of a subclass's `__init__` are its
    `scheme_options`.

    Attributes:
        system: The run's `System`, which is the first argument of `__init__`.
        state: A dict for all that must last from round to round. It is saved in checkpoints, and
            other attributes are not.
        uses: The names of the link's parameters that affect the scheme, or None for all of them.
            A sweep over any other runs the scheme only once. If `uses` names any parameter of the
            radio, then `channel`, `placement`, `pilots`, `transmitter`, `front_end` and the
            physical power settings are added to it.
    """

    uses: ClassVar[frozenset[str] | None] = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.state: State = {}

    @abstractmethod
    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        """Deliver this round's updates, and estimate their weighted sum.

        Args:
            updates: (K, N), complex. Row i is the update of client `uplink.clients[i]`, whose d
                real entries are paired: entry n is the real part, and n + N the imaginary one.
            uplink: This round's radio link.

        Returns:
            An `Estimate`, whose `update` is (N,).
        """

    @classmethod
    def conflicts(cls, config: Config) -> Iterable[tuple[tuple[str, ...], str]]:
        """Why the scheme cannot run with `config`: pairs of the keys at fault and a message."""
        return ()

    def predicted_sinr(self) -> Real | None:
        """(clients,), each one's linear SINR after combining, where a closed form gives it.

        It is taken to hold for Rayleigh fading alone, unless `uses` names "channel".
        """
        return None


def used_by(scheme: type[Scheme]) -> frozenset[str]:
    uses = LINK if scheme.uses is None else frozenset(scheme.uses)
    if uses.isdisjoint(_OF_THE_RADIO):
        return uses
    return uses | _IMPLIED if is_ours(scheme) else uses | _IMPLIED | {"pilots"}


def too_few_pilots(config: Config) -> Iterator[Conflict]:
    clients = config.clients_per_round
    if config.pilot_length < clients and Parts(config).traits("pilots").needs_pilot_per_client:
        yield Conflict(
            ("scheme", "pilot_length", "clients", "participation", "pilots"),
            f"pilot_length = {config.pilot_length}: {config.scheme} needs an orthogonal pilot "
            f"for each client, so at least {clients} for the {clients} clients in a round, "
            'unless pilots = "reused"',
        )


def inseparable(config: Config) -> Iterator[Conflict]:
    """Why the base station cannot tell the clients apart."""
    yield from too_few_pilots(config)
    clients, traits = config.clients_per_round, Parts(config).traits
    if not traits("combiner").inverts_the_channels:
        return
    shares_pilots = config.pilot_length < clients and not traits("pilots").needs_pilot_per_client
    if shares_pilots and traits("channel").closed_form and config.channel_knowledge != "perfect":
        yield Conflict(
            ("scheme", "pilot_length", "clients", "participation", "channel", *_DECIDE_THE_RANK),
            f"combiner = {config.combiner!r} {NO_ZERO_FORCING}",
        )
    if config.antennas < clients:
        yield Conflict(
            ("scheme", "antennas", "clients", "participation", "combiner"),
            f"antennas = {config.antennas}: {config.scheme} needs at least as many antennas as "
            f"the {clients} clients in a round to tell them apart. Add antennas, or use combiner "
            '= "lmmse" if the scheme takes one',
        )


def refusals(scheme: type[Scheme], given: Parts) -> Iterator[Conflict]:
    """An unused parameter is normally ignored, but a defence that is not there must not be."""
    config = given.config
    if "aggregation" not in used_by(scheme) and not given.traits("aggregation").needs_only_the_sum:
        yield Conflict(
            ("scheme", "aggregation"),
            f"aggregation = {config.aggregation!r} needs each client's own update, but under "
            f"scheme = {config.scheme!r} the updates add up in the air and the server sees only "
            'their sum. Use a scheme that separates the clients, such as "blue"',
        )
