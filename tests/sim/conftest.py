import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sim import Config, System, Uplink
from sim.parts.stage import Stages
from sim.planning.prepare import prepare
from sim.radio.air import Air
from sim.radio.environment import Environment
from sim.radio.station import Station


class Bench:
    """A scheme and its link without any learning, for updates of `length` complex entries."""

    def __init__(self, length=200, **values):
        defaults = {"dataset": "mnist-mini", "batch_size": 1, "sparsity": 4, "measurements": 60}
        stages = Stages(prepare(Config(**defaults | values)).parts)
        config = self.config = stages.config
        self.environment = Environment(stages)
        self.channel = self.environment.channel
        self.fading = self.channel.site.fading
        self.system = System(config, 2 * length, self.fading)
        self.scheme = stages.make("scheme", self.system)
        self.station = Station(stages, (self.system.measurements, length))
        self.matrices = self.station.matrices
        self.clients = np.arange(config.clients)
        self.weights = np.full(config.clients, 1 / config.clients)
        self.round = 0

    def uplink(self):
        self.round += 1
        self.environment.begin_round(self.round)
        self.air = Air(self.environment, self.clients, self.weights, self.round)
        return Uplink(self.station, self.air)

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
