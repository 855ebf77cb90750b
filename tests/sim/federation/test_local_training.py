"""Local algorithms, losses and augmentations on every engine, against plain PyTorch."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from examples.dynamic import dynamic
from examples.focal import focal
from examples.sign_sgd import sign_sgd
from sim import Config, log_metric, simulate
from sim.data import load_dataset
from sim.federation.augmentations import crop_flip
from sim.parts.stage import PartError
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.helpers import mnist_mini
from tests.sim.building import federation_of, model_of
from tests.sim.federation.quadratics import path_of, quadratics

ENGINES = ["fused", "compiled", "torch"]
BASE = {"dataset": "mnist-mini", "scheme": "genie", "clients": 2, "partition": "iid"}
BASE |= {"batch_size": 6, "local_lr": 0.05, "rounds": 3}
BOTH = np.arange(2)


def source(engine="auto", threads=1, **values):
    setup = prepare(Config(**BASE | values))
    return Simulation(setup, mnist_mini(), engine=engine, threads=threads).source


def by_pytorch(found, optimiser, loss=functional.cross_entropy, before_a_step=None):
    """Client 0's update in round 1, in double precision."""
    data, module = mnist_mini(), model_of(found.config).module().double()
    start = torch.tensor(found.weights).double()
    nn.utils.vector_to_parameters(start.clone(), module.parameters())
    optimiser = optimiser(module.parameters())
    for batch in federation_of(found.config, data.train_labels, None).batches(0, 1):
        optimiser.zero_grad()
        outputs = module(torch.tensor(data.train_inputs[batch] / 255))
        total = loss(outputs, torch.tensor(data.train_labels[batch]))
        weights = nn.utils.parameters_to_vector(module.parameters())
        (total + (before_a_step(weights, start) if before_a_step else 0)).backward()
        optimiser.step()
    return (nn.utils.parameters_to_vector(module.parameters()) - start).detach().numpy()


def assert_near(found, expected, tolerance=1e-4):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.05)


@pytest.mark.parametrize("engine", ENGINES)
def test_adam_is_pytorchs(engine):
    options = {"beta1": 0.8, "beta2": 0.95, "epsilon": 1e-4}
    values = {"local_algorithm": "adam", "local_algorithm_options": options, "local_lr": 0.002}
    found = source(engine, **values, weight_decay=0.01, proximal_mu=0.5)
    expected = by_pytorch(
        found,
        lambda parameters: torch.optim.Adam(parameters, 0.002, (0.8, 0.95), 1e-4, 0.01),
        before_a_step=lambda weights, start: 0.25 * (weights - start).square().sum(),
    )
    assert_near(found.updates(BOTH, 1)[0], expected)


def test_adams_defaults_are_pytorchs():
    found = source(local_algorithm="adam", model="linear", local_lr=0.001)
    assert_near(found.updates(BOTH, 1)[0], by_pytorch(found, torch.optim.Adam))


@pytest.mark.parametrize("momentum", [0, 0.5])
@pytest.mark.parametrize(
    ("engine", "model"), [*((each, "cnn") for each in ENGINES), ("compiled", "linear")]
)
def test_a_correction_is_added_to_each_gradient(engine, model, momentum):
    def push(size):
        return np.sin(np.arange(size)) / 100

    def corrected(weights, client):
        return client.sgd(weights, push(len(weights)))

    found = source(engine, model=model, local_algorithm=corrected, local_momentum=momentum)
    expected = by_pytorch(
        found,
        lambda parameters: torch.optim.SGD(parameters, 0.05, momentum),
        before_a_step=lambda weights, start: weights @ torch.tensor(push(len(weights))),
    )
    assert_near(found.updates(BOTH, 1)[0], expected)


def one_at_a_time(weights, client):
    return client.sgd(weights)


def by_hand(weights, client):
    moved = weights.copy()
    for batch in client.batches:
        moved -= client.rate * client.gradient(moved, batch)
    return moved - weights


def normed(input_shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 8), nn.BatchNorm1d(8), nn.Linear(8, classes))


@pytest.mark.parametrize(
    ("engine", "model"), [*((each, "cnn") for each in ENGINES), ("torch", normed)]
)
def test_the_shortcut_for_sgd_is_what_a_client_does_alone_or_step_by_step(engine, model):
    values = {"augmentation": "crop-flip", "downlink": "noisy", "weight_decay": 0.1, "model": model}
    sources = [source(engine, local_algorithm=x, **values) for x in ("sgd", one_at_a_time, by_hand)]
    usual, alone, stepped = (np.append(x.updates(BOTH, 1), x.statistics) for x in sources)
    assert np.array_equal(usual, alone)
    assert_near(stepped, usual)


@pytest.mark.parametrize("algorithm", ["adam", "scaffold"])
def test_threads_change_no_bit(algorithm):
    values = {"local_algorithm": algorithm, "augmentation": "crop-flip"}
    first, second = (source(threads=n, **values).updates(BOTH, 1) for n in (1, 2))
    assert np.array_equal(first, second)


def test_fedprox_pulls_towards_the_received_weights_wherever_sgd_starts():
    def in_pieces(weights, client):
        moved = weights.copy()
        for batch in list(client.batches):
            client.batches = [batch]
            moved += client.sgd(moved)
        return moved - weights

    found, expected = (source(local_algorithm=x, proximal_mu=5) for x in (in_pieces, "sgd"))
    assert_near(found.updates(BOTH, 1), expected.updates(BOTH, 1))


def test_a_batch_of_other_examples_is_refused():
    def by_position(weights, client):
        return -client.gradient(weights, np.arange(50))

    with pytest.raises(PartError, match="not a list of its own examples"):
        source(local_algorithm=by_position).updates(BOTH, 1)


def spread(outputs, targets):
    """No sum over the examples, so that pieces of a batch would give another gradient."""
    log_metric("sizes", len(targets), "sum")
    return functional.cross_entropy(outputs, targets) + outputs.mean(0).square().sum().sqrt()


@pytest.mark.filterwarnings("ignore:the metric")
@pytest.mark.parametrize(
    ("values", "loss"),
    [
        ({"local_loss": spread, "batch_size": 300, "local_steps": 1}, spread),
        ({"local_loss": focal}, focal),
        (
            {"local_loss": "cross-entropy", "local_loss_options": {"label_smoothing": 0.2}},
            nn.CrossEntropyLoss(label_smoothing=0.2),
        ),
        (
            {"local_loss": "squared"},
            lambda x, y: 5 * functional.mse_loss(x, torch.eye(10)[y].double()),
        ),
    ],
)
def test_a_loss_gets_whole_batches_and_gives_autograds_step(values, loss):
    found = source(**values)
    assert found.engine_name == "torch"
    assert_near(found.updates(BOTH, 1)[0], by_pytorch(found, sgd, loss))


def test_the_tasks_loss_by_its_name_keeps_the_engine_and_the_bits():
    named, usual = source(local_loss="cross-entropy"), source()
    assert named.engine_name == "fused"
    assert np.array_equal(named.updates(BOTH, 1), usual.updates(BOTH, 1))


def test_a_loss_may_regularise_the_weights_and_log():
    def decayed(outputs, targets, weights):
        log_metric("examples", len(targets) + 0 * outputs.sum(), "sum")
        return functional.cross_entropy(outputs, targets) + 0.15 * weights.square().sum()

    base = Config(**BASE, model="linear", evaluate_training=True)
    (*_, own), (*_, usual) = map(
        simulate, (base.replace(local_loss=decayed), base.replace(weight_decay=0.3))
    )
    assert (own.loss, own.train_loss) == pytest.approx((usual.loss, usual.train_loss), rel=1e-5)
    assert own.metrics == {"examples": 2 * 3 * 6}  # and none from the evaluation


def test_train_loss_weighs_each_client_by_its_examples():
    run = quadratics([1, 4], [0, 1], (3, 1), start=2, evaluate_training=True, rounds=1)
    record, (x,) = run.step(), run.source.weights
    assert record.train_loss == pytest.approx(0.75 * x**2 / 2 + 0.25 * 4 * (x - 1) ** 2 / 2)


def test_an_evaluation_gets_the_modules_own_outputs_from_round_0():
    def logarithms(input_shape, classes):
        return nn.Sequential(nn.Flatten(), nn.Linear(784, classes), nn.LogSoftmax(1))

    def likelihood(outputs, targets):
        return {"nll": -outputs[np.arange(len(targets)), targets].mean()}

    config = Config(**BASE, model=logarithms, evaluation=likelihood, eval_every=2)
    records = list(simulate(config, engine="compiled"))
    assert [x.metrics.get("nll") for x in records] == pytest.approx([x.loss for x in records])
    assert [x.round for x in records if x.metrics] == [0, 2, 3]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_crop_flip_is_a_crop_of_the_padded_image_drawn_for_each_example(dtype):
    image = np.arange(1, 41, dtype=dtype).reshape(2, 4, 5)
    padded = np.pad(image, [(0, 0), (2, 2), (2, 2)])
    crops = [padded[:, y : y + 4, x : x + 5] for y in range(5) for x in range(5)]
    for flip, possible in ((False, crops), (True, crops + [x[..., ::-1] for x in crops])):
        found = crop_flip(
            np.stack([image] * 10_000), np.random.default_rng(0), padding=2, flip=flip
        )
        counts = [(found == each).all(axis=(1, 2, 3)).sum() for each in possible]
        assert sum(counts) == 10_000
        assert counts == pytest.approx([10_000 / len(possible)] * len(possible), rel=0.25)


@pytest.mark.parametrize("engine", ENGINES)
def test_training_with_an_augmentation_is_training_on_changed_images(engine):
    def inverted(inputs, rng):
        assert inputs.dtype == np.float32 and inputs.max() <= 1
        return torch.from_numpy(1 - inputs)

    data = mnist_mini()
    arrays = {"x_train": 255 - data.train_inputs, "y_train": data.train_labels}
    setup = prepare(
        Config(
            **BASE | {"dataset": arrays | {"x_test": data.test_inputs, "y_test": data.test_labels}}
        )
    )
    plain = Simulation(setup, load_dataset(setup.dataset), engine=engine).source
    assert_near(source(engine, augmentation=inverted).updates(BOTH, 1), plain.updates(BOTH, 1))


def test_an_augmentations_draws_follow_the_seed_the_round_the_client_and_the_step():
    drawn = []

    def noting(inputs, rng):
        drawn.append((rng.random(), np.random.rand(), torch.rand(1).item()))  # noqa: NPY002
        return inputs / 2

    run = source(augmentation=noting)
    for clients, round_number in ((BOTH, 1), (BOTH, 2), (BOTH[1:], 2)):
        run.updates(clients, round_number)
    source(augmentation=noting, seed=1).updates(BOTH, 1)
    assert drawn[12:15] == drawn[9:12]  # client 1 in round 2, with and without the other
    assert len(np.unique(drawn)) == 3 * 18


@pytest.mark.filterwarnings("ignore:.*same inputs")
def test_the_examples_do_what_their_papers_say():
    two = {"curvatures": (1, 4), "centres": (0, 1), "local_steps": 10, "local_lr": 0.1}
    signed = path_of(quadratics(**two, start=2, local_algorithm=sign_sgd, global_lr=0.5, rounds=1))
    assert signed == pytest.approx(2 - 0.5 * 10 * 0.001)
    values = {"local_algorithm": dynamic, "local_algorithm_options": {"alpha": 1}, "rounds": 60}
    assert path_of(quadratics(**two, **values))[-1] == pytest.approx(0.8, abs=1e-5)
    chance = torch.zeros(3, 4), torch.arange(3)
    assert focal(*chance).item() == pytest.approx(0.75**2 * np.log(4))


@pytest.mark.parametrize("name", ["sign_sgd", "dynamic", "focal"])
def test_each_example_is_under_20_lines_on_public_names(name):
    text = (Path(__file__).parents[3] / "examples" / f"{name}.py").read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(text)))
    imported = [x.module for x in nodes if isinstance(x, ast.ImportFrom)]
    imported += [each.name for x in nodes if isinstance(x, ast.Import) for each in x.names]
    assert len(text.splitlines()) < 20
    assert not [each for each in imported if each.startswith(("sim", "pipeline", "airsweep."))]
