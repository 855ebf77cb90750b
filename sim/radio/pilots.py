"""Which pilot each client sends. There are `pilot_length` orthogonal ones, numbered from 0.

Each rule takes the linear β of the round's K clients, (K,), and returns their pilots, (K,).
"""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Indices, Real
from sim.facts import RunFacts
from sim.parts.traits import PartTraits


@PartTraits(needs_pilot_per_client=True, memory_bytes=lambda run: 0)
def orthogonal(fading: Real, pilot_length: int) -> Indices:
    """Each client has a pilot of its own, which needs `pilot_length` ≥ K."""
    return np.arange(len(fading))


def _nothing_to_share(run: RunFacts) -> Iterator[str]:
    config = run.config
    if config.pilot_length >= config.clients_per_round:
        yield (
            f"pilots = 'reused' has no effect with pilot_length = {config.pilot_length}: each of "
            f"the {config.clients_per_round} clients in a round still has a pilot of its own"
        )


def _estimator_bytes(run: RunFacts) -> int:
    """Four matrices for each client, unless the channel's covariances are known to be diagonal."""
    config = run.config
    entries = config.antennas ** (1 if run.parts.traits("channel").diagonal else 2)
    return 4 * 16 * config.clients_per_round * entries


@PartTraits(notes=_nothing_to_share, memory_bytes=_estimator_bytes)
def reused(fading: Real, pilot_length: int) -> Indices:
    """The round's clients take the pilots in turn, and start again after the last."""
    return np.arange(len(fading)) % pilot_length
