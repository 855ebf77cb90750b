"""A run's scheme with its station: what carries one real vector from each client to the server."""

from sim.arrays import Real
from sim.own_metrics import current_collector
from sim.parts.stage import Stages
from sim.radio.air import Air
from sim.radio.channels.base import Channel
from sim.radio.station import Station
from sim.radio.transmitter import split
from sim.radio.uplink import Uplink
from sim.schemes.base import Estimate, Scheme, System
from sim.schemes.contract import check_estimate
from sim.trail import from_step

# The kinds of part of which each carrier has instances of its own. The channel is common.
OF_A_CARRIER = ("scheme", "combiner", "recovery", "aggregation")


class Carrier:
    def __init__(
        self, stages: Stages, channel: Channel, size: int, seed: int | None = None
    ) -> None:
        """`size` is d. A `seed` gives it other matrices and random numbers than the run's."""
        self.stages = stages
        system = self._system = System(stages.config, size, channel.site.fading)
        self._station = Station(stages, channel, (system.measurements, system.length), seed)
        self.scheme: Scheme = stages.make("scheme", system)

    def carry(self, vectors: Real, air: Air, shares: Real) -> Estimate:
        """From (K, d) to the estimate of their weighted sum."""
        estimate = self.scheme.aggregate(split(vectors), Uplink(self._station, air, shares))
        check_estimate(estimate, len(vectors), self._system.length)
        current_collector().add_from_estimate(estimate.metrics)
        from_step("aggregate", estimate.update)
        return estimate
