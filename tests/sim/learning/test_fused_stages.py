"""Each stage of the kernel alone, on random contents, against PyTorch or NumPy."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from sim.jit import kernel
from sim.learning.fused import backward, forward
from sim.learning.fused.layout import DEAD, IMAGE, SCRATCH, WEIGHTS, allocate, flatten, pack


@kernel
def run_stage(name, inputs, weights, scratch, images, gradient):
    """Stages can be called only from compiled code."""
    w, s, image, g = weights[0], scratch[0], images[0], gradient[0]
    if name == "read_image":
        forward.read_image(inputs, 1, s, image)
    elif name == "list_inked_cells":
        forward.list_inked_cells(s, image)
    elif name == "first_block":
        forward.first_block(w, image)
    elif name == "transform_filters":
        forward.transform_filters(w, s)
    elif name == "transform_tiles":
        forward.transform_tiles(3, s, image)
    elif name == "multiply_tiles":
        forward.multiply_tiles(s)
    elif name == "pool_tiles":
        forward.pool_tiles(3, w, s, image)
    elif name == "second_block":
        forward.second_block(w, s, image)
    elif name == "dense_layer":
        forward.dense_layer(w, s, image)
    elif name == "loss_gradient":
        backward.loss_gradient(7, image, g)
    elif name == "dense_weight_gradient":
        backward.dense_weight_gradient(images, g)
    elif name == "dense_input_gradient":
        backward.dense_input_gradient(w, image, g)
    elif name == "mark_live_tiles":
        backward.mark_live_tiles(s, image)
    elif name == "mark_live_channels":
        backward.mark_live_channels(s, image)
    elif name == "second_weight_gradient":
        backward.second_weight_gradient(s, image, g)
    elif name == "second_input_gradient":
        backward.second_input_gradient(w, s, image)
    elif name == "pair_rows":
        backward.pair_rows(s, image)
    elif name == "first_weight_gradient":
        backward.first_weight_gradient(s, image, g)
    else:
        raise ValueError("no such stage")


# Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", F(2, 3).
B_T = np.array([[1, 0, -1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, 1, 0, -1]])
G = np.array([[2, 0, 0], [1, 1, 1], [1, -1, 1], [0, 0, 2]]) / 2
A_T = np.array([[1, 1, 1, 0], [0, 1, -1, -1]])


class Memory:
    """The kernel's records, full of noise, beside a PyTorch module with the same weights."""

    def __init__(self, weights, module):
        rng = np.random.default_rng(3)
        self.inputs = rng.integers(256, size=(2, 28, 28), dtype=np.uint8)
        self.inputs[rng.random(self.inputs.shape) > 0.04] = 0
        self.records = pack(weights), allocate(SCRATCH), allocate(IMAGE, 3), allocate(WEIGHTS)
        for records in self.records[1:3]:
            records.view(np.float32)[:] = rng.normal(size=records.nbytes // 4)
        self.images = self.records[2]
        self.weights, self.scratch, self.image, self.gradient = (r[0] for r in self.records)
        self.net = module

    def run(self, *stages):
        for name in stages:
            run_stage(name, self.inputs.ravel(), *self.records)

    def gradient_of(self, name):
        sizes = {key: value.numel() for key, value in self.net.named_parameters()}
        parts = np.split(flatten(self.records[3]), np.cumsum(list(sizes.values())))
        return parts[list(sizes).index(name)].reshape(self.net.get_parameter(name).shape)

    def first_block(self):
        return self.net[:3](torch.tensor(self.inputs[None, 1:, :26, :26] / 255))


@pytest.fixture
def memory(weights, cnn, plain):
    return Memory(weights, plain(cnn, None).module(weights)[0])


def as_maps(cells):
    """Turn the kernel's (cells, channels) into PyTorch's (1, channels, side, side)."""
    side = round(len(cells) ** 0.5)
    return torch.tensor(cells.T.reshape(1, -1, side, side)).double()


def test_packing_keeps_every_weight_on_aligned_memory(weights):
    packed = pack(weights)
    assert np.array_equal(flatten(packed), weights)
    assert packed.ctypes.data % 64 == 0
    for record in (WEIGHTS, IMAGE, SCRATCH):
        assert all(offset % 64 == 0 for _, offset in record.fields.values())
        assert record.itemsize % 64 == 0


def test_read_image_divides_every_byte_by_255(memory):
    memory.inputs[1, :16, :16] = np.arange(256).reshape(16, 16)
    memory.run("read_image")
    expected = memory.inputs[1, :26, :26] / np.float32(255)
    np.testing.assert_array_max_ulp(memory.image["pixels"][:, :26], expected, 1)


def test_list_inked_cells(memory):
    memory.run("read_image", "list_inked_cells")
    ink = functional.max_pool2d(torch.tensor(memory.inputs[1:, :26, :26] / 255), 4, 2)[0]
    expected = [16 * row + column for row, column in ink.nonzero().tolist()]
    assert 30 < len(expected) < 110
    assert memory.image["inked"][: memory.image["inked_count"][0]].tolist() == expected


def test_first_block(memory, assert_close):
    memory.run("read_image", "list_inked_cells", "first_block")
    assert_close(as_maps(memory.image["hidden"]), memory.first_block())


def test_transform_filters(memory, assert_close):
    memory.run("transform_filters")
    filters = memory.net[3].weight.detach().numpy()
    assert_close(memory.scratch["filters"], np.einsum("iy,ocyx,jx->ijco", G, filters, G))


def test_transform_tiles(memory, assert_close):
    memory.run("transform_tiles")
    rows = memory.image["hidden"].reshape(12, 12, 16)[6:10]
    tiles = np.stack([rows[:, x : x + 4] for x in range(0, 10, 2)])
    assert_close(memory.scratch["tiles"], np.einsum("iy,tyxc,jx->ijtc", B_T, tiles, B_T))


def test_multiply_tiles(memory, assert_close):
    memory.run("multiply_tiles")
    assert_close(memory.scratch["products"], memory.scratch["tiles"] @ memory.scratch["filters"])


def test_pool_tiles(memory, assert_close):
    memory.run("pool_tiles")
    outputs = np.einsum("yi,ijto,xj->toyx", A_T, memory.scratch["products"], A_T)
    expected = np.maximum(outputs.max((2, 3)) + memory.weights["bias2"], 0)
    assert_close(memory.image["features"][15:20], expected)


def test_second_block_and_the_sources_of_its_features(memory, assert_close):
    memory.run("transform_filters", "second_block")
    convolved = memory.net[3:5](as_maps(memory.image["hidden"]))
    features, places = functional.max_pool2d(convolved, 2, return_indices=True)
    assert_close(as_maps(memory.image["features"]), features)
    sources = torch.where(features > 0, places // 10 * 12 + places % 10, DEAD)
    assert (sources == DEAD).any()
    assert torch.equal(as_maps(memory.image["source"]).long(), sources)


def test_dense_layer(memory, assert_close):
    memory.run("dense_layer")
    assert_close(memory.image["logits"][:10], memory.net[6:](as_maps(memory.image["features"]))[0])


@pytest.mark.parametrize("scale", [1, 1000])
def test_loss_gradient(memory, scale, assert_close):
    memory.image["logits"][:] *= scale
    memory.image["logits"][7] = 0
    memory.run("loss_gradient")
    logits = torch.tensor(memory.image["logits"][:10], requires_grad=True)
    functional.cross_entropy(logits, torch.tensor(7)).backward()
    assert_close(memory.image["logits_gradient"][:10], logits.grad)
    assert_close(memory.gradient_of("7.bias"), logits.grad)


def test_dense_weight_gradient(memory, assert_close):
    memory.run("dense_weight_gradient")
    logits = memory.net[6:](torch.cat([as_maps(each) for each in memory.images["features"]]))
    logits.backward(torch.tensor(memory.images["logits_gradient"][:, :10]))
    assert_close(memory.gradient_of("7.weight"), memory.net[7].weight.grad)


def test_dense_input_gradient(memory, assert_close):
    memory.image["source"][:] = np.where(memory.image["features"] > 0, 0, DEAD)
    memory.run("dense_input_gradient")
    pooled = as_maps(memory.image["features"]).requires_grad_()
    memory.net[6:](pooled.relu())[0].backward(torch.tensor(memory.image["logits_gradient"][:10]))
    assert_close(as_maps(memory.image["features_gradient"]), pooled.grad)
    assert_close(memory.gradient_of("3.bias"), pooled.grad.sum((0, 2, 3)))


def test_masks_of_live_features(memory):
    memory.run("transform_filters", "second_block", "mark_live_tiles", "mark_live_channels")
    source = memory.image["source"]
    assert np.array_equal(memory.scratch["live_tiles"], 2 ** np.arange(25) @ (source != DEAD))
    cells = np.arange(144).reshape(12, 12)[:10, :10].ravel()
    channels = [(source == cell).any(0) @ 2 ** np.arange(32) for cell in cells]
    assert np.array_equal(memory.scratch["live_channels"][cells], channels)


@pytest.fixture
def hidden_gradient(memory):
    """Run the second block forward in the kernel, and both ways in PyTorch."""
    memory.run("transform_filters", "second_block", "mark_live_tiles", "mark_live_channels")
    hidden = as_maps(memory.image["hidden"]).requires_grad_()
    memory.net[3:6](hidden).backward(as_maps(memory.image["features_gradient"]))
    return hidden.grad


def test_second_weight_gradient(memory, hidden_gradient, assert_close):
    memory.run("second_weight_gradient")
    assert_close(memory.gradient_of("3.weight"), memory.net[3].weight.grad)


def test_second_input_gradient(memory, hidden_gradient, assert_close):
    memory.run("second_input_gradient")
    assert_close(as_maps(memory.scratch["hidden_gradient"]), hidden_gradient)


def test_pair_rows(memory):
    memory.run("pair_rows")
    assert np.array_equal(memory.scratch["pairs"][:, 0::2], memory.image["pixels"][:-1])
    assert np.array_equal(memory.scratch["pairs"][:, 1::2], memory.image["pixels"][1:])


def test_first_weight_gradient(memory, assert_close):
    memory.run("read_image", "list_inked_cells", "first_block")
    memory.run("pair_rows", "first_weight_gradient")
    memory.first_block().backward(as_maps(memory.scratch["hidden_gradient"]))
    assert_close(memory.gradient_of("0.weight"), memory.net[0].weight.grad)
    assert_close(memory.gradient_of("0.bias"), memory.net[0].bias.grad)
