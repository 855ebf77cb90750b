"""Holding out a part of each class, in the same way for every seed."""

from collections.abc import Sequence

import numpy as np

from sim.arrays import Indices, Real
from sim.streams import stream

_QUANTILES = 10
_FEWEST_IN_A_QUANTILE = 5  # so that a fifth of each can be held out


def quantiles(targets: Real) -> Indices:
    """Classes for examples with real targets: ten equal groups, by their first target."""
    count = min(_QUANTILES, max(1, len(targets) // _FEWEST_IN_A_QUANTILE))
    ranks = np.argsort(np.argsort(targets[:, 0], kind="stable"))
    return ranks * count // len(targets)


def held_counts(class_counts: Sequence[int] | Indices, fraction: float) -> Indices:
    """Each class keeps at least one example."""
    counts = np.asarray(class_counts)
    return np.minimum(np.round(fraction * counts), np.maximum(counts - 1, 0)).astype(np.int64)


def hold_out(labels: Indices, fraction: float, purpose: str) -> tuple[Indices, Indices]:
    """The examples that are kept and those that are held out, each in their own order.

    Which they are does not depend on what the classes are called.
    """
    held = np.zeros(len(labels), bool)
    if fraction:
        counts = np.bincount(labels)
        order = np.lexsort((stream(0, purpose).permutation(len(labels)), labels))
        place_in_class = np.arange(len(labels)) - np.repeat(counts.cumsum() - counts, counts)
        held[order] = place_in_class < np.repeat(held_counts(counts, fraction), counts)
    return np.flatnonzero(~held), np.flatnonzero(held)
