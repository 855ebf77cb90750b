"""The code at a network's two ends: reading its inputs, and the gradient of its loss."""

from sim.learning.compiled.elementwise import exponential
from sim.learning.compiled.emitter import FLOAT, Code, Memory, Value, Variable
from sim.learning.compiled.layer import Rows

_CACHE_LINE = 64  # bytes


def read(
    code: Code, inputs: Memory, itemsize: Value, indices: Memory, count: Value, x: Rows
) -> None:
    """Bytes are divided by 255, and floats taken as they are."""
    size = x.size
    for example in code.loop(count):
        for at in code.loop(size * itemsize, _CACHE_LINE):
            (inputs + (indices[example] * size * itemsize + at)).prefetch()
    # One of these loops makes no pass.
    for example in code.loop(itemsize.compare("==", 4).choose(0, count)):
        pixels = inputs + indices[example] * size
        for vector in code.vectors(size):
            x[example][vector] = pixels[vector].cast("uitofp", FLOAT) / 255.0
    for example in code.loop(itemsize.compare("==", 1).choose(0, count)):
        numbers = inputs.of(FLOAT) + indices[example] * size
        for vector in code.vectors(size):
            x[example][vector] = numbers[vector]


def squared_error(
    code: Code, count: Value, y: Rows, dy: Rows, labels: Memory, scale: Value
) -> None:
    size = y.size
    for example in code.loop(count):
        targets = labels.of(FLOAT) + example * size
        for at in code.loop(size):
            dy[example][at] = (y[example][at] - targets[at]) * scale


def cross_entropy(
    code: Code, count: Value, y: Rows, dy: Rows, labels: Memory, scale: Value
) -> None:
    classes = y.size
    for example in code.loop(count):
        logits, slopes = y[example], dy[example]
        largest, total = Variable(logits[0]), Variable(code.number(0.0))
        for label in code.loop(classes):
            largest.value = largest.value.at_least(logits[label])
        for vector in code.vectors(classes):
            power, rest = exponential(logits[vector] - largest.value)
            slopes[vector] = power + rest
        for label in code.loop(classes):
            total.value += slopes[label]
        slopes[labels[example]] -= total.value
        for vector in code.vectors(classes):
            slopes[vector] *= scale / total.value
