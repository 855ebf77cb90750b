"""The fused kernel's time by stage, and its share of the core's peak rate of multiply-adds."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from benchmarks.measure import Setting, Table, apart, cpu_seconds, typical_round
from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.learning.fused import backward, forward, network
from sim.learning.fused.engine import FusedEngine
from sim.learning.fused.layout import DEAD, GROUP, IMAGE, SCRATCH, Record, allocate, pack
from sim.learning.fused.memory import block, load, store
from sim.learning.fused.simd import I64, LANES, emit_call, fma

# Each stage's multiply-adds for an image: always, per inked cell, and per live feature.
_STAGES = {
    "transform_filters": (0, 0, 0),
    "prefetch_image": (0, 0, 0),
    "read_image": (0, 0, 0),
    "list_inked_cells": (0, 0, 0),
    "first_block": (0, 4 * 9 * 16, 0),
    "transform_tiles": (0, 0, 0),
    "multiply_tiles": (25 * 16 * 16 * 32, 0, 0),
    "pool_tiles": (0, 0, 0),
    "dense_layer": (8000, 0, 0),
    "loss_gradient": (0, 0, 0),
    "dense_input_gradient": (8000, 0, 0),
    "dense_weight_gradient": (8000, 0, 0),
    "mark_live_tiles": (0, 0, 0),
    "second_weight_gradient": (0, 0, 9 * 16),
    "mark_live_channels": (0, 0, 0),
    "second_input_gradient": (0, 0, 9 * 16),
    "pair_rows": (0, 0, 0),
    "first_weight_gradient": (0, 9 * 16, 0),
}
# Forward, weight gradient and input gradient of each layer; the pixels need no gradient.
_TEXTBOOK = 2 * 26 * 26 * 9 * 16 + 3 * 11 * 11 * 9 * 16 * 32 + 3 * 8000
_CHAINS = block(12, 1)
_PEAK_STEPS = 2_000_000
_SAMPLE_IMAGES = 60


def run(setting: Setting) -> Table:
    weights, batches = apart(typical_round, setting)
    seconds, peak, work = apart(_against_peak, setting, weights, batches)
    shares = apart(_shares_of_time, setting, weights, batches)

    def row(name: str, share: float, products: float) -> tuple[str, ...]:
        counts = (f"{products:,.0f}", f"{products / (share * seconds) / peak:.0%}")
        return name, f"{share * seconds * 1e6:.2f}", *(counts if products else ("", ""))

    rate = f"of the peak, {2 * peak / 1e9:.0f} GFLOP/s"
    yield "stage", "µs per image", "multiply-adds", rate
    for name, share, products in zip(_STAGES, shares, work, strict=True):
        yield row(f"`{name}`", share, products)
    yield row("the whole kernel", 1, work.sum())
    yield row("counted as dense layers would be", 1, _TEXTBOOK)


@numba.njit
def _only_multiply_add(scratch: Record, steps: int) -> None:
    sums = load(scratch.hidden_gradient, (0, 0), _CHAINS)
    factor = load(scratch.hidden_gradient, (12, 0))
    for _ in range(steps):
        sums = fma(factor, factor, sums)
    store(sums, scratch.hidden_gradient, (0, 0), _CHAINS)


def _against_peak(setting: Setting, weights: Real, batches: Indices) -> tuple[float, float, Real]:
    """Seconds per image, peak multiply-adds per second, and each stage's multiply-adds."""
    dataset, scratch = setting.data(), allocate(SCRATCH)
    scratch["hidden_gradient"] = np.random.default_rng(0).random((144, 16))
    engine = FusedEngine(dataset)
    engine.train(weights, batches[:1], 0.01, [0])
    _only_multiply_add(scratch[0], 1)
    training = looping = 0.0
    turns = np.tile(batches, (5, 1, 1))
    for steps in turns:
        training += cpu_seconds(engine.train, weights, steps[None], 0.01, [0])
        looping += cpu_seconds(_only_multiply_add, scratch[0], _PEAK_STEPS)
    peak = len(turns) * _PEAK_STEPS * len(_CHAINS) * LANES / looping
    work = np.array(list(_STAGES.values())) @ [1, *_inked_and_live(dataset, weights, batches)]
    return training / turns.size, peak, work


def _inked_and_live(dataset: Dataset, weights: Real, batches: Indices) -> Real:
    """The mean numbers of inked cells and of live features in an image."""
    inputs, packed = dataset.train_inputs.reshape(-1).view(), pack(weights)
    inputs.flags.writeable = False
    scratch, images = allocate(SCRATCH), allocate(IMAGE, GROUP)
    logits, counts = np.empty((GROUP, 10), np.float32), []
    for group in batches.reshape(-1, GROUP):
        network.write_logits(packed, inputs, group, scratch, images, logits)
        counts.append((images["inked_count"][:, 0].sum(), (images["source"] != DEAD).sum()))
    return np.mean(counts, axis=0) / GROUP


@intrinsic
def _add_clock(_: Any, address: Any, sign: Any) -> Any:
    """Add the processor's cycle counter, times `sign`, to the int64 at `address`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if "x86" in context.codegen().magic_tuple()[0]:
            # Otherwise a stage's last instructions would be charged to the next.
            emit_call(builder, "llvm.x86.sse2.lfence", ir.VoidType())
        clock = builder.mul(emit_call(builder, "llvm.readcyclecounter", I64), values[1])
        pointer = builder.inttoptr(values[0], I64.as_pointer())
        builder.store(builder.add(builder.load(pointer), clock), pointer)

    return numba.none(numba.int64, numba.int64), generate


def _clocked(stage: Any, address: int) -> Any:
    @numba.njit(no_cpython_wrapper=True)
    def clocked(*arguments: Any) -> None:
        _add_clock(address, -1)
        stage(*arguments)
        _add_clock(address, 1)

    return clocked


def _shares_of_time(setting: Setting, weights: Real, batches: Indices) -> Real:
    """Compile the kernel anew with a clock around each stage. This spoils the process."""
    ticks = np.zeros(len(_STAGES), np.int64)
    for index, name in enumerate(_STAGES):
        module = forward if hasattr(forward, name) else backward
        setattr(module, name, _clocked(getattr(module, name), ticks[index:].ctypes.data))
    network.add_gradient = numba.njit(network.add_gradient.py_func)  # type: ignore[attr-defined]
    engine, samples = FusedEngine(setting.data()), []
    # The clock also runs while another process has the core, which few short samples see.
    for sample in batches.reshape(-1, 1, 1, _SAMPLE_IMAGES):
        ticks[:] = 0
        engine.train(weights, sample, 0.01, [0])
        ticks[0] = ticks[0] * _SAMPLE_IMAGES // batches.shape[2]  # It runs once for a batch.
        samples.append(ticks / ticks.sum())
    shares = np.median(samples, axis=0)
    return shares / shares.sum()
