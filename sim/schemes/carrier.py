"""A run's scheme with its station: what carries one real vector from each client to the server."""

import warnings
from typing import cast

import numpy as np

from sim.arrays import Real
from sim.errors import SlipWarning
from sim.own_metrics import current_collector
from sim.parts.stage import Stages
from sim.radio.air import Air
from sim.radio.environment import Environment
from sim.radio.station import Station
from sim.radio.transmitter import split
from sim.radio.uplink import Uplink
from sim.schemes.base import Estimate, Scheme, System
from sim.schemes.calls import reads_fading_as_it_is_made
from sim.schemes.contract import check_estimate
from sim.trail import from_step

# The kinds of part of which each carrier has instances of its own. The air is common.
OF_A_CARRIER = ("scheme", "combiner", "recovery", "aggregation")


class Carrier:
    def __init__(
        self, stages: Stages, environment: Environment, size: int, seed: int | None = None
    ) -> None:
        """`size` is d. A `seed` gives it other matrices and random numbers than the run's."""
        self.stages = stages
        system = self._system = system_of(stages, environment, size)
        self._station = Station(stages, (system.measurements, system.length), seed)
        self.scheme: Scheme = stages.make("scheme", system)

    def carry(self, vectors: Real, air: Air) -> Estimate:
        """From (K, d) to the estimate of their weighted sum."""
        if air.environment.changes_by_round:
            self._system.fading[:] = air.environment.site.fading
        estimate = self.scheme.aggregate(split(vectors), Uplink(self._station, air))
        check_estimate(estimate, len(vectors), self._system.length)
        current_collector().add_from_estimate(estimate.metrics)
        from_step("aggregate", estimate.update)
        return estimate


def system_of(stages: Stages, environment: Environment, size: int) -> System:
    fading, part = environment.site.fading, stages["scheme"].part
    if not environment.changes_by_round:
        return System(stages.config, size, fading)
    if part.is_own and reads_fading_as_it_is_made(cast(type[Scheme], part.target)):
        message = (
            f"scheme = {part.label!r} reads fading in __init__, where that is the β of round 0, "
            "but β may change in each round here. Read uplink.fading in the round instead"
        )
        warnings.warn(message, SlipWarning, stacklevel=2)
    return System(stages.config, size, np.array(fading, float))
