"""Whole rounds against federated averaging as one would write it in plain PyTorch."""

import copy

import numpy as np
import pytest
import torch
import torchvision
from torch import nn
from torch.nn.utils import parameters_to_vector

from sim import Config
from sim.learning.weights import set_values
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.sim.building import federation_of, model_of

BASE = {
    "scheme": "genie",
    "dataset": "mnist-mini",  # for its shape: the runs are handed a few of its digits
    "clients": 3,
    "partition": "dirichlet",
    "rounds": 3,
    "eval_every": 3,
    "batch_size": 24,
    "local_lr": 0.05,
    "global_lr": 0.7,
    "global_lr_decay": 0.1,
}

ENGINES = "fused", "compiled", "torch"  # those that train the paper's CNN


def trained(module):
    return [each for each in module.parameters() if each.requires_grad]


def plain_fedavg(config, data, start, server_optimiser, precision=torch.float64):
    """The global module after all rounds. Only the draws of examples are airsweep's."""
    module = model_of(config).module()
    set_values(module, start, model_of(config).traits.statistics)
    server = server_optimiser(trained(module.to(precision)))
    federation = federation_of(config, data.train_labels, None)
    images = pixels(config, data, data.train_inputs, federation).to(precision)
    for t in range(1, config.rounds + 1):
        mean = dict.fromkeys(module.state_dict(), 0)
        for client, share in enumerate(federation.sizes / federation.sizes.sum()):
            local = copy.deepcopy(module).train()
            sgd = torch.optim.SGD(
                trained(local),
                config.local_lr,
                momentum=config.local_momentum,
                weight_decay=config.weight_decay,
            )
            for batch in federation.batches(client, t) if share else ():
                sgd.zero_grad()
                labels = torch.tensor(data.train_labels[batch])
                pairs = zip(trained(local), trained(module), strict=True)
                drift = sum((ours - anchor.detach()).square().sum() for ours, anchor in pairs)
                loss = nn.functional.cross_entropy(local(images[batch]), labels)
                (loss + config.proximal_mu / 2 * drift).backward()
                sgd.step()
            mean = {name: mean[name] + share * x.double() for name, x in local.state_dict().items()}
        for name, parameter in module.named_parameters():
            parameter.grad = (parameter.detach() - mean[name]).to(precision)
        server.param_groups[0]["lr"] = config.global_lr / (1 + config.global_lr_decay * t)
        server.step()
        for name, buffer in module.named_buffers():
            buffer.copy_(mean[name] if buffer.is_floating_point() else mean[name].round())
    return module.eval(), federation


def pixels(config, data, inputs, federation):
    training = data.train_inputs[np.setdiff1d(range(len(data.train_inputs)), federation.held_out)]
    standard = config.normalise == "standard"
    return torch.tensor((inputs - training.mean()) / training.std() if standard else inputs / 255)


_references = {}  # one serves every engine, and it takes longer than all of them


def compare(data, values, engine="torch", server=torch.optim.SGD, tolerance=2e-4, **options):
    setup = prepare(Config(**BASE | values))
    run = Simulation(setup, data, engine=engine)
    before = run.source.weights
    start = np.concatenate([before, run.source.statistics])
    *_, last = run.records()
    key = repr((values, options)), id(data), start.tobytes(), server
    if key not in _references:
        _references[key] = plain_fedavg(setup.config, data, start, server, **options)
    module, federation = _references[key]

    expected = parameters_to_vector(trained(module)).detach().numpy() - before
    error = np.linalg.norm(run.source.weights - before - expected)
    assert error < tolerance * np.linalg.norm(expected)
    precision = trained(module)[0].dtype
    logits = module(pixels(setup.config, data, data.test_inputs, federation).to(precision))
    loss = nn.functional.cross_entropy(logits, torch.tensor(data.test_labels)).item()
    assert last.loss == pytest.approx(loss, rel=5 * tolerance)
    return run, last, module, federation


def started_at(square, rmsprop):
    for each in rmsprop.param_groups[0]["params"]:
        rmsprop.state[each] = {"step": torch.zeros(()), "square_avg": torch.full_like(each, square)}
    return rmsprop


CLIENTS = {
    "epochs": {"local_epochs": 2},
    "momentum": {"local_momentum": 0.9},
    "weight decay": {"weight_decay": 0.3},
    "fedprox": {"proximal_mu": 2},
    "standard": {"normalise": "standard"},
    "one batch of all": {"batch_size": 10**9, "local_steps": 1},
    "all": {"local_epochs": 1, "local_momentum": 0.5, "weight_decay": 0.1, "proximal_mu": 1},
}
SERVERS = {
    "momentum": ("momentum", {}, lambda p: torch.optim.SGD(p, momentum=0.9)),
    "beta": ("momentum", {"beta": 0.3}, lambda p: torch.optim.SGD(p, momentum=0.3)),
    "adam": ("adam", {}, lambda p: torch.optim.Adam(p, betas=(0.9, 0.99), eps=1e-3)),
    "uncorrected": (
        "adam",
        {"beta1": 0, "beta2": 0.8, "epsilon": 0.01, "bias_correction": False},
        lambda p: torch.optim.RMSprop(p, alpha=0.8, eps=0.01),
    ),
    "v from τ²": (
        "adam",
        {"beta1": 0, "beta2": 0.8, "epsilon": 0.01, "bias_correction": False, "initial_v": 1e-4},
        lambda p: started_at(1e-4, torch.optim.RMSprop(p, alpha=0.8, eps=0.01)),
    ),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("values", CLIENTS.values(), ids=CLIENTS)
def test_the_clients_rules(digits, plain, engine, values):
    compare(digits, values, engine, tolerance=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("name", "options", "server"), SERVERS.values(), ids=SERVERS)
def test_the_servers_rules(digits, plain, engine, name, options, server):
    values = {"server_optimiser": name, "server_optimiser_options": options, "local_steps": 1}
    compare(digits, values | {"global_lr": 0.02}, engine, server, tolerance=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_validation_is_on_examples_that_nobody_trains_on(digits, plain, engine):
    values = {"validation_fraction": 0.25, "normalise": "standard"}
    run, last, module, federation = compare(digits, values, engine, tolerance=1e-3)
    held = federation.held_out
    assert sorted([*held, *np.concatenate(federation.examples)]) == list(range(304))
    expected = np.bincount(digits.train_labels) / 4
    assert np.bincount(digits.train_labels[held]) == pytest.approx(expected, abs=0.5)
    chosen = module(pixels(run.source.config, digits, digits.train_inputs[held], federation))
    assert (
        last.validation_accuracy == (chosen.argmax(1).numpy() == digits.train_labels[held]).mean()
    )


class FrozenBody(nn.Module):
    def __init__(self, input_shape, classes):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(1, 4, 5, 4), nn.BatchNorm2d(4), nn.Flatten())
        self.body.requires_grad_(False)[1].running_mean += 0.3
        self.head = nn.Sequential(nn.BatchNorm1d(144), nn.Linear(144, classes))

    def train(self, mode=True):
        super().train(mode).body.eval()
        return self

    def forward(self, images):
        return self.head(self.body(images))


def dense(*middle):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 8), *middle, nn.Linear(8, 10))


STATEFUL = {
    "resnet": ({"model": "resnet", "model_options": {"width": 8}}, 27),
    "frozen": ({"model": FrozenBody}, 3),
    "cumulative": ({"model": lambda: dense(nn.BatchNorm1d(8, momentum=None))}, 3),
    "frozen scale": ({"model": lambda: dense(nn.BatchNorm1d(8).requires_grad_(False))}, 3),
    "spectral": (
        {"model": lambda: dense(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)))},
        2,
    ),
}


@pytest.mark.parametrize(("values", "buffers"), STATEFUL.values(), ids=STATEFUL)
def test_running_statistics_are_averaged_beside_the_optimiser(digits, plain, values, buffers):
    values = values | {"server_optimiser": "momentum", "local_epochs": 1, "batch_size": 64}
    run, _, module, federation = compare(
        digits, values, server=SERVERS["momentum"][2], tolerance=1e-3, precision=torch.float32
    )
    assert len(set(federation.sizes)) == 3
    saved = {name: x for name, x in run.source.model_arrays().items() if "/" in name}
    assert run.source.size == sum(each.numel() for each in trained(module))
    assert len(saved) == buffers
    for name in saved:
        expected = module.get_buffer(name.removeprefix("statistics/")).numpy()
        slack = 0.5 if name.endswith("tracked") else 1e-3
        np.testing.assert_allclose(saved[name], expected, atol=slack, rtol=2e-3)


def resnet18(input_shape, classes):
    network = torchvision.models.resnet18(num_classes=classes)
    network.conv1 = nn.Conv2d(input_shape[0], 64, 7, 2, 3, bias=False)
    return network


def test_a_round_of_torchvisions_resnet18(digits, plain):
    values = {"model": resnet18, "clients": 2, "rounds": 1, "local_steps": 1, "batch_size": 16}
    run, *_ = compare(digits, values, tolerance=1e-3, precision=torch.float32)
    assert run.source.statistics.size == 2 * 4800 + 20  # its 20 layers have 4,800 channels


LINK = {"antennas": 12, "pilot_length": 6, "matrices": "fourier", "iht_iterations": 2}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_any_scheme_takes_an_optimiser_and_tiny_clients_and_resumes(digits, plain, scheme):
    """The first round's link has nothing to do with the optimiser, nor the statistics with it."""
    values = BASE | LINK | {"model": STATEFUL["cumulative"][0]["model"], "seed": 74, "clients": 6}
    config = Config(**values | {"dirichlet_alpha": 0.02, "global_lr": 0.01})
    adam = prepare(config.replace(scheme=scheme, server_optimiser="adam"))
    runs = [Simulation(each, digits) for each in (adam, prepare(config.replace(scheme=scheme)))]
    genie = Simulation(prepare(config), digits)
    assert {0, 1} < set(genie.source.examples)
    ours, theirs, _ = ((run.step(), run.step())[1] for run in (*runs, genie))
    assert (ours.aggregation_nmse, ours.symbol_nmse) == (
        theirs.aggregation_nmse,
        theirs.symbol_nmse,
    )
    assert np.array_equal(runs[0].source.statistics, genie.source.statistics)
    assert not np.array_equal(runs[0].source.weights, runs[1].source.weights)
    if len(ours.symbol_nmse or ()) > 1:
        assert all(ours.symbol_nmse[k] is None for k in np.flatnonzero(genie.source.examples == 0))

    resumed = Simulation(adam, digits, threads=2)
    resumed.restore(runs[0].state())
    assert list(resumed.records()) == list(runs[0].records())
    assert not resumed.diverged and resumed.round == 3
    assert all(np.array_equal(x, runs[0].state()[name]) for name, x in resumed.state().items())
