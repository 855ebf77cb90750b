"""Power control: how loudly each client sends.

Each rule takes the linear large-scale fading β of the round's K clients, (K,). It returns their
shares of full power for the data, (K,), or a pair of those for the pilots and the data.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real
from sim.parameters.config import Config
from sim.parameters.values import Number
from sim.parts.traits import PartTraits
from sim.radio.theory import known_power, linear


@PartTraits(closed_form=True)
def full(fading: Real) -> Real:
    """Every client sends at full power."""
    return np.ones_like(fading)


@PartTraits(closed_form=True)
def capped(fading: Real, config: Config) -> Real:
    """Strong clients lower their power until they arrive `power_cap_db` above the weakest."""
    return np.minimum(1, linear(config.power_cap_db) * fading.min() / fading)


@PartTraits(closed_form=True)
def fractional(
    fading: Real, *, exponent: Annotated[Number, Field(ge=0, le=1)] = 0.5, pilots: bool = False
) -> Real | tuple[Real, Real]:
    """(β_min/β_k)^exponent, for the data and perhaps the pilots. At 1 all arrive equally strong."""
    shares = (fading.min() / fading) ** exponent
    return (shares, shares) if pilots else shares


@PartTraits(closed_form=True)
def max_min(fading: Real, config: Config) -> Real:
    """γ_min/γ_k, where γ_k is the mean square of the estimate of client k's channel.

    All clients then have the same SINR under zero-forcing on Rayleigh fading.
    """
    known = known_power(config, fading)
    return known.min() / known
