"""A power control: each client aims to arrive at one SNR, and sends at full power if it cannot."""

import numpy as np

from airsweep import Config


def target_snr(fading: np.ndarray, config: Config, *, target_db: float = 0.0) -> np.ndarray:
    return np.minimum(1, 10 ** ((target_db - config.snr_db) / 10) / fading)
