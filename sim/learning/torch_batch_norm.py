"""BatchNorm with channels last, and with finely summed statistics.

In that layout, PyTorch keeps one float32 sum for each channel of a batch. On MNIST that moves a
ResNet's gradient by 2%.
"""

import math
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from sim.arrays import Real
from sim.jit import kernel

_SHORT_SUM = 16  # rows that are summed in float32, before that goes into a float64


def batch_norm(
    images: torch.Tensor,
    running_mean: torch.Tensor | None,
    running_var: torch.Tensor | None,
    weight: torch.Tensor | None = None,
    bias: torch.Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Any:
    is_last = images.ndim == 4 and images.is_contiguous(memory_format=torch.channels_last)
    # PyTorch sums finely enough over one pixel, and refuses a single number.
    if not (training and is_last and not images.is_contiguous() and images.dtype == torch.float32):
        given = running_mean, running_var, weight, bias, training, momentum, eps
        return functional.batch_norm(images, *given)
    rows, channels = _rows(images), images.shape[1]
    mean, variance = _moments(rows, channels)
    if running_mean is not None and running_var is not None:
        numbers = rows.size // channels
        running_mean.lerp_(torch.from_numpy(mean), momentum)
        running_var.lerp_(torch.from_numpy(variance * (numbers / (numbers - 1))), momentum)
    return _Normalise.apply(images, weight, bias, mean, 1 / np.sqrt(variance + eps), eps)


class _Normalise(torch.autograd.Function):
    """`inverse` is one over the deviation."""

    @staticmethod
    def forward(
        context: Any, images: Any, weight: Any, bias: Any, mean: Real, inverse: Real, eps: float
    ) -> torch.Tensor:
        scale = inverse if weight is None else inverse * weight.detach().numpy()
        shift = np.zeros_like(mean) if bias is None else bias.detach().numpy()
        context.save_for_backward(images, weight)
        context.factors, outputs = (mean, inverse, scale, eps), torch.empty_like(images)
        _combine(_rows(outputs), _rows(images), mean, scale, shift, None, scale)
        return outputs

    @staticmethod
    def backward(context: Any, slopes: torch.Tensor) -> tuple[Any, ...]:
        (images, weight), (mean, inverse, scale, eps) = context.saved_tensors, context.factors
        wanted = context.needs_input_grad
        if torch.is_grad_enabled():  # this gradient is to have one of its own
            given = weight, None, None, *map(torch.from_numpy, (mean, inverse)), True, eps
            found = torch.ops.aten.native_batch_norm_backward(slopes, images, *given, wanted[:3])
            return *found, None, None, None
        dx = torch.empty_like(images)
        dy = _rows(slopes.contiguous(memory_format=torch.channels_last))
        by_weight, by_bias = _backward(_rows(dx), _rows(images), dy, mean, inverse, scale)
        found = dx, torch.from_numpy(by_weight), torch.from_numpy(by_bias), None, None, None
        return tuple(
            each if is_wanted else None for each, is_wanted in zip(found, wanted, strict=True)
        )


def _rows(images: torch.Tensor) -> Real:
    """A view whose rows have whole pixels, and are long enough for vectors."""
    pixels = images.detach().numpy().transpose(0, 2, 3, 1)
    channels = pixels.shape[-1]
    together = math.gcd(pixels.size // channels, 1 << (256 // channels).bit_length())
    return pixels.reshape(-1, together * channels)


@kernel
def _moments(x: Real, channels: int) -> tuple[Real, Real]:
    """Each channel's mean and variance. Sums about one of its numbers lose no digits."""
    origin, share = x[0, :channels].copy(), np.float32(channels / x.size)
    total, squares = _sums(x, origin, x, origin)
    offset = total * share
    return origin + offset, squares * share - offset * offset


@kernel
def _backward(dx: Real, x: Real, dy: Real, mean: Real, inverse: Real, scale: Real) -> Any:
    """Fill `dx`, and return the gradients by the weight and by the bias."""
    by_bias, products = _sums(dy, np.zeros_like(mean), x, mean)
    by_weight, share = products * inverse, scale * np.float32(-len(mean) / x.size)
    _combine(dx, x, mean, share * by_weight * inverse, share * by_bias, dy, scale)
    return by_weight, by_bias


@kernel
def _sums(a: Real, centre_a: Real, b: Real, centre_b: Real) -> tuple[Real, Real]:
    """For each channel, of a and of a·b, each less its centre."""
    rows, width = a.shape
    of_a, of_b = _along_a_row(centre_a, width), _along_a_row(centre_b, width)
    short, long = np.zeros((2, width), np.float32), np.zeros((2, width))
    for row in range(rows):
        for i in range(width):
            centred = a[row, i] - of_a[i]
            short[0, i] += centred
            short[1, i] += centred * (b[row, i] - of_b[i])
        if row % _SHORT_SUM == 0 or row == rows - 1:
            long += short
            short[:] = 0
    totals = long.reshape(2, -1, len(centre_a)).sum(axis=1).astype(np.float32)
    return totals[0], totals[1]


@kernel
def _combine(
    out: Real, x: Real, mean: Real, scale: Real, shift: Real, dy: Real | None, gain: Real
) -> None:
    """(x − mean)·scale + shift + dy·gain."""
    rows, width = x.shape
    mean, scale = _along_a_row(mean, width), _along_a_row(scale, width)
    shift, gain = _along_a_row(shift, width), _along_a_row(gain, width)
    for row in range(rows):
        for i in range(width):
            value = (x[row, i] - mean[i]) * scale[i] + shift[i]
            out[row, i] = value if dy is None else value + dy[row, i] * gain[i]


@kernel
def _along_a_row(each_channel: Real, width: int) -> Real:
    row = np.empty(width, np.float32)
    for first in range(0, width, len(each_channel)):
        for channel, value in enumerate(each_channel):
            row[first + channel] = value
    return row
