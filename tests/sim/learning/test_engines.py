"""What every engine promises for the paper's CNN, against textbook PyTorch in float64."""

import dataclasses
import os
import pickle
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from torch import nn

import sim
from sim.errors import InputError
from sim.learning.engine import choose_engine, make_engine
from sim.learning.models import Cnn
from sim.learning.torch_model import TorchModel

ENGINES = "fused", "compiled", "torch"  # those that train the paper's CNN
every = pytest.mark.parametrize("name", ENGINES)
LAYER_ENDS = np.cumsum([144, 16, 4608, 32, 8000])


def draw(dataset, *shape):
    return np.random.default_rng(2).integers(len(dataset.train_labels), size=shape)


@pytest.fixture(params=["digits", "dense bytes", "dense floats", "single pixels"])
def images(request, digits, noise):
    if request.param == "digits":
        return digits
    dataset = noise(dtype=np.uint8 if request.param == "dense bytes" else np.float32)
    if request.param == "single pixels":
        # Along the diagonal and the edges, where the shortcut for blank cells could slip.
        inputs = np.zeros_like(dataset.train_inputs)
        for i in range(28):
            inputs[i, 0, i, i] = inputs[28 + i, 0, i, 25] = -1 if i % 2 else 1
        return dataclasses.replace(dataset, train_inputs=inputs)
    return dataset


@every
@pytest.mark.parametrize("biases", ["zero", "random"])
def test_each_layers_gradient_matches_autograd(
    name, biases, images, cnn, weights, plain, assert_close
):
    # With zero biases, blank regions sit exactly on ReLU's corner.
    start = cnn.initial_weights(np.random.default_rng(0)) if biases == "zero" else weights
    batches = np.arange(67)[None, None]
    found = make_engine(name, cnn, images).train(start, batches, 1000.0, [0])[0]
    expected = plain(cnn, images).train(start, batches, 1000.0)[0]
    for pair in zip(np.split(found, LAYER_ENDS), np.split(expected, LAYER_ENDS), strict=True):
        assert_close(*pair)


@every
def test_logits_match(name, images, cnn, weights, plain, assert_close):
    found = make_engine(name, cnn, images).logits(weights)
    assert found.dtype == np.float32
    assert_close(found, plain(cnn, images).logits(weights))


@every
@pytest.mark.parametrize("batch_size", [1, 11, 130])
def test_clients_take_several_steps_from_the_same_start(
    name, batch_size, digits, cnn, weights, plain, assert_close
):
    batches, before = draw(digits, 2, 3, batch_size), weights.copy()
    found = make_engine(name, cnn, digits).train(weights, batches, 0.05, [0, 1])
    assert found.dtype == np.float32
    assert_close(found, plain(cnn, digits).train(weights, batches, 0.05), 1e-4)
    assert np.array_equal(weights, before)


@every
def test_threads_change_no_bit(name, digits, cnn, weights):
    engine, batches, results = make_engine(name, cnn, digits), draw(digits, 5, 2, 23), set()
    for threads in (1, 2, 7, 1):
        engine.threads = threads
        updates = engine.train(weights, batches, 0.05, range(5))
        results.add((updates.tobytes(), engine.logits(weights).tobytes()))
    assert len(results) == 1


@every
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_any_non_finite_weight_shows(name, bad, digits, cnn, weights):
    engine = make_engine(name, cnn, digits)
    for position in (0, *LAYER_ENDS):
        broken = weights.copy()
        broken[position] = bad
        assert not np.isfinite(engine.train(broken, draw(digits, 1, 1, 5), 0.01, [0])).all()
        assert not np.isfinite(engine.logits(broken)).all()


@every
def test_overflow_shows_and_leaves_the_engine_sound(name, digits, cnn, weights):
    engine, batches = make_engine(name, cnn, digits, threads=2), draw(digits, 2, 4, 9)
    before = engine.train(weights, batches, 0.01, [0, 1])
    assert not np.isfinite(engine.train(weights, batches, 1e30, [0, 1])).all()
    assert not np.isfinite(engine.logits(weights * np.float32(1e30))).all()
    assert np.array_equal(engine.train(weights, batches, 0.01, [0, 1]), before)


@pytest.mark.parametrize("name", ["fused", "compiled"])
def test_a_kernel_refuses_to_read_outside_the_data(name, digits, cnn, weights):
    engine = make_engine(name, cnn, digits)
    for index in (-1, len(digits.train_labels)):
        with pytest.raises(IndexError, match="outside"):
            engine.train(weights, np.array([[[0, index]]]), 0.01, [0])


IN_ANOTHER_PROCESS = """
import pickle, sys
from sim.learning.engine import make_engine
from sim.learning.fused.simd import LANES
model, dataset, weights, batches = pickle.load(sys.stdin.buffer)
updates = make_engine("auto", model, dataset).train(weights, batches, 0.05, [0])
pickle.dump((LANES, "torch" in sys.modules, updates), sys.stdout.buffer)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("processor", "features", "lanes"), [("generic", "", 4), ("haswell", "+avx,+avx2,+fma", 8)]
)
def test_fused_on_narrower_vectors_and_without_torch(
    processor, features, lanes, digits, cnn, weights, plain, assert_close
):
    from numba.core.codegen import get_host_cpu_features

    if not set(features.split(",")) <= {"", *get_host_cpu_features().split(",")}:
        pytest.skip(f"{platform.machine()} here cannot run code for {processor}")
    batches = draw(digits, 1, 2, 23)
    done = subprocess.run(
        [sys.executable, "-c", IN_ANOTHER_PROCESS],
        input=pickle.dumps((cnn, digits, weights, batches)),
        env=os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features},
        cwd=Path(sim.__file__).parent.parent,
        stdout=subprocess.PIPE,
        check=True,
    )
    width, imported_torch, updates = pickle.loads(done.stdout)
    assert (width, imported_torch) == (lanes, False)
    assert_close(updates, plain(cnn, digits).train(weights, batches, 0.05), 1e-4)
    if "+fma" in features:
        here = make_engine("fused", cnn, digits).train(weights, batches, 0.05, [0])
        assert np.array_equal(updates, here)


def test_auto_is_fused_where_that_applies(cnn):
    assert [choose_engine(name, cnn) for name in ("auto", *ENGINES)] == ["fused", *ENGINES]
    with pytest.raises(InputError, match="unknown engine 'jax'"):
        choose_engine("jax", cnn)


@pytest.mark.parametrize(
    ("model", "device", "reason"),
    [
        (Cnn((1, 28, 28), 10), "cuda", "CPU only"),
        (Cnn((3, 32, 32), 10), "cpu", "not 3 x 32 x 32"),
        (Cnn((1, 28, 28), 26), "cpu", "in 26"),
        (TorchModel(lambda: nn.Linear(4, 2), (4,), 2), "cpu", "built-in CNN"),
    ],
)
def test_fused_says_why_it_does_not_apply(model, device, reason):
    assert choose_engine("auto", model, device) != "fused"
    with pytest.raises(InputError, match=reason):
        choose_engine("fused", model, device)
