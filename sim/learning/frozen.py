"""A signature of what training leaves as it is: frozen parameters and constant buffers.

A hash would change with the last bit, in which processors differ. A few fixed random projections
move only as much as the tensors do. Stored models have them, so they may never change.
"""

import math
from collections.abc import Collection

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from sim.arrays import Real

_PROJECTIONS = 4
_WIDTH, _ROWS = 1024, 64  # of the block that is in double precision at a time
# Buffers are often computed, as a table of sines is, and then differ by more than the last bit.
_WEIGHT_OF_A_BUFFER = 0.02


def projections_of(module: nn.Module) -> dict[str, Real]:
    """By name, of each frozen parameter and each buffer."""
    frozen = {name: x for name, x in module.named_parameters() if not x.requires_grad}
    tensors: dict[str, torch.Tensor] = {**frozen, **dict(module.named_buffers())}
    with threadpool_limits(1, "blas"):  # the blocks are too small to share
        return {
            name: _projected(tensor, seed) * (1 if name in frozen else _WEIGHT_OF_A_BUFFER)
            for seed, (name, tensor) in enumerate(tensors.items())
        }


def frozen_signature(projections: dict[str, Real], statistics: Collection[str]) -> str | None:
    """Text for `same_frozen`, or None if nothing is frozen. `statistics` change in training."""
    constant = [each for name, each in projections.items() if name not in statistics]
    return " ".join(f"{x:.8f}" for x in np.sum(constant, axis=0)) if constant else None


def _projected(tensor: torch.Tensor, seed: int) -> Real:
    """Of the tensor over its norm, so that a small layer counts as much as a large one."""
    values, rng = _numbers(tensor), np.random.Generator(np.random.PCG64(seed))

    def signs(count: int) -> Real:
        return np.where(rng.random((count, _PROJECTIONS)) < 0.5, -1.0, 1.0).T.copy()

    # An entry's sign is that of its row times that of its column.
    by_column, squares, memory = np.zeros((_PROJECTIONS, _WIDTH)), 0.0, np.empty(_ROWS * _WIDTH)
    for part in values.split(len(memory)):
        block = memory[: math.ceil(len(part) / _WIDTH) * _WIDTH]
        block[: len(part)], block[len(part) :] = part.float().numpy(), 0
        if not math.isfinite(square := float(block @ block)):  # as in a mask for attention
            np.nan_to_num(block, copy=False, nan=0.5, posinf=1, neginf=-1)
            square = float(block @ block)
        by_column += signs(len(block) // _WIDTH) @ block.reshape(-1, _WIDTH)
        squares += square
    norm = math.sqrt(squares) + 1e-6
    return (by_column * signs(_WIDTH)).sum(axis=1) / norm + math.log(norm) * signs(1).ravel()


def _numbers(tensor: torch.Tensor) -> torch.Tensor:
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce().values()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).ravel()
