"""The built-in ways to deal the training set to the clients.

Each returns every client's examples, as indices into `labels`, and no two clients share one. Most
first make a table of counts, (clients, classes), so their sizes follow from those of the classes.
"""

import functools

import numpy as np

from sim.arrays import Indices
from sim.parameters.config import Config
from sim.streams import stream


def by_class(labels: Indices, clients: int, rng: np.random.Generator) -> list[Indices]:
    return _deal(_by_class(clients, tuple(np.bincount(labels).tolist())), labels, rng)


def iid(labels: Indices, clients: int, rng: np.random.Generator, config: Config) -> list[Indices]:
    return _deal(_iid(clients, np.bincount(labels), stream(config.seed, "shares")), labels, rng)


def dirichlet(
    labels: Indices, clients: int, rng: np.random.Generator, config: Config
) -> list[Indices]:
    """Each class is divided among the clients in Dirichlet(α) proportions."""
    counts, drawn = np.bincount(labels), stream(config.seed, "shares")
    proportions = drawn.dirichlet(np.full(clients, config.dirichlet_alpha), len(counts))
    return _deal(drawn.multinomial(counts, proportions).T, labels, rng)


def shards(
    labels: Indices, clients: int, rng: np.random.Generator, config: Config
) -> list[Indices]:
    counts, drawn = np.bincount(labels), stream(config.seed, "shares")
    return _deal(_shards(clients, counts, config.shards_per_client, drawn), labels, rng)


def natural(labels: Indices, clients: int, client_ids: Indices) -> list[Indices]:
    ends = np.bincount(client_ids, minlength=clients).cumsum()
    return np.split(np.argsort(client_ids, kind="stable"), ends[:-1])


def all_shares_empty(config: Config, class_counts: tuple[int, ...]) -> bool:
    """Whether equal shares are so small that they are all empty. It draws no partition."""
    if config.partition == "by-class":
        return not _by_class(config.clients, class_counts).any()
    pieces = {"iid": 1, "shards": config.shards_per_client}.get(config.partition, 0)
    return sum(class_counts) < pieces * config.clients


def _deal(table: Indices, labels: Indices, rng: np.random.Generator) -> list[Indices]:
    pieces = [
        np.split(rng.permutation(np.flatnonzero(labels == label)), shares.cumsum())
        for label, shares in enumerate(table.T)
    ]
    return [np.concatenate([piece[k] for piece in pieces]) for k in range(len(table))]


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


def _shards(clients: int, counts: Indices, each: int, rng: np.random.Generator) -> Indices:
    size = counts.sum() // (clients * each)
    labels = np.repeat(np.arange(len(counts)), counts)[: size * clients * each]
    dealt = rng.permutation(labels.reshape(clients * each, size))
    return _tally(dealt.reshape(clients, each * size), len(counts))


def _tally(labels: Indices, classes: int) -> Indices:
    return np.stack([np.bincount(row, minlength=classes) for row in labels])
