"""Winograd's way to convolve with fewer products, along one axis.

A tile of outputs is `results @ ((taps @ filter) * (data @ inputs))`. Only the products in the
middle are needed for each pair of a channel and a filter.
See Lavin and Gray, arXiv 1509.09308.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim.learning.compiled.emitter import Value

Matrix = NDArray[np.float64]
# With these, float32 leaves an error of 1e-6 for 3 × 3 filters, and of 2e-6 for 5 × 5.
_POINTS = (0, 1, -1, 0.5, -0.5, 2, -2)
_LARGEST_TILE, _LONGEST_PIECE = 4, 5


class Algorithm(NamedTuple):
    inputs: list[int]  # those that it reads, counted from the tile's first
    data: Matrix  # (products, inputs)
    taps: Matrix  # (products, the filter's length)
    results: Matrix  # (outputs, products)
    totals: list[int]  # the columns of `results` that add up to ones

    @property
    def outputs(self) -> int:
        return len(self.results)

    @property
    def products(self) -> int:
        return len(self.data)


@functools.cache
def fewest_products(outputs: int, length: int, stride: int, used: tuple[int, ...]) -> Algorithm:
    """For a row of so many outputs. `used` is the filter's taps that see more than padding."""
    choices = (_in_pieces(tile, length, stride, used) for tile in range(1, _LARGEST_TILE + 1))
    return min(choices, key=lambda each: -(-outputs // each.outputs) * each.products)


def _in_pieces(tile: int, length: int, stride: int, used: tuple[int, ...]) -> Algorithm:
    """Taps that lie a stride apart form a short filter of their own, with a stride of 1."""
    data, taps, results = [], [], []
    for phase in range(stride):
        own = np.arange(used[0] + phase, used[-1] + 1, stride)
        for piece in np.array_split(own, -(-len(own) // _LONGEST_PIECE)) if len(own) else []:
            of_data, of_taps, of_results = _interpolating(tile, len(piece))
            seen = piece[0] + stride * np.arange(of_data.shape[1])
            data.append(of_data @ np.eye((tile - 1) * stride + length)[seen])
            taps.append(of_taps @ np.eye(length)[piece])
            results.append(of_results)
    ones = np.flatnonzero((results[0] == 1).all(axis=0))[:1].tolist()
    inputs = np.flatnonzero(np.vstack(data).any(axis=0)).tolist()
    matrices = np.vstack(data)[:, inputs], np.vstack(taps), np.hstack(results)
    return Algorithm(inputs, *matrices, ones or list(range(tile)))


def _interpolating(tile: int, length: int) -> tuple[Matrix, Matrix, Matrix]:
    """Toom and Cook's: polynomials are multiplied at some points, and at infinity."""
    if tile == 1:
        return np.eye(length), np.eye(length), np.ones((1, length))
    if length == 1:
        return np.eye(tile), np.ones((tile, 1)), np.eye(tile)
    points = np.array(_POINTS[: tile + length - 2], float)
    others = [np.delete(points, index) for index in range(len(points))]
    data = [*(np.append(np.poly(each)[::-1], 0) for each in others), np.poly(points)[::-1]]
    scales = [np.prod(point - each) for point, each in zip(points, others, strict=True)]

    def powers(count: int) -> Matrix:
        return np.vstack([np.vander(points, count, increasing=True), np.eye(count)[-1]])

    return np.array(data), powers(length) / np.append(scales, 1)[:, None], powers(tile).T


def times(matrix: Matrix, values: Sequence[Value]) -> list[Value]:
    """`matrix @ values`. Points come in pairs ±p, whose rows or columns can share their work."""
    matrix, values = matrix.copy(), list(values)
    for a, b in _mirrored(matrix.T):
        values[a], values[b] = values[a] + values[b], values[a] - values[b]
        matrix[:, [a, b]] = matrix[:, [a, b]] @ [[0.5, 0.5], [0.5, -0.5]]
    pairs = _mirrored(matrix)
    for a, b in pairs:
        matrix[[a, b]] = [[0.5, 0.5], [0.5, -0.5]] @ matrix[[a, b]]
    found = [_weighted_sum(row, values) for row in matrix]
    for a, b in pairs:
        found[a], found[b] = found[a] + found[b], found[a] - found[b]
    return found


def _mirrored(rows: Matrix) -> list[tuple[int, int]]:
    """Neighbours that differ only in some of their signs, and are long enough to gain by it."""
    pairs: list[tuple[int, int]] = []
    for (a, first), (b, second) in itertools.pairwise(enumerate(rows)):
        taken = pairs and pairs[-1][1] == a
        if np.count_nonzero(first) > 2 and np.array_equal(abs(first), abs(second)) and not taken:
            pairs.append((a, b))
    return pairs


def _weighted_sum(row: Matrix, values: Sequence[Value]) -> Value:
    terms = sorted(np.flatnonzero(row).tolist(), key=lambda index: row[index] != 1)
    if not terms:
        return values[0].zero()
    first, *rest = terms
    total = values[first] if row[first] == 1 else values[first] * row[first]
    for index in rest:
        if abs(row[index]) == 1:
            total = total + values[index] if row[index] > 0 else total - values[index]
        else:
            total = total.plus_product(values[index], row[index])
    return total
