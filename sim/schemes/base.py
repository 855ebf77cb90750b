"""The interface of a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from sim.arrays import Complex, Real, State
from sim.config import Config
from sim.errors import Conflict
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
    """What stays the same throughout a run."""

    config: Config
    model_size: int  # d
    fading: Real  # β of every client

    @property
    def length(self) -> int:
        """N = ⌈d/2⌉, the complex entries of an update."""
        return (self.model_size + 1) // 2

    @property
    def sparsity(self) -> int:
        assert self.config.sparsity is not None  # `prepare` fills it in
        return self.config.sparsity

    @property
    def measurements(self) -> int:
        assert self.config.measurements is not None
        return self.config.measurements


@dataclass(frozen=True)
class Estimate:
    """A round's outcome. Only `update` affects learning; the rest is for the metrics."""

    update: Complex  # (N,): what the server adds to the model, before the global rate
    sent: Complex | None = None  # (K, N): what the clients meant to deliver
    symbols: Complex | None = None  # (K, T), or (T,) for a sum: what the combiner should give
    combined: Complex | None = None  # the same shape: what it gave


class Scheme(ABC):
    """A way to get the clients' updates to the server.

    The keyword-only arguments of a subclass's `__init__` are its `scheme_options`. Whatever it
    carries from round to round belongs in `state`, which is checkpointed.
    """

    # The link parameters that affect the scheme; None means all. The others are left out of its
    # run ids, so sweeping them does not repeat its runs.
    uses: ClassVar[frozenset[str] | None] = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.state: State = {}

    @abstractmethod
    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        """Deliver this round's updates, (K, N) after SPLIT, and estimate their weighted sum."""

    @classmethod
    def conflicts(cls, config: Config) -> Iterable[tuple[tuple[str, ...], str]]:
        """Why the scheme cannot run with `config`: pairs of the keys at fault and a message."""
        return ()

    def predicted_sinr(self) -> Real | None:
        """Each client's SINR after combining, where a closed form gives it."""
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
