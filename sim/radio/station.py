"""The parts of a run's receiver, and what it works out from their statistics."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.own_metrics import OwnMetrics, collecting
from sim.parts.stage import Stages
from sim.radio.air import HARDWARE, Air
from sim.radio.channels.base import extras_of
from sim.radio.recovery.draws import matrices_of
from sim.radio.recovery.matrices import Matrix
from sim.radio.separate import Separation, has_closed_form
from sim.radio.theory import blue_sinr

_TRIALS = 100
_TRIALS_WITH_DATA = 25  # for hardware that is not ideal
_ON_THE_AIR = ("channel", *HARDWARE)


class Station:
    def __init__(self, stages: Stages, shape: tuple[int, int], seed: int | None = None) -> None:
        """`shape` is (T, N), that of a measurement matrix. `seed` stands in for the run's."""
        self.seed = stages.config.seed if seed is None else seed  # of matrices and scheme
        self.matrices = matrices_of(stages.config)(self.seed, shape)
        self.combiner = stages["combiner"]
        self.recovery = stages["recovery"]
        self.aggregation = stages["aggregation"]
        self._stages, self._measurements = stages, shape[0]
        self._last_key: list[bytes] | None = None
        self._last_sinr: Real = np.empty(0)

    def mean_sinr(self, air: Air) -> Real:
        """1 over each client's mean NMSE under `send_separately`."""
        powers = air.allocation.powers
        if has_closed_form(air, self.combiner):
            return blue_sinr(air.config, air.fading, powers.data, powers.pilots)
        numbers = air.allocation.pilot_numbers(air.config.pilot_length)
        key = [np.asarray(each).tobytes() for each in (air.clients, air.fading, numbers, *powers)]
        if key != self._last_key or air.environment.changes_by_round:
            self._last_sinr, lasts = self._tried_sinr(air)
            # Keeping one that does not last would give a resumed run other results.
            self._last_key = key if lasts else None
        return self._last_sinr.copy()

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
            raise ValueError(
                f"the recovery must return {matrices[0].shape[1]} entries, as one vector"
            )
        return vectors

    def _tried_sinr(self, air: Air) -> tuple[Real, bool]:
        """Over draws that no round meets, or over noise alone if the selection saw the fading.

        It also says whether another round would find the same.
        """
        config, common = air.config, air.environment.stages
        power, errors = air.allocation.powers.data, []
        length = min(self._measurements, config.coherence_length - config.pilot_length)
        with (
            common.keeping_state(_ON_THE_AIR),
            self._stages.keeping_state(["combiner"]),
            collecting(OwnMetrics()),  # no round meets these draws, so their metrics are not kept
        ):
            for number in range(_TRIALS if air.is_ideal else _TRIALS_WITH_DATA):
                trial = air.trial(number)
                (interval,) = trial.intervals(length, config.pilot_length)
                errors.append(Separation(trial, interval, power, self.combiner).true_error())
            remembers = common.has_state(_ON_THE_AIR) or self._stages.has_state(["combiner"])
        channel = type(air.environment.channel)
        asked = {*extras_of(channel, "draw"), *extras_of(channel, "change")}
        asked.update(*(common[key].part.asks for key in HARDWARE))
        lasts = not (remembers or "round_number" in asked) and air.selection_draw is None
        return power / np.mean(errors, axis=0), lasts
