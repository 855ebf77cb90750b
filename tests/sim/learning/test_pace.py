"""What `plan` counts of a model. The benchmark `estimates` compares that with real times."""

import pytest
from torch import nn

from sim.learning.pace import pace_of
from sim.learning.torch_model import TorchModel


def model(activation, learning):
    """Four like convolutions, of which those at the places `learning` are not frozen."""

    def build():
        layers = [nn.Conv2d(64, 64, 3, padding=1).requires_grad_(i in learning) for i in range(4)]
        blocks = (each for layer in layers for each in (layer, activation()))
        return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 2))

    return TorchModel(build, (64, 24, 24), 2)


@pytest.mark.parametrize(("engine", "activation"), [("compiled", nn.ReLU), ("torch", nn.GELU)])
def test_frozen_layers_cost_the_passes_that_go_through_them(engine, activation):
    """A layer has one product forwards, one for its weights, and one for the layers before it."""
    paces = [pace_of(model(activation, each), engine) for each in ([], [0], [0, 1, 2, 3])]
    products = [4 * each.training / each.evaluating for each in paces]
    assert products == pytest.approx([4, 4 + 1 + 3, 4 + 4 + 3], rel=0.2)
    assert len({each.evaluating for each in paces}) == 1
