"""Who takes part in a round. A selection returns at most `count` of the numbers below `clients`."""

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.parts.stage import Stage
from sim.parts.traits import PartTraits


@PartTraits(takes_everyone=True)
def at_random(clients: int, count: int, rng: np.random.Generator) -> Indices:
    return rng.permutation(clients)[:count]


@PartTraits(takes_everyone=True)
def round_robin(clients: int, count: int, round_number: int) -> Indices:
    return ((round_number - 1) * count + np.arange(count)) % clients


@PartTraits(takes_everyone=True)
def best_channel(
    clients: int, count: int, channels: Complex, fading: Real, *, relative: bool = False
) -> Indices:
    """The largest ‖g_k‖², or with `relative` the largest ‖g_k‖²/β_k, which gives all a turn."""
    return np.argsort(-energy(channels.T) / (fading if relative else 1), kind="stable")[:count]


def checked_choice(selection: Stage, chosen: Indices) -> Indices:
    """In rising order."""
    config, found = selection.config, np.asarray(chosen if np.ndim(chosen) else list(chosen))
    clients = np.unique(found).astype(np.int64)
    whole = found.dtype.kind in "iu" or not found.size
    if not (whole and found.shape == clients.shape and len(clients) <= config.clients_per_round):
        raise selection.failure(
            f"must return up to {config.clients_per_round} different whole numbers, not {chosen!r}"
        )
    if found.size and not 0 <= clients[0] <= clients[-1] < config.clients:
        raise selection.failure(f"must return clients from 0 to {config.clients - 1}: {chosen!r}")
    return clients
