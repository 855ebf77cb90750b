"""Federated averaging in plain PyTorch and NumPy, written from docs/method.md.

It imports nothing of `sim`, so it also draws its own participants, batches and attackers.
"""

import hashlib

import numpy as np
import torch
from scipy import stats


def generator(seed, name, *position):
    digest = hashlib.sha256(repr((seed, name, *position)).encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "big")))


def linear(input_shape, classes):
    return torch.nn.Linear(*input_shape, classes)


class Clients:
    """Client k holds all the examples of the classes `holdings[k]`."""

    def __init__(self, seed, inputs, labels, holdings):
        self.seed, self.inputs, self.labels = seed, torch.tensor(inputs), torch.tensor(labels)
        rng = generator(seed, "partition")
        shuffled = [rng.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
        self.examples = [np.concatenate([shuffled[label] for label in held]) for held in holdings]

    def participants(self, t, count):
        order = generator(self.seed, "participants", t).permutation(len(self.examples))
        return sorted(order[:count].tolist())

    def attackers(self, count):
        return generator(self.seed, "attackers").permutation(len(self.examples))[:count].tolist()

    def weights(self, clients):
        sizes = np.array([len(self.examples[client]) for client in clients])
        return sizes / sizes.sum()

    def update(self, module, start, client, t, *, steps, batch_size, rate):
        torch.nn.utils.vector_to_parameters(torch.tensor(start), module.parameters())
        optimiser = torch.optim.SGD(module.parameters(), lr=rate)
        rng = generator(self.seed, "batches", t, client)
        for _ in range(steps):
            batch = rng.choice(self.examples[client], batch_size, replace=False, shuffle=False)
            optimiser.zero_grad()
            loss = torch.nn.functional.cross_entropy(module(self.inputs[batch]), self.labels[batch])
            loss.backward()
            optimiser.step()
        return torch.nn.utils.parameters_to_vector(module.parameters()).detach().numpy() - start


def keep_largest(updates, count, leader=None):
    """Real updates of even length, of which entries i and i + d/2 stay or go together."""
    sizes = np.hypot(*np.split(updates, 2, axis=1))
    kept = sizes >= np.sort(sizes, axis=1)[:, [-count]]
    return updates * np.tile(kept if leader is None else kept[leader], 2)


def merged(rule, updates, weights, *, clip_factor, trim_fraction):
    if rule == "clip":
        norms = np.linalg.norm(updates, axis=1)
        return weights * np.minimum(1, clip_factor * np.median(norms) / norms) @ updates
    if rule == "trimmed-mean":
        return stats.trim_mean(updates, trim_fraction)
    point = weights @ updates
    if rule == "geometric-median":
        for _ in range(1000):
            pull = weights / np.linalg.norm(updates - point, axis=1)
            point = pull @ updates / pull.sum()
    return point
