"""A user's models: one of the layers that format 3 compiles, and one with running statistics."""

import torch
from torch import nn
from torch.nn import functional


class EveryLayer(nn.Module):
    def __init__(self, input_shape, classes, *, width: int = 4):
        super().__init__()
        self.plane = nn.Conv2d(input_shape[0], width, 3, stride=2, padding=1)
        self.drop = nn.Dropout2d(0.2)
        self.line = nn.Conv1d(width, width, 5)
        self.out = nn.Linear(2 * width, classes)

    def forward(self, x):
        x = self.drop(torch.tanh(self.plane(functional.pad(x[:, :, 1:], (0, 0, 0, 1)))))
        x = functional.avg_pool2d(x, 2).transpose(2, 3).flatten(2)
        x = functional.max_pool1d(torch.relu(self.line(x)), 2)
        x = functional.dropout(functional.adaptive_avg_pool1d(x, 2), 0.1, self.training)
        return functional.log_softmax(self.out(x.flatten(1)), 1)


def partly_frozen(input_shape, classes):
    frozen = nn.Linear(input_shape[0], 12).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(12), nn.ReLU(), nn.Linear(12, classes))
