"""A tapped delay line, as OFDM sees it. This file uses only public names, so you can copy it.

The taps are those of TDL-A, in table 7.7.2-1 of 3GPP TR 38.901.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from sim import Channel, Site

# fmt: off
_DELAYS = np.array([  # in delay spreads
    0.0, 0.3819, 0.4025, 0.5868, 0.4610, 0.5375, 0.6708, 0.5750, 0.7618, 1.5375, 1.8978, 2.2242,
    2.1718, 2.4942, 2.5119, 3.0582, 4.0810, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586,
])
_POWERS_DB = np.array([
    -13.4, 0.0, -2.2, -4.0, -6.0, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7,
    -12.4, -15.2, -10.8, -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7,
])
# fmt: on


class Tdl(Channel):
    """H(f) = Σ h_l·exp(−j2πf·τ_l), with independent Rayleigh taps h_l that are new in each round.

    A round's intervals are neighbouring groups of subcarriers, `spacing_hz` apart. Each is flat.
    """

    def __init__(
        self,
        site: Site,
        *,
        delay_spread_ns: Annotated[float, Field(ge=0, le=1e9)] = 100.0,
        spacing_hz: Annotated[float, Field(gt=0, le=1e12)] = 180e3,
    ) -> None:
        super().__init__(site)
        powers = 10 ** (_POWERS_DB / 10)
        self._amplitudes = np.sqrt(powers / powers.sum() / 2)
        self._turns_per_interval = spacing_hz * _DELAYS * delay_spread_ns * 1e-9

    def covariance(self, client: int) -> float:
        return 1.0

    def draw(  # type: ignore[override]
        self, rng: np.random.Generator, interval: int, round_rng: np.random.Generator
    ) -> np.ndarray:
        config = self.site.config
        shape = config.antennas, config.clients, 2 * len(_DELAYS)
        taps = round_rng.standard_normal(shape, np.float32).view(np.complex64)
        turned = self._amplitudes * np.exp(-2j * np.pi * (interval - 1) * self._turns_per_interval)
        return taps @ turned.astype(np.complex64)
