"""How the model reaches the clients. Each returns what they receive, (K, d)."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Indices, Real
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.values import Decibels, Number
from sim.parts.traits import PartTraits

_USUAL_SNR_DB = 30.0


@PartTraits(can_be_skipped=True)
def exact(weights: Real, clients: Indices, rng: np.random.Generator) -> Real:
    return np.tile(weights, (len(clients), 1))


def _noise_given_twice(run: RunFacts) -> Iterator[Conflict]:
    return run.at_most_one_option("downlink", "deviation", "snr_db")


@PartTraits(conflicts=_noise_given_twice)
def noisy(
    weights: Real,
    clients: Indices,
    rng: np.random.Generator,
    *,
    deviation: Annotated[Number, Field(ge=0)] | None = None,
    snr_db: Decibels | None = None,
) -> Real:
    """Each client gets Gaussian noise of its own, as in Amiri et al., arXiv 2008.11141.

    `snr_db` is the weights' mean square over the noise's variance.
    """
    if deviation is None:
        snr = 10 ** ((_USUAL_SNR_DB if snr_db is None else snr_db) / 10)
        deviation = float(np.sqrt(np.mean(np.square(weights, dtype=float)) / snr))
    return weights + deviation * rng.standard_normal((len(clients), len(weights)), np.float32)
