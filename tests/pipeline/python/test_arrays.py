"""Arrays in memory are data, are stored by their content, and give the runs of a file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from airsweep import Config, simulate
from pipeline.python.documents import as_document, as_settings
from pipeline.sweeps import load_sweep
from sim.data import load_dataset
from sim.errors import InputError

RNG = np.random.default_rng(0)
X, Y, OWNERS = RNG.random((40, 3)), np.arange(40) % 2, np.arange(40) // 20
H, UPDATES = RNG.normal(size=(3, 8, 4)).view(complex), RNG.normal(size=(2, 2, 40))
AXES = "draw antenna client"
BASE = {"clients": 2, "antennas": 8, "rounds": 2, "model": "mlp", "partition": "iid"}
BASE |= {"scheme": "sum-dense", "batch_size": 4}


def stored(root, **values):
    (value,) = as_document(values, root).values()
    return value


def test_every_form_of_the_same_examples_is_one_file(tmp_path):
    forms = [
        (X, Y),
        [np.asfortranarray(X), Y.tolist()],
        {"y": Y, "x": X},
        (torch.tensor(X, requires_grad=True), torch.tensor(Y)),
        (pd.DataFrame(X), pd.Series(Y)),
    ]
    (file,) = {stored(tmp_path, dataset=form) for form in forms}
    assert Path(file).parent == tmp_path / ".cells"
    with np.load(file, allow_pickle=False) as arrays:
        assert np.array_equal(arrays["x"], X) and np.array_equal(arrays["y"], Y)
    assert load_dataset(stored(tmp_path, dataset=(X, Y, OWNERS))).clients == 2


def test_a_data_frame_is_a_table(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "b", "state"]).assign(label=np.array(["no", "yes"])[Y])
    for name in stored(tmp_path, dataset=frame), Config(dataset=frame).dataset:
        assert list(load_dataset(name).class_names) == ["no", "yes"]


@pytest.mark.parametrize(
    ("key", "one", "other"),
    [
        ("dataset", (X, Y), (X, 1 - Y)),
        ("channel", {"H": H, "axes": AXES}, {"H": H.conj(), "axes": AXES}),
        ("updates", UPDATES, UPDATES.reshape(1, 2, 80)),
    ],
)
def test_the_id_follows_the_content_and_a_list_is_an_axis(tmp_path, key, one, other):
    def ids(root, values, by_set=False):
        root, base = tmp_path / root, BASE | {"dataset": (X, Y)}
        document = as_document({"base": base} | ({} if by_set else {"grid": {key: values}}), root)
        if not by_set:
            document["base"].pop(key, None)
        sweep = load_sweep(document, as_settings({key: values}, root) if by_set else [])
        return [run.run_id for run in sweep.runs]

    first, second = ids("a", [one, other])
    assert first != second and ids("b", one, by_set=True) == [first]


def test_ordinary_axes_stay(tmp_path):
    grid = {"snr_db": np.arange(2), "channel": np.array(["rayleigh", "rician"])}
    assert as_document(grid, tmp_path) == {"snr_db": [0, 1], "channel": ["rayleigh", "rician"]}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"channel": H}, r"shape \(3, 8, 2\).*channel_options.axes"),
        ({"dataset": X}, "must be a pair"),
        ({"dataset": (X, X, Y, Y)}, "must be a pair"),
        ({"dataset": ((X, Y), (X[:9], Y[:9]))}, "x_train, y_train"),
        ({"dataset": (X, np.array([None] * 40))}, "holds Python objects"),
    ],
)
def test_unclear_arrays_are_refused(tmp_path, values, words):
    with pytest.raises(InputError, match=words):
        load_sweep(as_document({"base": BASE | {"dataset": (X, Y)} | values}, tmp_path))
    with pytest.raises(InputError, match=words):
        next(simulate(Config(**BASE | {"dataset": (X, Y)} | values)))


def test_simulate_gives_what_it_gives_for_files(tmp_path):
    np.save(tmp_path / "h.npy", H)
    np.save(tmp_path / "u.npy", UPDATES)
    config = Config(**BASE, channel=H, updates=UPDATES, channel_options={"axes": AXES})
    files = config.replace(channel=tmp_path / "h.npy", updates=tmp_path / "u.npy")
    assert repr(list(simulate(config))) == repr(list(simulate(files)))


def test_the_arrays_that_a_cell_uses_go_along(notebook):
    space = notebook("""
        import numpy as np, pandas as pd, torch
        MASK, HELD = np.arange(2000.0), {"a": [torch.ones(2), np.float32(2), np.array(3)]}
        FRAME = pd.DataFrame({"x": [1.5, 2.5], "name": ["a", "b"]}, index=["p", "q"])
        def Mine(updates, weights):
            return MASK.sum(), HELD, FRAME.to_dict()
    """)
    assert repr(notebook.at_a_worker()(0, 0)) == repr(space["Mine"](0, 0))
    before = notebook.reference()
    assert notebook("MASK = MASK.copy()") and notebook.reference() == before
    assert notebook("MASK[1000] = 0") and notebook.reference() != before
