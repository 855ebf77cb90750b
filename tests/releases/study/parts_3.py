"""A user's parts of the kinds that format 3 added."""

from dataclasses import replace

import numpy as np

import airsweep


class EveryStep(airsweep.Blue):
    """Replaces each step of BLUE, and has metrics of its own."""

    def choose(self, update, count, rng):
        return rng.permutation(super().choose(update, 2 * count, rng))[:count]

    def sparsify(self, updates, uplink, counts=None):
        return super().sparsify(updates, uplink, 2 + uplink.clients % 2)

    def transmit(self, symbols, uplink):
        return 0.9 * super().transmit(symbols, uplink)

    def estimate(self, interval, uplink):
        pilots = airsweep.orthogonal_pilots(len(uplink.clients), interval.pilot_length)
        snr = 10 ** (self.system.config.snr_db / 10)
        return interval.send_pilots(pilots) @ np.linalg.pinv(pilots) / np.sqrt(snr)

    def recover(self, combined, matrices, uplink):
        return 1.1 * super().recover(combined, matrices, uplink)

    def merge(self, recovered, uplink):
        return super().merge(recovered.conj(), uplink).conj()

    def aggregate(self, updates, uplink):
        estimate = super().aggregate(updates, uplink)
        metrics = {"unsent": np.linalg.norm(self.state["residuals"])}
        if uplink.round % 2:
            metrics["entries"] = np.count_nonzero(estimate.update)
        return replace(estimate, metrics=metrics)


class Damped(airsweep.SumDiff):
    def recover(self, combined, matrix, uplink):
        return 0.5 * super().recover(combined, matrix, uplink)


class Lossless(airsweep.SparseScheme):
    def aggregate(self, updates, uplink):
        sent = self.sparsify(updates, uplink)
        return airsweep.Estimate(uplink.weights @ sent, sent)


def blobs(*, count: int = 100):
    rng = np.random.default_rng(1)
    labels = np.arange(count) % 2
    return rng.normal(labels[:, None], size=(count, 5)), labels, rng.integers(4, size=count)


def overlapping(labels, clients, rng, client_ids, *, shared: int = 3):
    common = rng.choice(len(labels), shared, replace=False)
    return [np.union1d(common, np.flatnonzero(client_ids == k)) for k in range(clients)]


class Averaged:
    def __init__(self, *, decay: float = 0.01):
        self.decay = decay
        self.state = {}

    def __call__(self, update, weights, round_number):
        self.state["total"] = self.state.get("total", 0) + update
        return self.state["total"] / round_number - self.decay * weights
