"""A run's radio: its parts, and what the base station works out once for a set of clients."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.parts.stage import Stage
from sim.parts.state import restore_state, saved_state
from sim.radio.air import Air
from sim.radio.channels.base import Channel
from sim.radio.covariance import Covariances
from sim.radio.recovery.matrices import Matrices, Matrix
from sim.radio.recovery.message_passing import amp
from sim.radio.recovery.pursuit import mp_iht, omp
from sim.radio.separate import Separation, has_closed_form
from sim.radio.theory import blue_sinr, data_power

_TRIALS = 100


@dataclass
class Station:
    channel: Channel
    matrices: Matrices
    combiner: Stage
    recovery: Stage
    aggregation: Stage
    # For the last set of clients, which is the only one if all take part.
    _totals: dict[bytes, Covariances] = field(default_factory=dict)
    _sinrs: dict[bytes, Real] = field(default_factory=dict)

    @property
    def parts(self) -> dict[str, Any]:
        """What may have a `state`, by its kind."""
        stages = self.combiner, self.recovery, self.aggregation
        return {"channel": self.channel} | {stage.part.key: stage.body for stage in stages}

    def total_covariance(self, air: Air) -> Covariances:
        if (key := air.clients.tobytes()) not in self._totals:
            self._totals = {key: air.covariances.total()}
        return self._totals[key]

    def mean_sinr(self, air: Air) -> Real:
        """1 over each client's mean NMSE under `send_separately`."""
        if has_closed_form(air):
            return blue_sinr(air.config, air.fading)
        if (key := air.clients.tobytes()) in self._sinrs:
            return self._sinrs[key].copy()
        tried = {"channel": self.channel, "combiner": self.combiner.body}
        saved = saved_state(tried)
        sinr = self._tried_sinr(air)
        # What depends on a state would come out differently in a run that is resumed.
        if air.selection_draw is None and not saved_state(tried):
            self._sinrs = {key: sinr.copy()}
        restore_state(tried, saved)
        return sinr

    def recover(
        self,
        matrices: Sequence[Matrix],
        symbols: Complex,
        counts: Indices,
        variances: Callable[[], Real],
    ) -> Complex:
        # The built-in ones take all rows at once, which reads common atoms from memory just once.
        config = self.channel.site.config
        if config.recovery == "mp-iht":
            return mp_iht(matrices, symbols, counts, config.iht_iterations)
        if config.recovery == "omp":
            return omp(matrices, symbols, counts)
        if config.recovery == "amp":
            return amp(matrices, symbols, counts)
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
