"""All that a scheme may do in a round."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.radio import access
from sim.radio.channel import Channel, Interval
from sim.radio.recovery.matrices import Matrices, Matrix
from sim.streams import stream

Recovery = Callable[[Sequence[Matrix], Complex, Indices], Complex]
Merging = Callable[[Complex, Real], Complex]


class Uplink:
    """One round's radio link, as the simulation hands it to a scheme.

    Row i of every array belongs to client `clients[i]`. K is the number of clients in the round,
    N the length of an update, T that of what is sent, and M the number of antennas.

    Attributes:
        round: The round's number, from 1.
        clients: (K,), who takes part, in rising order.
        weights: (K,), w_k: their shares of the examples that they hold together.
        fading: (K,), β_k: their linear large-scale fading.
    """

    def __init__(
        self,
        round_number: int,
        clients: Indices,
        weights: Real,
        channel: Channel,
        matrices: Matrices,
        recovery: Recovery,
        merging: Merging,
    ) -> None:
        self.round = round_number
        self.clients = clients
        self.weights = weights
        self.fading = channel.fading
        self._channel = channel
        self._matrices = matrices
        self._recovery = recovery
        self._merging = merging

    def rng(self, name: str) -> np.random.Generator:
        """Randomness that depends only on the seed, `name` and the round."""
        return stream(self._channel.config.seed, f"scheme {name}", self.round)

    def matrix(self, client: int | None = None) -> Matrix:
        """The T × N matrix of `client`, an entry of `clients`; without one, that common to all."""
        return self._matrices.draw(self.round, client)

    def send_separately(self, symbols: Complex) -> Complex:
        """Send (K, T) symbols with orthogonal pilots. Returns the estimate of each row, (K, T)."""
        return access.send_separately(self._channel, self._rows("send_separately", symbols))

    def send_sum(self, symbols: Complex) -> Complex:
        """Send (K, T) symbols with a common pilot. Returns the estimate of Σ w_k·x_k, (T,)."""
        return access.send_sum(self._channel, self._rows("send_sum", symbols), self.weights)

    def intervals(self, length: int, pilot_length: int) -> Iterator[Interval]:
        """The bare channel, for a scheme with its own pilots, power rule or combiner.

        Args:
            length: The data symbols that each client sends, over all the intervals.
            pilot_length: τp, the pilot symbols in each interval.

        Yields:
            Each coherence interval. Its `send_pilots` takes (K, τp) and its `send_data` the
            (K, n) symbols in its `span`; they return what the antennas hear, (M, τp) and (M, n).
            Its `channels` is the true (M, K) channel.
        """
        return self._channel.intervals(length, pilot_length)

    def recover(
        self, matrices: Sequence[Matrix], symbols: Complex, sparsity: Indices | int
    ) -> Complex:
        """The sparse vector behind each row of `symbols`, by the run's `recovery`.

        Args:
            matrices: The T × N matrix that measured each row.
            symbols: (rows, T).
            sparsity: The most entries that a vector may have: one number, or (rows,).

        Returns:
            (rows, N).
        """
        wanted = (len(matrices), *(matrix.shape[0] for matrix in matrices[:1]))
        if np.shape(symbols) != wanted:
            raise ValueError(
                f"recover needs a row of symbols for each matrix, so the shape {wanted}, "
                f"not {np.shape(symbols)}"
            )
        return self._recovery(matrices, symbols, np.broadcast_to(sparsity, len(matrices)))

    def merge(self, updates: Complex) -> Complex:
        """The clients' updates, (K, N), merged into one, (N,), by the run's `aggregation`."""
        rows = np.ascontiguousarray(self._rows("merge", updates), np.complex64)
        return self._merging(rows, self.weights)

    def _rows(self, method: str, array: Complex) -> Complex:
        """NumPy would hand a single row to every client."""
        shape, count = np.shape(array), len(self.clients)
        if len(shape) != 2 or shape[0] != count:
            raise ValueError(
                f"{method} needs a row for each of the round's {count} clients, so the shape "
                f"{count, *shape[-1:]}, not {shape}. A client that is silent has a row of zeros"
            )
        return np.asarray(array)
