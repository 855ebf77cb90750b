"""The digital baseline: quantised largest entries, coded at the rate that each link carries."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex, Real
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.parameters.values import Whole
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, MERGING, SEPARATING, Estimate, System, inseparable
from sim.schemes.sparse import SparseScheme

_SCALE_BITS = 32  # the quantiser's step, as a float


class Digital(SparseScheme):
    """The same pilots, power, combiner and T symbols as BLUE, but an ideal code and no errors."""

    uses = CHANNEL | {"pilot_length", "measurements"} | SEPARATING | MERGING

    def __init__(self, system: System, *, bits: Annotated[Whole, Field(ge=1, le=16)] = 3) -> None:
        super().__init__(system)
        self._bits = bits
        self._costs = message_bits(system.length, bits)

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        speaking = (updates + self.state["residuals"][uplink.clients]).any(axis=1)
        carried = uplink.send_coded(self.system.measurements, speaking)
        counts = np.searchsorted(self._costs, carried, side="right")
        return Estimate(uplink.merge(self.sparsify(updates, uplink, counts)))

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        return inseparable(config)


def message_bits(length: int, bits: int) -> Real:
    """The least that a message of at least 1, 2, … N entries takes.

    q entries take log₂ C(N, q) for their places, 2·bits each for their values, and the scale.
    """
    counts = np.arange(1, length + 1)
    places = np.cumsum(np.log2((length - counts + 1) / counts))
    # Near q = N the places cost less again.
    return np.minimum.accumulate((places + 2 * bits * counts + _SCALE_BITS)[::-1])[::-1]
