"""How a run draws its measurement matrices: one class for each value of `matrices`."""

import functools

import numpy as np

from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parts.registry import MATRICES
from sim.radio.recovery.atoms import Atoms, FourierAtoms, GaussianAtoms
from sim.radio.recovery.matrices import Matrix
from sim.streams import stream

_PAPER_BYTES = 8 * 320 * 6405


class Shuffled:
    """One Gaussian matrix for the run. Each draw gives its columns a new order and new phases."""

    is_dense = True
    keeps_gram = True  # if that fits in memory
    slowdown = 1  # of a round's link, against this class

    def __init__(self, seed: int, shape: tuple[int, int]) -> None:
        self._seed = seed
        self._shape = shape

    def draw(self, round_number: int, client: int | None) -> Matrix:
        """A client's matrix in a round; for None, the one that all clients have in common."""
        return Matrix(self._atoms, self._rng(round_number, client))

    @classmethod
    def memory_bytes(cls, run: RunFacts) -> int:
        return 2 * dense_bytes(run) if cls.is_dense else 0

    def _rng(self, round_number: int, client: int | None) -> np.random.Generator:
        return stream(self._seed, "matrices", round_number, -1 if client is None else client)

    @functools.cached_property
    def _atoms(self) -> Atoms:
        return GaussianAtoms(stream(self._seed, "atoms"), self._shape, reused=True)


class Shared(Shuffled):
    """That one matrix as it is, for all clients and rounds."""

    def draw(self, round_number: int, client: int | None) -> Matrix:
        return Matrix(self._atoms)


class Fresh(Shuffled):
    """A new Gaussian matrix for each draw."""

    keeps_gram = False
    slowdown = 100

    def draw(self, round_number: int, client: int | None) -> Matrix:
        return Matrix(GaussianAtoms(self._rng(round_number, client), self._shape, reused=False))

    @classmethod
    def memory_bytes(cls, run: RunFacts) -> int:
        return dense_bytes(run) * (run.config.clients_per_round + 1)


class Fourier(Shuffled):
    """Rows of a DFT, which are applied by FFT and never stored."""

    is_dense = keeps_gram = False

    @functools.cached_property
    def _atoms(self) -> Atoms:
        return FourierAtoms(stream(self._seed, "atoms"), self._shape)


def matrices_of(config: Config) -> type[Shuffled]:
    return MATRICES[config.matrices].load()


def dense_bytes(run: RunFacts) -> int:
    """Of one T × N matrix."""
    return 8 * (run.config.measurements or 0) * run.length


def cost_of_products(run: RunFacts) -> float:
    """Of a pursuit in each client's matrix, with a round of the paper's BLUE as 1."""
    matrices, entries = matrices_of(run.config), dense_bytes(run) / _PAPER_BYTES
    growth = entries if matrices.is_dense else entries**0.8  # as measured, with FFTs
    return 0.05 * run.config.clients_per_round / 20 * growth * matrices.slowdown
