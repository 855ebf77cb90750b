"""The functions that the engine `channels-last` puts in place of PyTorch's."""

from typing import Any

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from sim.learning.torch_batch_norm import batch_norm


class WithChannelsLast(TorchFunctionMode):
    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.batch_norm:
            func = batch_norm
        elif func is functional.conv2d and len(args) == 7:  # as `nn.Conv2d` calls it
            func = _convolution
        return func(*args, **kwargs or {})


def _convolution(images: torch.Tensor, weight: torch.Tensor, bias: Any, *options: Any) -> Any:
    """Where each output sees one pixel, it is a plain product, and PyTorch need reorder nothing."""
    stride, padding, dilation, groups = options
    height, width = weight.shape[2:]
    is_centred = padding == ((height - 1) / 2, (width - 1) / 2) and dilation == (1, 1)
    sees_one = images.shape[2:] == (1, 1) or ((height, width) == stride == (1, 1))
    if not (is_centred and sees_one and groups == 1 and images.ndim == 4):
        return functional.conv2d(images, weight, bias, *options)
    centre = weight.flatten(1) if height == width == 1 else weight[:, :, height // 2, width // 2]
    return functional.linear(images.permute(0, 2, 3, 1), centre, bias).permute(0, 3, 1, 2)
