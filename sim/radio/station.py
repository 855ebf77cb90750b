"""A run's radio: its parts, and what the base station works out once for a set of clients."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.own_metrics import OwnMetrics, collecting
from sim.parts.stage import Stages
from sim.radio.air import Air
from sim.radio.channels.base import Channel
from sim.radio.covariance import Covariances
from sim.radio.recovery.draws import matrices_of
from sim.radio.recovery.matrices import Matrix
from sim.radio.separate import Separation, has_closed_form
from sim.radio.theory import blue_sinr, data_power

_TRIALS = 100
_TRIED = ("channel", "combiner")


class Station:
    def __init__(
        self, stages: Stages, channel: Channel, shape: tuple[int, int], seed: int | None = None
    ) -> None:
        """`shape` is (T, N), that of a measurement matrix. `seed` stands in for the run's."""
        self.channel = channel
        self.seed = stages.config.seed if seed is None else seed  # of matrices and scheme
        self.matrices = matrices_of(stages.config)(self.seed, shape)
        self.combiner = stages["combiner"]
        self.recovery = stages["recovery"]
        self.aggregation = stages["aggregation"]
        self._stages = stages
        # For the last set of clients, which is the only one if all take part.
        self._totals: dict[bytes, Covariances] = {}
        self._sinrs: dict[bytes, Real] = {}

    def total_covariance(self, air: Air) -> Covariances:
        if (key := air.clients.tobytes()) not in self._totals:
            self._totals = {key: air.covariances.total()}
        return self._totals[key]

    def mean_sinr(self, air: Air) -> Real:
        """1 over each client's mean NMSE under `send_separately`."""
        if has_closed_form(air, self.combiner):
            return blue_sinr(air.config, air.fading)
        if (key := air.clients.tobytes()) in self._sinrs:
            return self._sinrs[key].copy()
        saved = self._stages.saved_state(_TRIED)
        with collecting(OwnMetrics()):  # no round meets these draws, so their metrics are not kept
            sinr = self._tried_sinr(air)
        # What depends on a state would come out differently in a run that is resumed.
        if air.selection_draw is None and not self._stages.has_state(_TRIED):
            self._sinrs = {key: sinr.copy()}
        self._stages.restore_state(saved, _TRIED)
        return sinr

    def recover(
        self,
        matrices: Sequence[Matrix],
        symbols: Complex,
        counts: Indices,
        variances: Callable[[], Real],
    ) -> Complex:
        if self.recovery.part.traits.takes_all_rows:  # it reads common atoms from memory just once
            return self.recovery(matrices, symbols, counts, noise_variance=variances)
        each = functools.cache(lambda: variances().tolist())

        def one(row: int) -> Complex:
            handed = matrices[row], symbols[row], int(counts[row])
            return self.recovery(*handed, noise_variance=lambda: each()[row])

        vectors = np.array(list(map(one, range(len(matrices)))), np.complex64)
        if vectors.shape[1:] != matrices[0].shape[1:]:
            raise ValueError(f"the recovery must return {matrices[0].shape[1]} entries")
        return vectors

    def _tried_sinr(self, air: Air) -> Real:
        """Over draws that no round meets, or over noise alone if the selection saw the fading."""
        power, errors = data_power(air.config, air.fading), []
        for number in range(_TRIALS):
            trial = Air(self.channel, air.clients, -number, air.selection_draw)
            (interval,) = trial.intervals(1, air.config.pilot_length)
            errors.append(Separation(trial, interval, power, self.combiner).true_error())
        return power / np.mean(errors, axis=0)
