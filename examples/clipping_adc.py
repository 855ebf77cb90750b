"""A front end: an ADC with equal steps, which clips at `reach` times each antenna's RMS value."""

import numpy as np


def clipping_adc(
    received: np.ndarray, rng: np.random.Generator, *, bits: int = 3, reach: float = 2.0
) -> np.ndarray:
    half = 2 ** (bits - 1)
    step = reach / half * np.sqrt(np.mean(np.abs(received) ** 2, axis=1, keepdims=True))

    def rounded(part: np.ndarray) -> np.ndarray:
        return step * (np.clip(np.floor(part / step), -half, half - 1) + 0.5)

    return rounded(received.real) + 1j * rounded(received.imag)
