"""A channel: Rician fading. The default draw has this covariance too, but is Gaussian."""

import numpy as np

from airsweep import Channel

DIRECT = 0.9  # the line of sight's share of the power, κ / (κ + 1)


class LineOfSight(Channel):
    def draw(self, rng: np.random.Generator) -> np.ndarray:
        steering = self.site.steering
        direct = steering * np.exp(2j * np.pi * rng.random(steering.shape[1]))
        scattered = rng.normal(size=(*steering.shape, 2)) @ [1, 1j] / np.sqrt(2)
        return np.sqrt(DIRECT) * direct + np.sqrt(1 - DIRECT) * scattered

    def covariance(self, client: int) -> np.ndarray:
        a = self.site.steering[:, client]
        return DIRECT * np.outer(a, a.conj()) + (1 - DIRECT) * np.eye(len(a))
