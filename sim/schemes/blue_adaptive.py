"""BLUE in which each client sends only what its link can carry. It needs no feedback."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex, Indices, Real, energy
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.parameters.values import Number
from sim.radio.recovery.matrices import Matrix, correlate_each, from_atoms
from sim.radio.uplink import Uplink
from sim.schemes.base import Estimate, System
from sim.schemes.blue import Blue


class BlueAdaptive(Blue):
    """Both ends work out each client's sparsity from the channel's statistics.

    A client that cannot carry even one entry a round repeats one entry for several rounds. The
    server adds up the evidence, and then trusts its best guess only as far as it is likely.
    """

    uses = Blue.uses - {"sparsity", "combiner"}

    def __init__(self, system: System, *, margin: Annotated[Number, Field(gt=0)] = 1.75) -> None:
        super().__init__(system)
        self._margin = margin
        clients = system.config.clients
        self.state["message"] = np.zeros((clients, system.length), np.complex64)
        self.state["evidence"] = np.zeros((clients, system.length), np.complex64)
        self.state["repeats"] = np.zeros(clients, np.int64)

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        system, clients = self.system, uplink.clients
        sinr = uplink.mean_sinr()
        capacity = entries_per_round(sinr, system.measurements, system.length, self._margin)
        counts = np.maximum(capacity, 1).astype(int)

        messages = self._messages(updates, uplink, counts)
        matrices = [uplink.matrix(client) for client in clients]
        symbols = np.stack(
            [matrix.forward(x) for matrix, x in zip(matrices, messages, strict=True)]
        )
        combined = uplink.send_separately(symbols)

        complete = self.state["repeats"][clients] * capacity >= 1
        recovered = np.zeros_like(messages)
        if len(rows := np.flatnonzero(counts > 1)):
            recovered[rows] = uplink.recover(
                [matrices[i] for i in rows], combined[rows], counts[rows]
            )
        norms = np.sqrt(energy(symbols))  # the server knows them from η_k, as in the paper
        if len(rows := np.flatnonzero((counts == 1) & (norms > 0))):
            units = combined[rows] / norms[rows, None]
            evidence = self.state["evidence"]
            evidence[clients[rows]] += weigh([matrices[i] for i in rows], units, sinr[rows])
            for row in rows[complete[rows]]:
                size = norms[row] / matrices[row].column_norms
                recovered[row] = size * best_guess(evidence[clients[row]])
        self.state["repeats"][clients[complete]] = 0
        self.state["evidence"][clients[complete]] = 0
        sent = messages * complete[:, None]
        return Estimate(uplink.merge(recovered), sent, symbols, combined, uplink.predicted_nmse)

    def _messages(self, updates: Complex, uplink: Uplink, counts: Indices) -> Complex:
        """A new message for each client that has finished its last. The others' updates wait."""
        clients = uplink.clients
        starting = self.state["repeats"][clients] == 0
        fresh = self.sparsify(updates, uplink, counts * starting)
        self.state["message"][clients[starting]] = fresh[starting]
        self.state["repeats"][clients] += 1
        return self.state["message"][clients]

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        yield from super().conflicts(config)
        if config.antennas == config.clients_per_round:
            yield Conflict(
                ("scheme", "antennas", "clients", "participation"),
                f"antennas = {config.antennas}: {config.scheme} needs more antennas than the "
                f"{config.clients_per_round} clients in a round, or its closed-form SINR is 0. "
                "Add antennas, or lower participation",
            )


def entries_per_round(sinr: Real, measurements: int, length: int, margin: float) -> Real:
    """How many entries T symbols carry, a fraction if they carry less than one.

    Naming an entry takes log N of the link's T·log(1 + SINR) nats, times `margin`. However good
    the link, greedy recovery fails beyond about T / (2·ln(N/T)) entries.
    """
    by_noise = measurements * np.log1p(sinr) / (margin * np.log(max(length, 2)))
    by_recovery = measurements / (2 * max(np.log(length / measurements), 2))
    return np.minimum(by_noise, min(by_recovery, length))


def weigh(matrices: list[Matrix], unit_symbols: Complex, sinr: Real) -> Complex:
    """Each position's matched filter output over its noise variance. These add up over rounds."""
    correlations = correlate_each(matrices, unit_symbols * (unit_symbols.shape[1] * sinr[:, None]))
    pairs = zip(matrices, correlations, strict=True)
    return np.stack([from_atoms(matrix, row) / matrix.column_norms for matrix, row in pairs])


def best_guess(evidence: Complex) -> Complex:
    """The posterior mean of a one-entry vector of norm 1, kept at its likeliest position only.

    With a uniform phase, position i has the likelihood I₀(2|e_i|), and the phase there has the
    mean I₁(2|e_i|) / I₀(2|e_i|) in the direction of e_i.
    """
    from scipy.special import i0e, i1e

    strength = 2 * np.abs(evidence).astype(np.float64)
    best = strength.argmax()
    rivals = strength[strength >= strength[best] - 30]  # the rest weigh less than e⁻³⁰ each
    trust = i1e(strength[best]) / np.sum(i0e(rivals) * np.exp(rivals - strength[best]))
    guess = np.zeros_like(evidence)
    guess[best] = trust * np.exp(1j * np.angle(evidence[best]))
    return guess
