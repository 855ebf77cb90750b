"""The interface of a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from sim.arrays import Complex, Real, State
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.radio.uplink import Uplink

# Groups of parameters for `Scheme.uses`.
CHANNEL = frozenset(
    {"snr_db", "coherence_length", "antennas", "fading_min_db", "fading_max_db", "fading_db"}
)
SPARSIFYING = frozenset({"sparsity", "quantisation_bits"})
MEASURING = frozenset({"measurements", "matrices", "recovery", "iht_iterations"})
SEPARATING = frozenset({"combiner", "channel_knowledge", "power_control", "power_cap_db"})
MERGING = frozenset({"aggregation", "clip_factor", "trim_fraction"})


@dataclass(frozen=True)
class System:
    """What stays the same throughout a run.

    Attributes:
        config: The run's parameters, with derived defaults filled in.
        model_size: d, the number of weights.
        fading: (clients,), the linear β of every client, whether or not it is in a round.
    """

    config: Config
    model_size: int
    fading: Real

    @property
    def length(self) -> int:
        """N = ⌈d/2⌉, the complex entries of an update."""
        return (self.model_size + 1) // 2

    @property
    def sparsity(self) -> int:
        """S, the complex entries that a client sends."""
        assert self.config.sparsity is not None  # `prepare` fills it in
        return self.config.sparsity

    @property
    def measurements(self) -> int:
        """T, the data symbols in a round."""
        assert self.config.measurements is not None
        return self.config.measurements


@dataclass(frozen=True)
class Estimate:
    """A round's outcome. Only `update` affects learning; the rest is for the metrics.

    Attributes:
        update: (N,), what the server adds to the model, before the global rate.
        sent: (K, N), what the round's K clients meant to deliver. It gives `aggregation_nmse`.
        symbols: (K, T), or (T,) for a sum: what the combiner should give.
        combined: What it gave, in the same shape. The two give `symbol_nmse`.
    """

    update: Complex
    sent: Complex | None = None
    symbols: Complex | None = None
    combined: Complex | None = None


class Scheme(ABC):
    """A way to get the clients' updates to the server.

    The keyword-only arguments of a subclass's `__init__` are its `scheme_options`.

    Attributes:
        system: The run's `System`, which `__init__` is given first.
        state: Arrays by name: all that lasts from round to round. It is checkpointed.
        uses: The link parameters that affect the scheme; None means all. The others are left
            out of its run ids, so sweeping them does not repeat its runs.
    """

    uses: ClassVar[frozenset[str] | None] = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.state: State = {}

    @abstractmethod
    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        """Deliver this round's updates, and estimate their weighted sum.

        Args:
            updates: (K, N) complex, after SPLIT. Row i belongs to client `uplink.clients[i]`.
            uplink: This round's radio link.
        """

    @classmethod
    def conflicts(cls, config: Config) -> Iterable[tuple[tuple[str, ...], str]]:
        """Why the scheme cannot run with `config`: pairs of the keys at fault and a message."""
        return ()

    def predicted_sinr(self) -> Real | None:
        """(clients,), each one's linear SINR after combining, where a closed form gives it."""
        return None


def refusals(scheme: type[Scheme], config: Config) -> Iterator[Conflict]:
    """An unused parameter is normally ignored, but a defence that is not there must not be."""
    if (
        scheme.uses is not None
        and "aggregation" not in scheme.uses
        and config.aggregation != "mean"
    ):
        yield Conflict(
            ("scheme", "aggregation"),
            f"aggregation = {config.aggregation!r} needs each client's own update, but under "
            f"scheme = {config.scheme!r} the updates add up in the air and the server sees only "
            "their sum",
        )
