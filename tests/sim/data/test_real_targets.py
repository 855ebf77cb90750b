"""Regression: real targets in every format, models that learn them, and the optimality gap."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from torch import nn

from pipeline.sweeps.reader import read_data_name
from sim import Config, InputError, simulate
from sim.data import DataName, load_dataset
from sim.errors import InputWarning
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.sim.building import federation_of
from tests.sim.data.formats import WRITERS
from tests.sim.federation.quadratics import PLAIN

_RNG = np.random.default_rng(0)
X = _RNG.integers(1, 40, (120, 3)) / 8  # which every format holds exactly
Y = X @ [[1, -2], [0.5, 0.25], [-1, 3]] + _RNG.integers(-8, 9, (120, 2)) / 16
DESCENT = PLAIN | {"model_options": {}, "local_steps": 1, "batch_size": 1000, "eval_every": 10}


def load(path, **options):
    return load_dataset(DataName(str(path), tuple(options.items()), "regression"))


def rows_of(data):
    splits = (data.train_inputs, data.train_targets), (data.test_inputs, data.test_targets)
    return sorted(np.concatenate([np.hstack(each) for each in splits]).tolist())


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_examples(name, tmp_path):
    found = load(WRITERS[name](tmp_path / "data", X, Y[:, 0]))
    assert rows_of(found) == sorted(np.column_stack([X, Y[:, 0]]).tolist())
    assert found.checksum == load(WRITERS["npz"](tmp_path / "plain", X, Y[:, 0])).checksum


def test_several_targets_are_columns_of_a_table_or_of_an_array_either_way_round(tmp_path):
    frame = pd.DataFrame(np.hstack([Y[:, 1:], X, Y[:, :1]]), columns=["days", *"abc", "price"])
    frame.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    np.savez(tmp_path / "a.npz", x=X, y=Y)
    savemat(tmp_path / "a.mat", {"x": X.T, "y": Y.T})
    found = [load(tmp_path / "a.csv", label=("price", "days"))]
    found += [load(tmp_path / name) for name in ("a.npz", "a.mat")]
    assert rows_of(found[0]) == sorted(np.hstack([X, Y]).tolist())
    settings = "task=regression", "dataset_options.label=[price,days]"
    found.append(load_dataset(read_data_name(str(tmp_path / "a.csv"), settings)))
    assert len({each.checksum for each in found}) == 1


def test_as_many_targets_as_features_are_not_taken_for_the_examples(tmp_path):
    savemat(tmp_path / "a.mat", {"x": X[:, :2].T, "y": Y.T})
    assert rows_of(load(tmp_path / "a.mat")) == sorted(np.hstack([X[:, :2], Y]).tolist())


def test_centred_features_do_not_make_the_last_row_one_of_totals(tmp_path):
    x = _RNG.normal(size=(5000, 2))
    frame = pd.DataFrame(x - x.mean(axis=0), columns=["a", "b"]).assign(y=x.sum(axis=1))
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert len(rows_of(load(tmp_path / "a.csv"))) == 5000


@pytest.mark.parametrize(
    ("cell", "words"),
    [("high", "row 6, column 4 .*'high' is not a finite number"), ("", "row 6, .* is missing")],
)
def test_a_target_that_is_no_number_is_refused_with_its_place(cell, words, tmp_path):
    targets = [cell if row == 4 else str(value) for row, value in enumerate(Y[:, 0])]
    pd.DataFrame(X, columns=[*"abc"]).assign(y=targets).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=words):
        load(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"dataset": (X, np.array(["low", "high"] * 60))}, "y holds text .*needs numbers"),
        ({"dataset": (X, np.where(X[:, 0] > 4, np.nan, 1))}, "holds NaN"),
        ({"dataset": "mnist"}, 'has classes, so it needs task = "classification"'),
        ({"dataset": "least-squares", "task": "classification"}, 'needs task = "regression"'),
        ({"dataset": (X, Y[:, 0]), "task": "classification"}, 'set task = "regression"'),
        ({"dataset": (X, Y), "local_loss": "cross-entropy"}, "needs classes"),
        ({"dataset": (X, Y), "model": lambda: nn.Linear(3, 5)}, r"one number per target.*\(3, 2\)"),
    ],
)
def test_what_does_not_suit_the_task_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        prepare(Config(**{"task": "regression", "model": "linear", "scheme": "genie"} | values))


def test_partitions_by_class_use_ten_quantiles_of_the_first_target():
    config = Config(task="regression", dataset=(X, Y), model="linear", clients=10)
    data = load_dataset(DataName.of(config))
    dealt = federation_of(config, data.train_labels, None).examples
    first = np.concatenate([np.sort(data.train_targets[each, 0]) for each in dealt])
    assert first.tolist() == sorted(data.train_targets[:, 0]) and set(map(len, dealt)) == {10}


class Flat(nn.Linear):
    """Returns (batch,), which a careless loss would broadcast against (batch, 1)."""

    def forward(self, inputs):
        return super().forward(inputs).squeeze()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize(("model", "y"), [("linear", Y), (lambda: Flat(3, 1), Y[:, :1])])
def test_descent_ends_at_scikit_learns_fit(engine, model, y):
    x = X - X.mean(axis=0)
    data = {"x_train": x[:100], "y_train": y[:100], "x_test": x[100:], "y_test": y[100:]}
    values = {"dataset": data, "model": model, "partition": "iid", "clients": 2, "local_lr": 0.3}
    *_, last = simulate(Config(**DESCENT | values, rounds=60), engine=engine)
    errors = LinearRegression().fit(x[:100], y[:100]).predict(x[100:]) - y[100:]
    assert last.loss == pytest.approx(np.square(errors).sum(axis=1).mean() / 2, rel=1e-4)
    assert last.accuracy is last.class_accuracy is last.optimality_gap is None


def test_least_squares_gives_its_optimum_and_curvature_and_clients_that_differ_by_an_option():
    def disagreement(data):
        own = (data.client_ids == each for each in range(20))
        fits = [LinearRegression().fit(data.train_inputs[x], data.train_targets[x]) for x in own]
        return np.std([each.coef_ for each in fits], axis=0).mean() * np.sqrt(20)

    data = load("least-squares")
    design = np.column_stack([data.train_inputs.astype(float), np.ones(2000)])
    hessian = design.T @ design / 2000
    assert hessian @ data.optimum == pytest.approx(design.T @ data.train_targets[:, 0] / 2000)
    least, *_, greatest = np.linalg.eigvalsh(hessian)
    assert f"L = {greatest:.6g}, μ = {least:.6g}" in data.account()[0]
    assert disagreement(data) == pytest.approx(1, rel=0.1)
    assert disagreement(load("least-squares", heterogeneity=0)) < 0.1


def test_the_gap_is_the_quadratic_form_far_below_what_single_precision_could_show():
    setup = prepare(Config(**DESCENT, dataset="least-squares", local_lr=0.3, rounds=40))
    data = load_dataset(setup.dataset)
    design, run = np.column_stack([data.train_inputs, np.ones(2000)]), Simulation(setup, data)
    for record in run.records():
        if record.optimality_gap is not None:
            expected = np.mean((design @ (run.source.weights - data.optimum)) ** 2) / 2
            assert record.optimality_gap == pytest.approx(expected, rel=1e-6, abs=1e-15)
    assert 0 < record.optimality_gap < 1e-10


def with_optimum(fit, y, **values):
    optimum = np.append(fit.coef_, fit.intercept_ if fit.fit_intercept else [])
    data = {"x_train": X - 2, "y_train": y, "x_test": X - 2, "y_test": y, "optimum": optimum}
    return Config(**DESCENT | {"dataset": data, "partition": "iid", "clients": 2} | values)


@pytest.mark.filterwarnings("error")
def test_a_users_optimum_of_a_ridge_or_a_logistic_regression_closes_the_gap():
    ridge = Ridge(0.5 * 120, fit_intercept=False).fit(X - 2, Y)
    classes = np.argsort(np.argsort(Y[:, 0])) % 3
    logistic = LogisticRegression(C=1 / (0.5 * 120), fit_intercept=False, tol=1e-10)
    values = {"weight_decay": 0.5, "model_options": {"bias": False}, "local_lr": 0.3, "rounds": 60}
    for config in (
        with_optimum(ridge, Y, **values),
        with_optimum(logistic.fit(X - 2, classes), classes, task="classification", **values),
    ):
        first, *_, last = simulate(config)
        assert first.optimality_gap > 0.01 and abs(last.optimality_gap) < 1e-9


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"weight_decay": 0.5}, "is not the best"),
        ({"normalise": "standard"}, "is not the best"),
        ({"model": "mlp", "model_options": {"hidden": [2]}}, "has 8 weights and the model 14"),
    ],
)
def test_an_optimum_that_is_none_gets_a_warning(values, words):
    with pytest.warns(InputWarning, match=words):
        simulate(with_optimum(LinearRegression().fit(X - 2, Y), Y, **values))


def test_the_gap_under_a_loss_with_a_state_is_the_same_after_a_resume():
    class Scaled:
        def __init__(self):
            self.state = {"scale": 1.0}

        def __call__(self, outputs, targets, round_number):
            self.state["scale"] *= 1.01
            return (outputs - targets).square().mean() * (1 + round_number) / self.state["scale"]

    setup = prepare(Config(**DESCENT, dataset="least-squares", local_loss=Scaled, rounds=4))
    straight, resumed = (Simulation(setup, load_dataset(setup.dataset)) for _ in range(2))
    for _ in range(3):
        straight.step()
    resumed.restore(straight.state())
    assert list(resumed.records()) == (records := list(straight.records()))
    assert records[-1].optimality_gap > 0


def test_another_optimum_is_other_data():
    fits = (each.fit(X - 2, Y) for each in (LinearRegression(), Ridge()))
    first, second = ([*prepare(with_optimum(x, Y)).checksums({}).values()] for x in fits)
    assert first != second
