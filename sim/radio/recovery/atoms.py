"""The T × N matrices from which measurement matrices are made. An atom is a column."""

import functools
import math
from typing import Protocol

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.streams import complex_normal

# The spectral norm is 1 / MARGIN: iterative hard thresholding needs it below 1.
MARGIN = 1.01
# The Gram matrix grows as N². Past this size its rows are computed when they are needed.
GRAM_BYTES = 512 * 2**20
_GRAM_BLOCK = 512


class Atoms(Protocol):
    shape: tuple[int, int]
    squared_norms: Real
    product_cost: float  # of `correlate`, in multiplications

    def combine(self, support: Indices, values: Complex) -> Complex:
        """Ax, for the x that has `values` on `support`."""

    def columns(self, chosen: Indices) -> Complex:
        """Those atoms, side by side."""

    def correlate(self, symbols: Complex) -> Complex:
        """Aᴴy, for one y or for each row."""

    def overlaps(self, atom: int) -> Complex:
        """Aᴴa_j. The caller must not change it."""

    def overlaps_within(self, support: Indices) -> Complex:
        """Row i is `overlaps(support[i])[support]`."""


def gram_fits(length: int) -> bool:
    return 8 * length**2 <= GRAM_BYTES


class GaussianAtoms:
    """Independent CN(0, 1) entries, scaled to the spectral norm."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, int], reused: bool) -> None:
        self.shape = shape
        atoms = complex_normal(rng, shape[1], shape[0])  # transposed, so an atom is contiguous
        smaller = atoms if shape[0] <= shape[1] else atoms.T
        norm = np.sqrt(np.linalg.eigvalsh(smaller.conj().T @ smaller)[-1])
        atoms /= np.float32(MARGIN * norm)
        parts = atoms.view(np.float32)
        self.squared_norms = np.einsum("nt,nt->n", parts, parts)
        self.product_cost = float(atoms.size)
        self._atoms = atoms
        self._keeps_gram = reused and gram_fits(shape[1])

    def combine(self, support: Indices, values: Complex) -> Complex:
        return values @ self._atoms[support]

    def columns(self, chosen: Indices) -> Complex:
        return self._atoms[chosen].T

    def correlate(self, symbols: Complex) -> Complex:
        return np.conjugate((self._atoms @ symbols.conj().T).T, order="C")

    def overlaps(self, atom: int) -> Complex:
        return self._gram[atom] if self._keeps_gram else self.correlate(self._atoms[atom])

    def overlaps_within(self, support: Indices) -> Complex:
        if self._keeps_gram:
            from sim.radio.recovery.kernels import hermitian_block

            return hermitian_block(self._gram, support)
        return self._atoms[support] @ self._atoms[support].conj().T

    @functools.cached_property
    def _gram(self) -> Complex:
        """It is Hermitian, so half is computed and half is copied."""
        atoms, conjugate = self._atoms, self._atoms.conj()
        gram = np.empty((len(atoms), len(atoms)), np.complex64)
        for start in range(0, len(atoms), _GRAM_BLOCK):
            stop = start + _GRAM_BLOCK
            np.matmul(atoms[start:stop], conjugate[start:].T, out=gram[start:stop, start:])
            np.conjugate(gram[start:stop, stop:].T, out=gram[stop:, start:stop])
        return gram


class FourierAtoms:
    """T random rows of a unitary DFT: O(N) memory, and O(N log N) time for a product."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, int]) -> None:
        from scipy import fft

        self.shape = shape
        self._fft = fft
        # The DFT has a few more columns than are used, to make its length a fast one.
        self._size = fft.next_fast_len(max(shape))
        self.product_cost = 8.0 * self._size * self._size.bit_length()
        self._rows = np.sort(rng.choice(self._size, shape[0], replace=False))
        self.squared_norms = np.full(shape[1], shape[0] / self._size / MARGIN**2, np.float32)
        # Two atoms' overlap depends only on their distance, so the Gram matrix is one vector.
        mask = np.bincount(self._rows, minlength=self._size)
        self._by_distance = np.tile(fft.ifft(mask) / MARGIN**2, 2).astype(np.complex64)

    def combine(self, support: Indices, values: Complex) -> Complex:
        vector = np.zeros(self._size, np.complex64)
        vector[support] = values
        return self._fft.fft(vector, norm="ortho")[self._rows] / MARGIN

    def columns(self, chosen: Indices) -> Complex:
        roots = np.exp(-2j * np.pi * np.arange(self._size) / self._size) / np.sqrt(self._size)
        return (roots / MARGIN).astype(np.complex64)[np.outer(self._rows, chosen) % self._size]

    def correlate(self, symbols: Complex) -> Complex:
        spectrum = np.zeros((*symbols.shape[:-1], self._size), np.complex64)
        spectrum[..., self._rows] = symbols / MARGIN
        return self._fft.ifft(spectrum, norm="ortho")[..., : self.shape[1]]

    def overlaps(self, atom: int) -> Complex:
        return self._by_distance[self._size - atom :][: self.shape[1]]

    def overlaps_within(self, support: Indices) -> Complex:
        return self._by_distance[self._size + support - support[:, None]]

    @functools.cached_property
    def folded(self) -> "FoldedFourier":
        return FoldedFourier(self._rows, self._size, self.shape[1])


class FoldedFourier:
    """The products of FourierAtoms in about half the time, but rounded differently.

    The vector is folded into a near square, and transformed down its columns and then along its
    rows (Cooley and Tukey). Short transforms stay in the cache, and SciPy does several at once.
    """

    def __init__(self, rows: Indices, size: int, length: int) -> None:
        from scipy import fft

        self.share = len(rows) / size  # of the DFT's rows
        self._fft, self._length = fft, length
        height = max(each for each in range(1, math.isqrt(size) + 1) if size % each == 0)
        turns = np.outer(np.arange(height), np.arange(size // height)) / size
        self._twiddles = (np.exp(-2j * np.pi * turns) / (MARGIN * size**0.5)).astype(np.complex64)
        self._inverse_twiddles = self._twiddles.conj()
        self._places = rows % height * (size // height) + rows // height  # it ends up transposed

    def combine(self, support: Indices, values: Complex) -> Complex:
        square = np.zeros(self._twiddles.shape, np.complex64)
        square.ravel()[support] = values
        square = self._fft.fft(square, axis=0, overwrite_x=True)
        square *= self._twiddles
        return self._fft.fft(square, axis=1, overwrite_x=True).ravel()[self._places]

    def correlate(self, symbols: Complex) -> Complex:
        square = np.zeros(self._twiddles.shape, np.complex64)
        square.ravel()[self._places] = symbols
        square = self._fft.ifft(square, axis=1, norm="forward", overwrite_x=True)
        square *= self._inverse_twiddles
        square = self._fft.ifft(square, axis=0, norm="forward", overwrite_x=True)
        return square.ravel()[: self._length]
