"""A channel that changes between pilots and data: Rayleigh fading with Jakes's correlation."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import j0

from airsweep import Channel, Site


class Ageing(Channel):
    def __init__(
        self, site: Site, *, speed_kmh: float = 30, carrier_hz: float = 2e9, delay_s: float = 1e-3
    ) -> None:
        super().__init__(site)
        self.kept = j0(2 * np.pi * speed_kmh / 3.6 * carrier_hz * delay_s / speed_of_light)

    def covariance(self, client: int) -> float:
        return 1.0

    def change(self, channels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.kept * channels + np.sqrt(1 - self.kept**2) * self.draw(rng)
