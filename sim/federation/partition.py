"""The built-in ways to deal the training set to the clients.

Each returns every client's examples, as indices into `labels`, and no two clients share one. Most
first make a table of counts, (clients, classes), so their sizes follow from those of the classes.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Indices, Real
from sim.errors import Conflict, InputError
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parameters.values import Whole
from sim.parts.traits import PartTraits
from sim.streams import stream

Counts = tuple[int, ...]  # of each class
_MOST_ATTEMPTS = 2000
_EQUAL_SHARES = functools.partial(PartTraits, depends_on_seed=False, sizes_follow_classes=True)


def _empty_if(is_empty: Callable[[Config, Counts], bool]) -> Callable[[RunFacts], list[Conflict]]:
    """Refuses equal shares that are so small that all are empty. It draws no partition."""

    def conflicts(run: RunFacts) -> list[Conflict]:
        config, kept = run.config, run.kept_counts
        if not is_empty(config, kept):
            return []
        keys = ("clients", "dataset", "partition", "shards_per_client", "validation_fraction")
        message = (
            f"clients = {config.clients}: equal shares under partition = {config.partition!r} are "
            f"empty, with {sum(kept):,} training examples and {min(kept):,} in the rarest class. "
            "Use fewer clients"
        )
        return [Conflict(keys, message)]

    return conflicts


def _other_number_of_clients(run: RunFacts) -> Iterator[Conflict]:
    if (named := run.data.clients) and named != run.config.clients:
        yield Conflict(
            ("partition", "dataset", "clients"),
            f"clients = {run.config.clients}: the data names {named:,} clients, so partition = "
            f"'natural' needs clients = {named}",
        )


def _no_class_is_enough(config: Config, kept: Counts) -> bool:
    return not _by_class(config.clients, kept).any()


@_EQUAL_SHARES(conflicts=_empty_if(_no_class_is_enough))
def by_class(labels: Indices, clients: int, rng: np.random.Generator) -> list[Indices]:
    return _deal(_by_class(clients, tuple(np.bincount(labels).tolist())), labels, rng)


@_EQUAL_SHARES(conflicts=_empty_if(lambda config, kept: sum(kept) < config.clients))
def iid(labels: Indices, clients: int, rng: np.random.Generator, config: Config) -> list[Indices]:
    return _deal(_iid(clients, np.bincount(labels), stream(config.seed, "shares")), labels, rng)


@PartTraits(reads={"dirichlet_alpha"}, sizes_follow_classes=True)
def dirichlet(
    labels: Indices, clients: int, rng: np.random.Generator, config: Config
) -> list[Indices]:
    """Each class is divided among the clients in Dirichlet(α) proportions."""
    counts, drawn = np.bincount(labels), stream(config.seed, "shares")
    proportions = drawn.dirichlet(np.full(clients, config.dirichlet_alpha), len(counts))
    return _deal(drawn.multinomial(counts, proportions).T, labels, rng)


@PartTraits(reads={"dirichlet_alpha"}, sizes_follow_classes=True)
def dirichlet_balanced(
    labels: Indices,
    clients: int,
    rng: np.random.Generator,
    config: Config,
    *,
    min_examples: Annotated[Whole, Field(ge=0)] = 10,
) -> list[Indices]:
    """NIID-Bench's rule (Li et al., arXiv 2102.02079), which draws until no client is too small."""
    counts, drawn = np.bincount(labels), stream(config.seed, "shares")
    for _ in range(_MOST_ATTEMPTS if min_examples * clients <= len(labels) else 0):
        table = _balanced(counts, drawn.dirichlet([config.dirichlet_alpha] * clients, len(counts)))
        if table.sum(axis=1).min() >= min_examples:
            return _deal(table, labels, rng)
    raise InputError(
        f"partition = 'dirichlet-balanced' finds no split of {len(labels):,} examples that gives "
        f"{min_examples:,} to each of {clients:,} clients, with dirichlet_alpha = "
        f"{config.dirichlet_alpha:g}: raise that, or lower clients or "
        "partition_options.min_examples"
    )


@_EQUAL_SHARES(
    reads={"shards_per_client"},
    conflicts=_empty_if(lambda config, kept: sum(kept) < config.shards_per_client * config.clients),
)
def shards(
    labels: Indices, clients: int, rng: np.random.Generator, config: Config
) -> list[Indices]:
    counts, drawn = np.bincount(labels), stream(config.seed, "shares")
    return _deal(_shards(clients, counts, config.shards_per_client, drawn), labels, rng)


@PartTraits(depends_on_seed=False, conflicts=_other_number_of_clients)
def natural(labels: Indices, clients: int, client_ids: Indices) -> list[Indices]:
    ends = np.bincount(client_ids, minlength=clients).cumsum()
    return np.split(np.argsort(client_ids, kind="stable"), ends[:-1])


def _deal(table: Indices, labels: Indices, rng: np.random.Generator) -> list[Indices]:
    pieces = [
        np.split(rng.permutation(np.flatnonzero(labels == label)), shares.cumsum())
        for label, shares in enumerate(table.T)
    ]
    return [np.concatenate([piece[k] for piece in pieces]) for k in range(len(table))]


@functools.lru_cache(maxsize=64)
def _by_class(clients: int, class_counts: Counts) -> Indices:
    """Classes go to clients in order, in equal pieces as large as the rarest class allows."""
    classes = len(class_counts)
    slots = np.arange(max(clients, classes))
    holds = np.zeros((clients, classes), np.int64)
    holds[slots * clients // len(slots), slots * classes // len(slots)] = 1
    return holds * (np.array(class_counts) // holds.sum(axis=0)).min()


def _balanced(counts: Indices, proportions: Real) -> Indices:
    """Class by class, among the clients that still have less than the mean size."""
    table = np.zeros(proportions.T.shape, np.int64)
    sizes = np.zeros(len(table), np.int64)
    for label, drawn in enumerate(proportions):
        has_room = sizes < counts.sum() / len(sizes)
        if not (shares := drawn * has_room).any():  # a tiny α gives all to one, who may be full
            shares[sizes.argmin()] = 1
        cuts = (np.cumsum(shares / shares.sum())[:-1] * counts[label]).astype(np.int64)
        table[:, label] = np.diff(cuts, prepend=0, append=counts[label])
        sizes += table[:, label]
    return table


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
