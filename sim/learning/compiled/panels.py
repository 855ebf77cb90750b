"""Products of matrices that are cut into panels, so that every loop reads memory in order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from sim.learning.compiled.emitter import Code, Index, Memory, Value, Variable
from sim.learning.compiled.layer import accumulators, add_outer_product, round_up

WIDTH = 16  # columns in a panel: a cache line
ROW_UNIT = 24  # every height of a tile divides this


@dataclass(frozen=True)
class Panels:
    """A stack of matrices, or its first."""

    memory: Memory
    rows: int
    columns: int

    @staticmethod
    def room(rows: int, columns: int) -> int:
        """For one matrix. The gap keeps a stack from crowding into one set of the cache."""
        return (rows * round_up(columns, WIDTH) // WIDTH | 1) * WIDTH

    def __getitem__(self, matrix: Index) -> "Panels":
        return replace(self, memory=self.memory + matrix * self.room(self.rows, self.columns))

    def at(self, row: Index, column: Index) -> Memory:
        panel = column // WIDTH * (self.rows * WIDTH)
        return self.memory + (panel + row * WIDTH + (column & WIDTH - 1))


def multiply(code: Code, left: Panels, right: Panels, result: Panels, rows: Value) -> None:
    """`left @ right`, for at least its first `rows`."""
    height, width = _tile(code, right)

    def steps(row: Value, column: Value) -> Iterator[tuple[Memory, Memory]]:
        for first, length in code.vectors(left.columns, WIDTH):
            factors, vectors = left.at(row, first), right.at(first, column)
            for step in code.unrolled(length, 4):
                yield factors + step, vectors + step * WIDTH

    for column in code.loop(right.columns, width):
        for row in code.loop(rows, height):
            sums = _sums(code, steps(row, column), height, WIDTH, right)
            for place, value in _places(code, sums, result, row, column):
                place[0, code.lanes] = value


def add_transposed(code: Code, left: Panels, right: Panels, result: Panels, rows: Value) -> None:
    """Add `left.T @ right`, of their first `rows`."""
    most, width = _tile(code, right)
    for column in code.loop(right.columns, width):
        for first, length in code.vectors(left.columns, WIDTH):
            count = -(-length // most)
            for start, stop in (
                (i * length // count, (i + 1) * length // count) for i in range(count)
            ):
                factors, vectors = left.at(0, first) + start, right.at(0, column)
                steps = ((factors + at, vectors + at) for at in code.loop(rows * WIDTH, WIDTH))
                sums = _sums(code, steps, stop - start, 1, right)
                for place, value in _places(code, sums, result, first + start, column):
                    place[0, code.lanes] += value


def _tile(code: Code, right: Panels) -> tuple[int, int]:
    """The rows and columns whose sums stay in the registers."""
    in_pairs = code.lanes == WIDTH and round_up(right.columns, WIDTH) % (2 * WIDTH) == 0
    width = 2 * WIDTH if in_pairs else min(WIDTH, round_up(right.columns, code.lanes))
    return accumulators(code.lanes) * code.lanes // width, width


def _sums(
    code: Code, steps: Iterable[tuple[Memory, Memory]], height: int, spacing: int, right: Panels
) -> list[list[Variable]]:
    """Of outer products. A step has `height` numbers that lie `spacing` apart, and a row."""
    columns = range(0, _tile(code, right)[1], code.lanes)
    sums = [[Variable(code.number(0.0, code.lanes)) for _ in columns] for _ in range(height)]
    for factors, row in steps:
        vectors = [replace(right, memory=row).at(0, at)[0, code.lanes] for at in columns]
        add_outer_product(sums, (factors[at * spacing] for at in range(height)), vectors)
    return sums


def _places(
    code: Code, sums: list[list[Variable]], result: Panels, row: Index, column: Index
) -> Iterator[tuple[Memory, Value]]:
    tile = replace(result, memory=result.at(row, column))
    for down, vectors in enumerate(sums):
        for across, each in enumerate(vectors):
            yield tile.at(down, across * code.lanes), each.value
