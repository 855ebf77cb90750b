"""All that a scheme may do in a round."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sim.arrays import Complex, Indices, Real
from sim.radio import separate, summed
from sim.radio.air import Air, Interval
from sim.radio.delivery import Delivery, Reception
from sim.radio.recovery.matrices import Matrix
from sim.radio.station import Station
from sim.streams import stream


class Uplink:
    """The radio link of one round, as a scheme's `aggregate` is handed it.

    The base station's M antennas receive Y = √ρ·Σ g_k·s_kᵀ + CN(0, 1) noise, where client k has the
    channel g_k and sends s_k. A client's symbols may have a mean square of at most 1. The link
    counts all that is sent in `channel_uses` and `energy`.

    Row i of every array belongs to client `clients[i]`. K is the number of clients in the round, N
    that of complex entries in an update, T that of data symbols and τp that of pilot symbols.

    Attributes:
        round: The round's number, from 1.
        clients: (K,), the numbers of the clients that take part, in rising order.
        weights: (K,), w_k: each one's share of the examples that these clients hold.
        fading: (K,), β_k: each one's linear large-scale fading in this round.
        predicted_nmse: The closed form for the error of the last `send_separately` or `send_sum`,
            as a mean over its rows. None where no closed form holds.
    """

    def __init__(self, station: Station, air: Air) -> None:
        self.round = air.round
        self.clients = air.clients
        self.weights = air.weights
        self.fading = air.fading
        self.predicted_nmse: float | None = None
        self._station = station
        self._air = air
        self._deliveries: list[Delivery] = []

    def rng(self, name: str) -> np.random.Generator:
        """A generator that depends only on the seed, `name` and the round."""
        return stream(self._station.seed, f"scheme {name}", self.round)

    def matrix(self, client: int | None = None) -> Matrix:
        """The T × N matrix for one of `clients`, or without one the matrix that all share."""
        return self._station.matrices.draw(self.round, client)

    def send_separately(
        self, symbols: Complex, estimator: separate.Estimator | None = None
    ) -> Complex:
        """Send all clients' symbols at once, and separate them at the base station, as BLUE does.

        Each row is scaled to its client's power, and the receiver undoes that. The parameters
        `pilots`, `power_control`, `channel_knowledge` and `combiner` apply.

        Args:
            symbols: (K, T), complex. A silent client has a row of zeros.
            estimator: Called with each interval in place of `estimate_channels`.

        Returns:
            (K, T), the base station's estimate of each row.
        """
        rows, combiner = self._rows("send_separately", symbols), self._station.combiner
        return self._note(separate.send_separately(self._air, combiner, rows, estimator))

    def send_sum(self, symbols: Complex) -> Complex:
        """Send the clients' symbols so that they add up in the air, as SUM does.

        All clients send one pilot, and each inverts its large-scale fading.

        Args:
            symbols: (K, T), complex, with the rows x_k.

        Returns:
            (T,), the base station's estimate of Σ w_k·x_k.
        """
        return self._note(summed.send_sum(self._air, self._rows("send_sum", symbols), self.weights))

    def send_coded(self, length: int, speaking: ArrayLike = True) -> Real:
        """Send `length` symbols of an ideal code, as `send_separately` would send them.

        Args:
            length: The data symbols of each client.
            speaking: (K,), false for a client that stays silent.

        Returns:
            (K,), the bits that each client's link has carried.
        """
        each = np.broadcast_to(np.asarray(speaking, bool), len(self.clients))
        return separate.send_coded(self._air, self._station.combiner, length, each)

    def mean_sinr(self) -> Real:
        """(K,), each client's expected linear SINR under `send_separately`. Nothing is sent."""
        return self._station.mean_sinr(self._air)

    def reception(self) -> Reception:
        """How well the last `send_separately` went, as the base station reckons it. It is free.

        Returns:
            `gain`, `signal` and `noise`, each (K,). A row's estimate is `gain` times its symbols,
            whose mean square is `signal`, plus noise with the variance `noise`.
        """
        found = [each.reception for each in self._deliveries if each.reception]
        if not found:
            raise ValueError("reception describes what send_separately sent: call that first")
        return found[-1]()

    def intervals(self, length: int, pilot_length: int) -> Iterator[Interval]:
        """The bare channel, for a scheme with its own pilots, power rule or combiner.

        Args:
            length: The data symbols that each client sends, over all the intervals.
            pilot_length: τp, the pilot symbols in each interval.

        Yields:
            Each coherence interval. Its `send_pilots` takes (K, τp) and its `send_data` the
            (K, n) symbols in its `span`; they return what the receiver sees, (M, τp) and (M, n).
            Its `channels` is the true (M, K) channel, and `data_channels` what has become of
            that when the data are sent.
        """
        return self._air.intervals(length, pilot_length)

    def pilots(self, pilot_length: int) -> Complex:
        """(K, τp), each client's pilot, as the parameters `pilots` and `power_control` give it."""
        return self._air.allocation.pilots(pilot_length)

    def estimate_channels(self, interval: Interval) -> Complex:
        """Send each client's pilot in `interval`, and return the linear MMSE estimate Ĝ, (M, K).

        It includes the large-scale fading, but not √ρ. Under `channel_knowledge = "perfect"` it is
        the true channel.
        """
        return separate.known_channels(self._air, interval)

    def estimate_sum(self, interval: Interval) -> Complex:
        """Send the common pilot in `interval`, and return the estimate of Σ g_k/√β_k, (M,)."""
        return summed.known_sum(self._air, interval)

    def recover(
        self,
        matrices: Sequence[Matrix],
        symbols: Complex,
        sparsity: Indices | int,
        noise_variance: Real | float | None = None,
    ) -> Complex:
        """The sparse vector behind each row of `symbols`, by the run's `recovery`.

        Args:
            matrices: The T × N matrix that measured each row.
            symbols: (rows, T).
            sparsity: The most entries that a vector may have: one number, or (rows,).
            noise_variance: Of a symbol, likewise, for a recovery that asks for it. It is known
                for rows that are just as `send_separately` or `send_sum` returned them.

        Returns:
            (rows, N).
        """
        wanted = (len(matrices), *(matrix.shape[0] for matrix in matrices[:1]))
        if np.shape(symbols) != wanted:
            raise ValueError(
                f"recover needs a row of symbols for each matrix, so the shape {wanted}, "
                f"not {np.shape(symbols)}"
            )

        def variances() -> Real:
            given = self._variances_of(symbols) if noise_variance is None else noise_variance
            return np.broadcast_to(given, len(matrices))

        counts = np.broadcast_to(sparsity, len(matrices))
        return self._station.recover(matrices, symbols, counts, variances)

    def merge(self, updates: Complex) -> Complex:
        """Merge the clients' updates, (K, N), into one, (N,), by the run's `aggregation`."""
        rows = np.ascontiguousarray(self._rows("merge", updates), np.complex64)
        merged = self._station.aggregation(
            rows, self.weights, clients=self.clients.copy, round_number=lambda: self.round
        )
        if np.shape(merged) != rows.shape[1:]:
            raise self._station.aggregation.failure(
                f"must return one update, {rows.shape[1:]}, not {np.shape(merged)}"
            )
        return np.asarray(merged)

    def _note(self, delivery: Delivery) -> Complex:
        self._deliveries.append(delivery)
        self.predicted_nmse = delivery.predicted_nmse
        return delivery.estimates.copy()

    def _variances_of(self, symbols: Complex) -> Real:
        known = {
            row.tobytes(): variance
            for each in self._deliveries
            for row, variance in zip(
                np.atleast_2d(each.estimates), each.noise_variance(), strict=True
            )
        }
        try:
            return np.array([known[row.tobytes()] for row in np.asarray(symbols, np.complex64)])
        except KeyError:
            raise self._station.recovery.failure(
                "asks for noise_variance, which is not known for symbols that the scheme has "
                "combined or changed itself: pass it, as in recover(…, noise_variance=…)"
            ) from None

    def _rows(self, method: str, array: Complex) -> Complex:
        """NumPy would hand a single row to every client."""
        shape, count = np.shape(array), len(self.clients)
        if len(shape) != 2 or shape[0] != count:
            raise ValueError(
                f"{method} needs a row for each of the round's {count} clients, so the shape "
                f"{count, *shape[-1:]}, not {shape}. A client that is silent has a row of zeros"
            )
        return np.asarray(array)
