"""The backward pass, stage by stage. Gradients of the weights are added to `gradient`.

Pooling and ReLU leave at most one output in four of the second convolution with a gradient. The
stages visit only those, through bit masks, in an order that keeps their sums in registers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.jit import stage
from sim.learning.fused.forward import EACH_CLASS, TAPS
from sim.learning.fused.layout import CLASSES, DEAD, Record
from sim.learning.fused.memory import block, load, load_quad, splat, store
from sim.learning.fused.simd import LANES, bits, dot, fma, full, interleave, lowest_bit, pick, where

_LOGITS = block(CLASSES)
_TWO_VECTORS = ((0, 0), (0, LANES))
_FILTER = block(1, 3, 3, 1)
_FILTER_COLUMN = block(1, 3, 1, 1)
_PATCH = tuple((12 * y + x, 0) for y, x in block(3, 3))
_PATCH_COLUMN = _PATCH[::3]
_PAIRS_PATCH = tuple((y, 2 * x) for y, x in block(3, 3))
# A probability below e^-60 counts as zero: its products would be denormal, which is slow.
_NEGLIGIBLE = -60.0


@stage
def loss_gradient(label: int, image: Record, gradient: Record) -> None:
    """Set `logits_gradient` to softmax(logits) - onehot(label), the cross-entropy's gradient."""
    largest = image.logits[0]
    for each in range(1, CLASSES):
        largest = max(largest, image.logits[each])
    total = np.float32(0)
    for each in range(CLASSES):
        shifted = image.logits[each] - largest
        image.logits_gradient[each] = 0 if shifted < _NEGLIGIBLE else np.exp(shifted)
        total += image.logits_gradient[each]
    for each in range(CLASSES):
        error = image.logits_gradient[each] / total - np.float32(each == label)
        image.logits_gradient[each] = error
        gradient.bias3[each] += error


@stage
def dense_weight_gradient(images: NDArray[np.void], gradient: Record) -> None:
    """Add the outer products of `logits_gradient` and `features` for a group of images."""
    for tile in range(25):
        for channel in range(0, 32, LANES):
            sums = load(gradient.dense, (tile, 0, channel), EACH_CLASS)
            for index in range(len(images)):
                image: Record = images[index]
                errors = splat(image.logits_gradient, (0,), _LOGITS)
                sums = fma(errors, load(image.features, (tile, channel)), sums)
            store(sums, gradient.dense, (tile, 0, channel), EACH_CLASS)


@stage
def dense_input_gradient(weights: Record, image: Record, gradient: Record) -> None:
    """Set `features_gradient`, zero where ReLU cut the feature off, and add it to the bias's."""
    errors = splat(image.logits_gradient, (0,), _LOGITS)
    for channel in range(0, 32, LANES):
        bias = full(1, 0.0)
        for tile in range(25):
            total = dot(errors, load(weights.dense, (tile, 0, channel), EACH_CLASS), 0.0)
            total = where(load(image.source, (tile, channel)) == DEAD, 0.0, total)
            store(total, image.features_gradient, (tile, channel))
            bias = bias + total
        store(load(gradient.bias2, (channel,)) + bias, gradient.bias2, (channel,))


@stage
def mark_live_tiles(scratch: Record, image: Record) -> None:
    """Turn `source` into the bit masks `live_tiles`."""
    for channel in range(0, 32, LANES):
        tiles = full(1, 0)
        for tile in range(25):
            tiles = where(load(image.source, (tile, channel)) == DEAD, tiles, tiles | 1 << tile)
        store(tiles, scratch.live_tiles, (channel,))


@stage
def mark_live_channels(scratch: Record, image: Record) -> None:
    """Turn `source` into the bit masks `live_channels`."""
    for row in range(5):
        for column in range(5):
            for step in (0, 1, 12, 13):
                cell, channels = 24 * row + 2 * column + step, 0
                for channel in range(0, 32, LANES):
                    source = load(image.source, (5 * row + column, channel))
                    channels |= bits(source == cell) << channel
                scratch.live_channels[cell] = channels


@stage
def second_weight_gradient(scratch: Record, image: Record, gradient: Record) -> None:
    """Add to each filter its live features' 3 x 3 patches of `hidden`, times their gradients."""
    for channel in range(0, 16, LANES):
        for output in range(32):
            sums = full(9, 0.0)
            tiles = np.int64(scratch.live_tiles[output])
            while tiles:
                tile = lowest_bit(tiles)
                tiles &= tiles - 1
                patch = load(image.hidden, (image.source[tile, output], channel), _PATCH)
                sums = fma(splat(image.features_gradient, (tile, output)), patch, sums)
            sums = sums + load(gradient.conv2, (output, 0, 0, channel), _FILTER)
            store(sums, gradient.conv2, (output, 0, 0, channel), _FILTER)


@stage
def second_input_gradient(weights: Record, scratch: Record, image: Record) -> None:
    """Set `hidden_gradient` to the sum of the live features' filters, times their gradients.

    A 3 x 3 window of sums slides along each row, so only its left column goes to memory.
    """
    for channel in range(0, 16, LANES):
        for cell in range(144):
            store(0.0, scratch.hidden_gradient, (cell, channel))
        for y in range(10):
            left = middle = right = full(3, 0.0)
            for x in range(10):
                tile = 5 * (y // 2) + x // 2
                outputs = scratch.live_channels[12 * y + x]
                while outputs:
                    output = lowest_bit(outputs)
                    outputs &= outputs - 1
                    error = splat(image.features_gradient, (tile, output))
                    left = fma(error, _filter_column(weights, output, 0, channel), left)
                    middle = fma(error, _filter_column(weights, output, 1, channel), middle)
                    right = fma(error, _filter_column(weights, output, 2, channel), right)
                _add_column(left, scratch, 12 * y + x, channel)
                left, middle, right = middle, right, full(3, 0.0)
            _add_column(left, scratch, 12 * y + 10, channel)
            _add_column(middle, scratch, 12 * y + 11, channel)


@stage
def _filter_column(weights: Record, output: int, x: int, channel: int) -> Any:
    return load(weights.conv2, (output, 0, x, channel), _FILTER_COLUMN)


@stage
def _add_column(column: Any, scratch: Record, cell: int, channel: int) -> None:
    total = column + load(scratch.hidden_gradient, (cell, channel), _PATCH_COLUMN)
    store(total, scratch.hidden_gradient, (cell, channel), _PATCH_COLUMN)


@stage
def pair_rows(scratch: Record, image: Record) -> None:
    """Fill `pairs`, so that one load fetches the four pixels that a tap may have met."""
    for y in range(25):
        for x in range(0, 32, LANES):
            pair = interleave(load(image.pixels, (y, x)), load(image.pixels, (y + 1, x)))
            store(pair, scratch.pairs, (y, 2 * x), _TWO_VECTORS)


@stage
def first_weight_gradient(scratch: Record, image: Record, gradient: Record) -> None:
    """Add the gradients of the first filters and biases. Blank cells reach only the biases."""
    for channel in range(0, 16, LANES):
        bias = full(1, 0.0)
        for row in range(12):
            row_total = full(1, 0.0)
            for cell in range(12 * row, 12 * row + 12):
                row_total = row_total + _through_relu(scratch, image, cell, channel)
            bias = bias + row_total
        store(load(gradient.bias1, (channel,)) + bias, gradient.bias1, (channel,))

        sums = full(9, 0.0)
        for entry in range(image.inked_count[0]):
            row, column = image.inked[entry] >> 4, image.inked[entry] & 15
            # Each channel has its own winner, so each lane picks its own pixel for every tap.
            blocks = load_quad(scratch.pairs, (2 * row, 4 * column), _PAIRS_PATCH)
            pixels = pick(blocks, load(image.winner, (entry, channel)))
            sums = fma(_through_relu(scratch, image, 12 * row + column, channel), pixels, sums)
        sums = sums + load(gradient.conv1, (0, 0, channel), TAPS)
        store(sums, gradient.conv1, (0, 0, channel), TAPS)


@stage
def _through_relu(scratch: Record, image: Record, cell: int, channel: int) -> Any:
    alive = load(image.hidden, (cell, channel)) > 0.0
    return where(alive, load(scratch.hidden_gradient, (cell, channel)), 0.0)
