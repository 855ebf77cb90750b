"""Random networks with branches and normalisation, and how textbook PyTorch trains any module."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F


class Frozen(nn.Sequential):
    """It goes by its running statistics in training too."""

    def train(self, mode=True):
        return super().train(False)


class Join(nn.Module):
    def __init__(self, body, shortcut, style):
        super().__init__()
        self.body, self.shortcut, self.style = body, shortcut, style

    def forward(self, x):
        out, identity = self.body(x), self.shortcut(x)
        if self.style == "in place":
            out += identity
            return out
        if self.style == "twice":
            return torch.add(out, identity) + out
        return identity + out


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class RandomGraph:
    """Called, it builds the same layers each time. Blocks lie within blocks."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.axes = int(rng.choice([0, 1, 2, 2, 2, 2]))
        self.shape = (int(rng.choice([1, 3, 9])), *rng.integers(3, 14, self.axes).tolist())
        self.classes, self._seed = int(rng.choice([2, 5, 19])), seed

    def __call__(self):
        self.rng, channels = np.random.default_rng([self._seed, 1]), self.shape[0]
        layers = [self.linear(channels, channels := self.width()), self.norm(channels)]
        for _ in range(self.rng.integers(1, 4)):
            wider = self.among(channels, channels, self.width())
            layers += [self.block(channels, wider, self.among(1, 1, 2)), self.activation()]
            layers += [self.pooling()] if self.axes else []
            channels = wider
        body = nn.Sequential(*layers, self.flattening())
        features = body.eval()(torch.zeros(1, *self.shape)).shape[1]
        module = nn.Sequential(body.train(), nn.Linear(features, self.classes))
        share = self.among(0, 0, 0.5)
        for parameter in body.parameters():
            parameter.requires_grad_(bool(self.rng.random() >= share))
        return module

    def among(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def width(self):
        return self.among(4, 6, 16, 17, 24, 32, 40)

    def linear(self, channels, filters, stride=1):
        """A stride of 2 halves the sides, rounded up."""
        bias = self.among(True, False)
        if not self.axes:
            return nn.Linear(channels, filters, bias)
        kernel = [self.among(1, 3, 3, 3, 5, 7) for _ in range(self.axes)]
        padding = [each // 2 for each in kernel]
        if stride == 1 and self.among(0, 0, 1):
            kernel, padding = [self.among(2, 4, 6) for _ in kernel], "same"
        mode = self.among("zeros", "zeros", "replicate")
        kind = getattr(nn, f"Conv{self.axes}d")
        return kind(channels, filters, kernel, stride, padding, bias=bias, padding_mode=mode)

    def norm(self, channels):
        kind, affine = self.among("batch", "batch", "frozen", "group", ""), self.among(1, 1, 0)
        if kind == "group":
            # A group of one or two numbers would be a constant or a sign.
            groups = [each for each in (1, 2, 4) if channels % each == 0 and channels > 2 * each]
            layer = nn.GroupNorm(self.among(*groups), channels, affine=bool(affine))
        elif kind:
            options = {"eps": self.among(1e-5, 0.1), "momentum": self.among(0.1, 0.7)}
            batch_norm = nn.BatchNorm2d if self.axes == 2 else nn.BatchNorm1d
            layer = batch_norm(channels, affine=bool(affine), **options)
            layer.running_mean.normal_()
            layer.running_var.uniform_(0.5, 2)
        else:
            return nn.Identity()
        for parameter in layer.parameters():
            parameter.data.uniform_(-1, 1.5)
        return Frozen(layer) if kind == "frozen" else layer

    def activation(self):
        return self.among(nn.ReLU(), nn.ReLU(inplace=True), nn.Tanh(), nn.Identity())

    def block(self, channels, filters, stride, depth=0):
        middle = self.width()
        body = [self.linear(channels, middle, stride), self.norm(middle), self.activation()]
        body += [self.block(middle, middle, 1, 1)] if not depth and self.among(0, 0, 1) else []
        body += [self.linear(middle, filters), self.norm(filters)]
        if channels == filters and (stride == 1 or not self.axes):
            shortcut = nn.Identity()
        elif self.among(0, 1):
            shortcut = nn.Sequential(self.linear(channels, filters, stride), self.norm(filters))
        else:  # He et al.'s option A: every other pixel, and channels of zeros
            every, sides = (slice(None, None, stride),) * self.axes, (0, 0) * self.axes
            shortcut = Apply(lambda x: F.pad(x[(..., *every)], (*sides, 0, filters - channels)))
        return Join(nn.Sequential(*body), shortcut, self.among("in place", "plain", "twice"))

    def pooling(self):
        most, mean = (getattr(nn, f"{kind}Pool{self.axes}d") for kind in ("Max", "Avg"))
        return self.among(most(2, ceil_mode=True), most(3, 2, 1), mean(3, 1, 1), nn.Identity())

    def flattening(self):
        if not self.axes:
            return nn.Identity()
        pool, axes = getattr(F, f"adaptive_avg_pool{self.axes}d"), (-1, 2)[: self.axes]
        ways = (
            lambda x: x.flatten(1),
            lambda x: pool(x, 1).flatten(1),
            lambda x: x.mean(axes, keepdim=True).flatten(1),
            lambda x: torch.mean(x.flatten(2), dim=2),
            lambda x: x.mean(1).flatten(1),
        )
        return Apply(self.among(*ways))


def state_of(module, model):
    """By name: the trainable parameters, then the running statistics."""
    trained = {name: x for name, x in module.named_parameters() if x.requires_grad}
    return trained | {name: module.get_buffer(name) for name in model.traits.statistics}


def by_name(model, vector):
    tensors = state_of(model.module(), model)
    parts = np.split(vector, np.cumsum([each.numel() for each in tensors.values()])[:-1])
    return dict(zip(tensors, parts, strict=True))


def in_float64(model, vector):
    module = model.module().double()
    for tensor, part in zip(
        state_of(module, model).values(), by_name(model, vector).values(), strict=True
    ):
        tensor.data.copy_(torch.tensor(part).view(tensor.shape))
    return module


def scaled(inputs):
    return torch.tensor(inputs / 255 if inputs.dtype == np.uint8 else inputs).double()


def textbook_update(model, data, start, batches, rate, **options):
    """`options` are those of `torch.optim.SGD`."""
    module = in_float64(model, start).train()
    optimiser = torch.optim.SGD(
        [x for x in module.parameters() if x.requires_grad], rate, **options
    )
    for batch in batches:
        optimiser.zero_grad()
        labels = torch.tensor(data.train_labels[batch])
        F.cross_entropy(module(scaled(data.train_inputs[batch])), labels).backward()
        optimiser.step()
    ends = [each.detach().double().numpy().ravel() for each in state_of(module, model).values()]
    return np.concatenate(ends) - start


def textbook_logits(model, data, vector):
    return in_float64(model, vector).eval()(scaled(data.test_inputs)).detach().numpy()


def far_apart(model, found, expected, tolerance):
    """The names of those tensors. Each is judged alone, so that a small one cannot hide."""
    floor = 0.01 * np.linalg.norm(expected[: model.size])  # a bias before BatchNorm has no gradient
    ours, theirs = by_name(model, found), by_name(model, expected)

    def allowed(each):  # the second term is float32's rounding of the weights themselves
        return tolerance * (np.linalg.norm(each) + floor) + 2e-7 * each.size**0.5

    return [name for name, x in theirs.items() if not np.linalg.norm(ours[name] - x) < allowed(x)]


def assert_each_close(model, found, expected, tolerance):
    assert far_apart(model, found, expected, tolerance) == []
