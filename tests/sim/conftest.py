import functools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sim import Config, System, Uplink
from sim.federation.merging import merge
from sim.planning.prepare import prepare
from sim.planning.resolve import options_of, scheme_class
from sim.radio.channel import Channel
from sim.radio.recovery.matrices import Matrices
from sim.radio.recovery.pursuit import mp_iht
from sim.radio.theory import large_scale_fading


class Bench:
    """A scheme and its link without any learning, for updates of `length` complex entries."""

    def __init__(self, length=200, **values):
        defaults = {"dataset": "mnist-mini", "batch_size": 1, "sparsity": 4, "measurements": 60}
        config = self.config = prepare(Config(**defaults | values)).config
        self.fading = large_scale_fading(config)
        self.system = System(config, 2 * length, self.fading)
        self.scheme = scheme_class(config)(self.system, **options_of(config, "scheme"))
        self.matrices = Matrices(config.matrices, config.seed, (config.measurements, length))
        self.clients = np.arange(config.clients)
        self.weights = np.full(config.clients, 1 / config.clients)
        self.round = 0

    def uplink(self):
        self.round += 1
        self.channel = Channel(self.config, self.fading, self.clients, self.round)
        recovery = functools.partial(mp_iht, iterations=self.config.iht_iterations)
        parts = self.channel, self.matrices, recovery, functools.partial(merge, self.config)
        return Uplink(self.round, self.clients, self.weights, *parts)

    def deliver(self, updates):
        return self.scheme.aggregate(updates.astype(np.complex64), self.uplink())


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    """Idle BLAS and OpenMP threads spin, which takes the cores from the other test workers."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def bench():
    return Bench


@pytest.fixture
def gaussian():
    """Complex normal arrays from NumPy's own generator, seeded anew for each test."""
    rng = np.random.default_rng(7)
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
