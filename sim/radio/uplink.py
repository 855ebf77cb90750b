"""All that a scheme may do in a round."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sim import merging
from sim.arrays import Complex, Indices, Real
from sim.radio import access
from sim.radio.channel import Channel, Interval
from sim.radio.matrices import Matrices, Matrix
from sim.streams import stream

Recovery = Callable[[Sequence[Matrix], Complex, Indices], Complex]


class Uplink:
    """One round's radio link. Row i of every array belongs to client `clients[i]`."""

    def __init__(
        self,
        round_number: int,
        clients: Indices,
        weights: Real,
        channel: Channel,
        matrices: Matrices,
        recovery: Recovery,
    ) -> None:
        self.round = round_number
        self.clients = clients
        self.weights = weights  # w_k, by sample count; they add up to 1
        self.fading = channel.fading  # β_k
        self._channel = channel
        self._matrices = matrices
        self._recovery = recovery

    def rng(self, name: str) -> np.random.Generator:
        """Randomness that depends only on the seed, `name` and the round."""
        return stream(self._channel.config.seed, f"scheme {name}", self.round)

    def matrix(self, client: int | None = None) -> Matrix:
        """A client's measurement matrix; without a client, the one that all have in common."""
        return self._matrices.draw(self.round, client)

    def send_separately(self, symbols: Complex) -> Complex:
        """Send (K, T) symbols with orthogonal pilots. Returns the estimate of each row."""
        return access.send_separately(self._channel, symbols)

    def send_sum(self, symbols: Complex) -> Complex:
        """Send (K, T) symbols with a common pilot. Returns the estimate of their weighted sum."""
        return access.send_sum(self._channel, symbols, self.weights)

    def intervals(self, length: int, pilot_length: int) -> Iterator[Interval]:
        """The bare channel, for a scheme with its own pilots, power rule or combiner."""
        return self._channel.intervals(length, pilot_length)

    def recover(
        self, matrices: Sequence[Matrix], symbols: Complex, sparsity: Indices | int
    ) -> Complex:
        """The sparse vector behind each row of `symbols`, by the run's `recovery`."""
        return self._recovery(matrices, symbols, np.broadcast_to(sparsity, len(matrices)))

    def merge(self, updates: Complex) -> Complex:
        """The clients' updates, (K, N), merged by the run's `aggregation`."""
        rows = np.ascontiguousarray(updates, np.complex64)
        return merging.merge(self._channel.config, rows, self.weights)
