"""Rules by which a server that sees each client's update merges them. Rows are clients."""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parts.traits import PartTraits

_WEISZFELD_STEPS = 100


@PartTraits(needs_only_the_sum=True)
def weighted_sum(updates: Complex, weights: Real) -> Complex:
    return weights.astype(np.complex64) @ updates


@PartTraits(reads={"clip_factor"})
def clipped_mean(updates: Complex, weights: Real, config: Config) -> Complex:
    """Shrink every update that is longer than `clip_factor` times the median of those not zero."""
    norms = np.sqrt(energy(updates))
    limit = config.clip_factor * np.median(norms[norms != 0]) if norms.any() else 0.0
    shrink = np.divide(limit, norms, out=np.ones_like(norms), where=norms > limit)
    return weighted_sum(updates, weights * shrink)


def _trimmed_at_each_end(config: Config, clients: int) -> int:
    return int(config.trim_fraction * clients + 1e-9)


def _trims_nobody(run: RunFacts) -> Iterator[str]:
    config, clients = run.config, run.config.clients_per_round
    if config.trim_fraction and not _trimmed_at_each_end(config, clients):
        yield (
            f"trim_fraction = {config.trim_fraction:g} of the {clients:,} clients in a round "
            "trims nobody, so trimmed-mean is their mean with equal weights: raise trim_fraction"
        )


@PartTraits(reads={"trim_fraction"}, notes=_trims_nobody)
def trimmed_mean(updates: Complex, weights: Real, config: Config) -> Complex:
    """For each real number, the plain mean without the ⌊trim_fraction·K⌋ lowest and highest."""
    cut = _trimmed_at_each_end(config, len(updates))
    ordered = np.sort(updates.view(np.float32), axis=0)
    return ordered[cut : len(updates) - cut].mean(axis=0).view(np.complex64)


def geometric_median(updates: Complex, weights: Real) -> Complex:
    """The point of least weighted distance to the updates, by Weiszfeld's iteration.

    The point is always a mix of the updates, so the distances follow from their inner products.
    """
    parts = updates.view(np.float32).astype(np.float64)
    inner = parts @ parts.T
    squares = inner.diagonal()
    if not squares.any():
        return updates[0].copy()
    nearest = 1e-12 * np.median(squares[squares != 0])  # keeps the division finite at an update
    mix = weights
    for _ in range(_WEISZFELD_STEPS):
        pull = inner @ mix
        mix = weights / np.sqrt(np.maximum(squares - 2 * pull + mix @ pull, nearest))
        mix /= mix.sum()
    return weighted_sum(updates, mix)
