"""A user's parts of the kinds that format 2 added."""

import numpy as np

from airsweep import Channel, Estimate, Scheme


class Probing(Scheme):
    """Calls what format 2 added to the Uplink."""

    def aggregate(self, updates, uplink):
        symbols = updates[:, :20]
        combined = uplink.send_separately(symbols)
        predicted = uplink.predicted_nmse
        trust = np.tanh(uplink.send_coded(10) / 100) * np.tanh(uplink.mean_sinr() / 100)
        update = np.zeros(self.system.length, np.complex64)
        update[:20] = (uplink.weights * trust) @ combined
        for interval in uplink.intervals(5, len(symbols)):
            error = uplink.estimate_channels(interval) - interval.data_channels
            update[20] += 1e-3 * error.sum()
        for interval in uplink.intervals(5, 1):
            update[21] += 1e-3 * uplink.estimate_sum(interval).sum()
        return Estimate(update, None, symbols, combined, predicted)


class Drifting(Channel):
    def __init__(self, site, *, memory: float = 0.9):
        super().__init__(site)
        self.memory = memory
        self.state["last"] = site.steering * np.exp(1j * site.angles * site.rng("start").random())

    def covariance(self, client):
        return 1.0

    def draw(self, rng):
        fresh = super().draw(rng)
        self.state["last"] = self.memory * self.state["last"] + np.sqrt(1 - self.memory**2) * fresh
        return self.state["last"]

    def change(self, channels, rng):
        return channels * np.exp(0.1j * rng.normal(size=len(self.site.fading)))


def on_a_line(clients, rng, config, *, ends_db: list[float] = (-6.0, 0.0)):
    return np.linspace(*ends_db, clients), rng.uniform(-60, 60, clients) + config.seed


class LeastServed:
    def __init__(self, *, weight: float = 1.0):
        self.weight = weight
        self.state = {"turns": np.zeros(4)}

    def __call__(self, clients, count, rng, round_number, fading, channels):
        gain = np.linalg.norm(channels, axis=0) / np.sqrt(fading)
        score = self.weight * self.state["turns"] - gain + rng.random(clients) / round_number
        chosen = np.argsort(score)[:count]
        self.state["turns"][chosen] += 1
        return chosen


def regularised(channels, power, noise, *, loading=1.0):
    gram = channels.conj().T @ channels
    level = loading * np.mean(np.atleast_2d(noise).diagonal().real)
    return np.linalg.solve(gram + np.diag(level / power), channels.conj().T)


class Smoothed:
    def __init__(self, *, memory: float = 0.5):
        self.memory = memory
        self.state = {"norm": np.zeros(1)}

    def __call__(self, updates, weights):
        mean = weights @ updates
        self.state["norm"] = self.memory * self.state["norm"] + np.linalg.norm(mean)
        return mean / (1 + self.state["norm"])


def matched(matrix, symbols, sparsity, noise_variance):
    vector = matrix.dense().conj().T @ symbols / (matrix.column_norms**2 + noise_variance)
    vector[np.argsort(np.abs(vector))[:-sparsity]] = 0
    return vector
