"""Dealing the training set to the clients.

A partition is first a table of counts, which needs only the size of each class. So a sweep can be
checked before any data is loaded.
"""

import functools

import numpy as np

from sim.arrays import Indices
from sim.parameters.config import Config
from sim.streams import stream


def shares(config: Config, class_counts: tuple[int, ...]) -> Indices:
    """How many examples of each class each client gets: (clients, classes)."""
    if config.partition == "by-class":
        return _by_class(config.clients, class_counts)
    rng = stream(config.seed, "shares")
    counts = np.array(class_counts)
    if config.partition == "dirichlet":
        return _dirichlet(config.clients, counts, config.dirichlet_alpha, rng)
    if config.partition == "shards":
        return _shards(config.clients, counts, config.shards_per_client, rng)
    return _iid(config.clients, counts, rng)


def smallest_share(config: Config, class_counts: tuple[int, ...]) -> int:
    """The size of the smallest client, without drawing a partition where it needs none."""
    total = sum(class_counts)
    if config.partition == "iid":
        return total // config.clients
    if config.partition == "shards":
        return total // (config.clients * config.shards_per_client) * config.shards_per_client
    return int(shares(config, class_counts).sum(axis=1).min())


def partition(config: Config, labels: Indices, classes: int) -> list[Indices]:
    """Each client's examples, as indices into the training set. No two clients share one."""
    table = shares(config, tuple(np.bincount(labels, minlength=classes).tolist()))
    rng = stream(config.seed, "partition")
    pieces = [
        np.split(rng.permutation(np.flatnonzero(labels == label)), table[:, label].cumsum())
        for label in range(classes)
    ]
    return [np.concatenate([piece[k] for piece in pieces]) for k in range(config.clients)]


@functools.lru_cache(maxsize=64)
def _by_class(clients: int, class_counts: tuple[int, ...]) -> Indices:
    """Classes go to clients in order, in equal pieces as large as the rarest class allows."""
    classes = len(class_counts)
    slots = np.arange(max(clients, classes))
    holds = np.zeros((clients, classes), np.int64)
    holds[slots * clients // len(slots), slots * classes // len(slots)] = 1
    return holds * (np.array(class_counts) // holds.sum(axis=0)).min()


def _iid(clients: int, counts: Indices, rng: np.random.Generator) -> Indices:
    size = counts.sum() // clients
    labels = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return _tally(labels[: size * clients].reshape(clients, size), len(counts))


def _dirichlet(clients: int, counts: Indices, alpha: float, rng: np.random.Generator) -> Indices:
    """Each class is divided among the clients in Dirichlet(α) proportions."""
    return rng.multinomial(counts, rng.dirichlet(np.full(clients, alpha), len(counts))).T


def _shards(clients: int, counts: Indices, each: int, rng: np.random.Generator) -> Indices:
    size = counts.sum() // (clients * each)
    labels = np.repeat(np.arange(len(counts)), counts)[: size * clients * each]
    dealt = rng.permutation(labels.reshape(clients * each, size))
    return _tally(dealt.reshape(clients, each * size), len(counts))


def _tally(labels: Indices, classes: int) -> Indices:
    return np.stack([np.bincount(row, minlength=classes) for row in labels])
