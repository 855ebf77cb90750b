"""The forward pass of one image, stage by stage.

Loops over channels advance by one hardware vector, and hold at most about 16 vectors at a time.
So AVX2 makes two passes where AVX-512 makes one, with the same sums in the same order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.jit import stage
from sim.learning.fused.layout import CLASSES, DEAD, SIDE, Record
from sim.learning.fused.memory import block, load, load_pixels, prefetch, splat, store
from sim.learning.fused.simd import LANES, bits, dot, fma, full, unpack, where

TAPS = block(3, 3, 1)
EACH_CLASS = block(1, CLASSES, 1)
_PATCH = block(3, 3)
_FOUR_CELLS = block(4, 1)
_TWELVE_CELLS = block(12, 1)
_FIVE_TILES = block(1, 1, 5, 1)
_FOUR_COLUMNS = block(1, 4, 1, 1)
_CLASS_ROWS = block(CLASSES, 1)


@stage
def prefetch_image(inputs: NDArray[Any], index: int) -> None:
    """Ask for an image ahead of its turn: a batch is scattered over the whole training set."""
    for position in range(0, SIDE * SIDE, 64 // inputs.itemsize):
        prefetch(inputs, index * SIDE * SIDE + position)


@stage
def read_image(inputs: NDArray[Any], index: int, scratch: Record, image: Record) -> None:
    """Fill `pixels` and `ink` from a flat array of images."""
    for y in range(26):
        ink = 0
        # Columns past 25 are never used, and never past the image's end: two more rows follow.
        for x in range(0, 32, LANES):
            pixels = load_pixels(inputs, (index * SIDE + y) * SIDE + x)
            store(pixels, image.pixels, (y, x))
            ink |= bits(pixels != 0.0) << x
        scratch.ink[y] = ink


@stage
def list_inked_cells(scratch: Record, image: Record) -> None:
    """List the cells that see a non-zero pixel: on MNIST, half of them."""
    count = np.uint64(0)
    for row in range(12):
        ink = 0
        for y in range(4):
            ink |= scratch.ink[2 * row + y]
        for column in range(12):
            # Always writing, and advancing only sometimes, leaves no branch to mispredict.
            image.inked[count] = 16 * row + column
            count += np.uint64(ink & (0b1111 << 2 * column) != 0)
    image.inked_count[0] = count


@stage
def relu(values: Any) -> Any:
    # This way round, NaN passes through.
    return where(values < 0.0, 0.0, values)


@stage
def max_pool(a: Any, b: Any, c: Any, d: Any, labels: tuple[int, int, int, int]) -> Any:
    """Return the largest of four vectors, and its label. As in PyTorch, the first of a tie wins."""
    top, top_label = where(b > a, b, a), where(b > a, labels[1], labels[0])
    low, low_label = where(d > c, d, c), where(d > c, labels[3], labels[2])
    return where(low > top, low, top), where(low > top, low_label, top_label)


@stage
def first_block(weights: Record, image: Record) -> None:
    """Convolve, pool and rectify the pixels into `hidden`. A blank cell holds relu(bias)."""
    for channel in range(0, 16, LANES):
        bias = load(weights.bias1, (channel,))
        for row in range(12):
            store(relu(bias), image.hidden, (12 * row, channel), _TWELVE_CELLS)
        taps = load(weights.conv1, (0, 0, channel), TAPS)
        for entry in range(image.inked_count[0]):
            row, column = image.inked[entry] >> 4, image.inked[entry] & 15
            y, x = 2 * row, 2 * column
            a = dot(splat(image.pixels, (y, x), _PATCH), taps, bias)
            b = dot(splat(image.pixels, (y, x + 1), _PATCH), taps, bias)
            c = dot(splat(image.pixels, (y + 1, x), _PATCH), taps, bias)
            d = dot(splat(image.pixels, (y + 1, x + 1), _PATCH), taps, bias)
            # The labels are the order in which `pairs` holds a 2 x 2 block.
            best, winner = max_pool(a, b, c, d, (0, 2, 1, 3))
            store(relu(best), image.hidden, (12 * row + column, channel))
            store(winner, image.winner, (entry, channel))


@stage
def second_block(weights: Record, scratch: Record, image: Record) -> None:
    """Convolve, pool and rectify `hidden` into `features`, by Winograd's F(2 x 2, 3 x 3).

    Its 2 x 2 outputs are exactly one pooling window, for 16 products instead of 36. The matrices
    B, G and A are those of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks".
    """
    for row in range(5):
        transform_tiles(row, scratch, image)
        multiply_tiles(scratch)
        pool_tiles(row, weights, scratch, image)


@stage
def transform_filters(weights: Record, scratch: Record) -> None:
    """Set `filters` to G g Gᵀ. Needed once after each change of the weights."""
    for output in range(32):
        for channel in range(16):
            g = weights.conv2[output, :, :, channel]
            left = _times_g(g[0, 0], g[1, 0], g[2, 0])
            middle = _times_g(g[0, 1], g[1, 1], g[2, 1])
            right = _times_g(g[0, 2], g[1, 2], g[2, 2])
            for i in range(4):
                row = _times_g(left[i], middle[i], right[i])
                for j in range(4):
                    scratch.filters[i, j, channel, output] = row[j]


@stage
def _times_g(a: float, b: float, c: float) -> Any:
    x, y, z = np.float64(a), np.float64(b), np.float64(c)
    return x, (x + y + z) / 2, (x - y + z) / 2, z


@stage
def _times_b(a: Any, b: Any, c: Any, d: Any) -> Any:
    return a - c, b + c, c - b, b - d


@stage
def _times_a(a: Any, b: Any, c: Any, d: Any) -> Any:
    return a + b + c, b - c - d


@stage
def transform_tiles(row: int, scratch: Record, image: Record) -> None:
    """Set `tiles` to Bᵀ d B for the five 4 x 4 input tiles d of one row."""
    for channel in range(0, 16, LANES):
        for tile in range(5):
            cell = 24 * row + 2 * tile
            rows = _times_b(
                load(image.hidden, (cell, channel), _FOUR_CELLS),
                load(image.hidden, (cell + 12, channel), _FOUR_CELLS),
                load(image.hidden, (cell + 24, channel), _FOUR_CELLS),
                load(image.hidden, (cell + 36, channel), _FOUR_CELLS),
            )
            for i in range(4):
                a, b, c, d = unpack(rows[i])
                columns = _times_b(a, b, c, d)
                for j in range(4):
                    store(columns[j], scratch.tiles, (i, j, tile, channel))


@stage
def multiply_tiles(scratch: Record) -> None:
    """Set `products` to tiles @ filters: sixteen (5 x 16) by (16 x 32) matrix products."""
    for i in range(4):
        for j in range(4):
            for output in range(0, 32, 2 * LANES):
                # Ten independent sums keep two FMA units of latency four busy.
                low = high = full(5, 0.0)
                for channel in range(16):
                    tiles = splat(scratch.tiles, (i, j, 0, channel), _FIVE_TILES)
                    low = fma(tiles, load(scratch.filters, (i, j, channel, output)), low)
                    high = fma(tiles, load(scratch.filters, (i, j, channel, output + LANES)), high)
                store(low, scratch.products, (i, j, 0, output), _FIVE_TILES)
                store(high, scratch.products, (i, j, 0, output + LANES), _FIVE_TILES)


@stage
def pool_tiles(row: int, weights: Record, scratch: Record, image: Record) -> None:
    """Pool and rectify Aᵀ m A for the five `products` m of one row, noting each one's source."""
    for tile in range(5):
        cell = 24 * row + 2 * tile
        for output in range(0, 32, LANES):
            upper, lower = _times_a(
                load(scratch.products, (0, 0, tile, output), _FOUR_COLUMNS),
                load(scratch.products, (1, 0, tile, output), _FOUR_COLUMNS),
                load(scratch.products, (2, 0, tile, output), _FOUR_COLUMNS),
                load(scratch.products, (3, 0, tile, output), _FOUR_COLUMNS),
            )
            a, b = _times_a(*unpack(upper))
            c, d = _times_a(*unpack(lower))
            best, source = max_pool(a, b, c, d, (cell, cell + 1, cell + 12, cell + 13))
            best = best + load(weights.bias2, (output,))
            store(relu(best), image.features, (5 * row + tile, output))
            store(where(best > 0.0, source, DEAD), image.source, (5 * row + tile, output))


@stage
def dense_layer(weights: Record, scratch: Record, image: Record) -> None:
    """Set `logits`, through sixteen partial sums each, whatever the width of a vector."""
    for lane in range(0, 16, LANES):
        sums = full(CLASSES, 0.0)
        for tile in range(25):
            for channel in (lane, lane + 16):
                features = load(image.features, (tile, channel))
                sums = fma(features, load(weights.dense, (tile, 0, channel), EACH_CLASS), sums)
        store(sums, scratch.partial_logits, (0, lane), _CLASS_ROWS)
    for label in range(CLASSES):
        logit = weights.bias3[label]
        for lane in range(16):
            logit += scratch.partial_logits[label, lane]
        image.logits[label] = logit
