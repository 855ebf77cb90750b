import numpy as np
import pytest
import torch

from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.learning.models import Cnn


@pytest.fixture(scope="session")
def digits():
    mini = load_dataset("mnist-mini")
    train, test = slice(None, None, 33), slice(None, None, 19)
    parts = mini.train_inputs[train], mini.train_labels[train], mini.test_inputs[test]
    return Dataset(*map(np.ascontiguousarray, parts), mini.test_labels[test], 10, "digits")


@pytest.fixture(scope="session")
def noise():
    """Make a data set of dense random inputs: bytes, or floats of either sign."""

    def make(shape=(1, 28, 28), classes=10, dtype=np.float32):
        rng = np.random.default_rng(5)
        size = (90, *shape)
        inputs = rng.integers(256, size=size) if dtype == np.uint8 else rng.normal(size=size)
        inputs, labels = inputs.astype(dtype), rng.integers(classes, size=90)
        inputs.flags.writeable = labels.flags.writeable = False
        return Dataset(inputs[:67], labels[:67], inputs[67:], labels[67:], classes, "noise")

    return make


@pytest.fixture(scope="session")
def cnn():
    return Cnn((1, 28, 28), 10)


@pytest.fixture(scope="session")
def weights(cnn):
    """Weights with biases of either sign, as after some training."""
    rng = np.random.default_rng(1)
    return cnn.initial_weights(rng) + rng.normal(0, 0.02, cnn.size).astype(np.float32)


class Plain:
    """Textbook PyTorch in float64: the specification of every engine."""

    def __init__(self, model, dataset):
        self.model, self.dataset = model, dataset

    def module(self, weights):
        module = self.model.module().double()
        parameters = [each for each in module.parameters() if each.requires_grad]
        torch.nn.utils.vector_to_parameters(torch.tensor(weights).double(), parameters)
        return module, parameters

    def tensor(self, inputs):
        return torch.tensor(inputs / 255 if inputs.dtype == np.uint8 else inputs).double()

    def train(self, weights, batches, learning_rate):
        updates = []
        for steps in batches:
            module, parameters = self.module(weights)
            for batch in steps:
                module.zero_grad()
                logits = module(self.tensor(self.dataset.train_inputs[batch]))
                labels = torch.tensor(self.dataset.train_labels[batch])
                torch.nn.functional.cross_entropy(logits, labels).backward()
                for each in parameters:
                    if each.grad is not None:
                        each.data -= learning_rate * each.grad
            updates.append(torch.nn.utils.parameters_to_vector(parameters).detach().numpy())
        return np.array(updates) - weights

    def logits(self, weights):
        module = self.module(weights)[0].eval()
        return module(self.tensor(self.dataset.test_inputs)).detach().numpy()


@pytest.fixture(scope="session")
def plain():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield Plain
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def assert_close():
    def check(found, expected, tolerance=1e-5):
        found, expected = (np.asarray(torch.as_tensor(x).detach()) for x in (found, expected))
        assert found.shape == expected.shape
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)

    return check
