"""Non-coherent majority vote: Şahin, Everette and Hoque, arXiv 2111.01850."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.parameters.values import Number
from sim.parts.traits import PartTraits
from sim.radio.transmitter import split, unsplit
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, Estimate, Scheme, System
from sim.updates.source import source_of

_QPSK = np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4).astype(np.complex64)


@PartTraits(gives_only_signs=True)
class FskMajorityVote(Scheme):
    """Each weight has two symbols, and a client lights the one for its update's sign.

    The base station compares the energies of the two, so nobody needs pilots or a channel
    estimate. Every weight then moves by `vote_step`, times the global rate. A client abstains
    where its mean gradient is no larger than `threshold`.
    """

    uses = CHANNEL

    def __init__(
        self,
        system: System,
        *,
        vote_step: Annotated[Number, Field(gt=0)] = 1e-3,
        threshold: Annotated[Number, Field(ge=0)] = 0.0,
    ) -> None:
        super().__init__(system)
        self._step = vote_step
        config = system.config
        per_gradient = config.local_lr * config.local_steps if source_of(config).trains else 1
        self._least = threshold * per_gradient

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        if config.local_epochs and float(config.scheme_options.get("threshold", 0)):
            yield Conflict(
                ("scheme", "local_epochs", "scheme_options.threshold"),
                "scheme_options.threshold is on the mean gradient of local_steps steps: give "
                "those in place of local_epochs",
            )

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        values = unsplit(updates, self.system.model_size)
        # Random phases make the votes add in energy, and all clients arrive equally strong.
        amplitudes = np.sqrt(2 * uplink.fading.min() / uplink.fading, dtype=np.float32)
        phases = uplink.rng("phases").integers(4, size=values.shape, dtype=np.uint8)
        symbols = np.empty((len(values), 2 * values.shape[1]), np.complex64)
        for row, amplitude in enumerate(amplitudes):  # a row at a time stays in the cache
            lit = (amplitude * _QPSK).take(phases[row])
            symbols[row, ::2] = lit * (values[row] > self._least)
            symbols[row, 1::2] = lit * (values[row] < -self._least)

        heard = np.empty(symbols.shape[1])
        for interval in uplink.intervals(len(heard), pilot_length=0):
            parts = interval.send_data(symbols[:, interval.span]).view(np.float32)
            squares = np.einsum("mt,mt->t", parts, parts)
            heard[interval.span] = squares[::2] + squares[1::2]
        return Estimate(split(self._step * np.sign(heard[::2] - heard[1::2])))
