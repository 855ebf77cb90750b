"""A user's scheme and recovery, as the manual of format 1 describes them."""

import os
from pathlib import Path

import numpy as np

import sim
from sim import Estimate, Matrix, Scheme, System, Uplink

# Ray's workers load this file too. One that ran the installed airsweep would agree with itself.
assert Path(sim.__file__).parents[1].samefile(os.environ["TREE_UNDER_TEST"]), sim.__file__


class RandomEntries(Scheme):
    """Sends through every method of the Uplink, and remembers what it has not sent."""

    def __init__(self, system: System, *, entries: int = 30, share: float = 0.5) -> None:
        super().__init__(system)
        self.entries, self.share = entries, share
        self.state["unsent"] = np.zeros((system.config.clients, system.length), np.complex64)

    @classmethod
    def conflicts(cls, config):
        if config.antennas < 2:
            yield ("antennas",), "it needs two antennas"

    def predicted_sinr(self):
        return self.system.fading * self.system.measurements

    def aggregate(self, updates: np.ndarray, uplink: Uplink) -> Estimate:
        full = updates + self.state["unsent"][uplink.clients]
        pattern = uplink.rng("pattern").choice(self.system.length, self.entries, replace=False)
        sent = np.zeros_like(full)
        sent[:, pattern] = full[:, pattern]
        self.state["unsent"][uplink.clients] = full - sent

        matrices = [uplink.matrix(client) for client in uplink.clients]
        symbols = np.stack([matrix.forward(x) for matrix, x in zip(matrices, sent, strict=True)])
        combined = uplink.send_separately(symbols)
        update = uplink.merge(uplink.recover(matrices, combined, self.system.sparsity))
        update[pattern] += self.share * uplink.send_sum(sent[:, pattern])
        return Estimate(update, sent, symbols, combined)


class BareChannel(Scheme):
    """Does its own pilots and combining."""

    uses = frozenset({"snr_db", "antennas", "coherence_length", "fading_min_db"})

    def aggregate(self, updates, uplink):
        count, length = len(uplink.clients), 50
        phases = np.exp(1j * np.angle(updates[:, :length]))
        update = np.zeros(self.system.length, np.complex64)
        for interval in uplink.intervals(length, count):
            heard = interval.send_pilots(np.eye(count, dtype=complex))
            beam = (heard + interval.channels) @ (uplink.weights / np.sqrt(uplink.fading))
            data = interval.send_data(phases[:, interval.span])
            update[interval.span] = 1e-5 / uplink.round * (beam.conj() @ data)
        return Estimate(update)


def thresholding(matrix: Matrix, symbols, sparsity, *, steps: int = 20):
    step_size = 0.5 / np.mean(matrix.column_norms**2)
    vector = np.zeros(matrix.shape[1], np.complex64)
    for _ in range(steps):
        vector += step_size * matrix.adjoint(symbols - matrix.forward(vector))
        vector[np.argsort(np.abs(vector))[:-sparsity]] = 0
    return vector
