"""A file that a part reads counts as data: after a change, no stored run is used for it."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import Verdict, Verdicts, combination_of
from pipeline.sweeps import load_sweep
from sim.errors import InputError
from tests.helpers import store_directly, write_files, write_sweep

START = "import functools, pathlib, h5py, numpy as np\nHERE = pathlib.Path(__file__).parent\n"
READERS = {
    "beside the code": "def mine(clients, rng): return np.loadtxt(HERE / 'gains.txt')",
    "from the working folder": "def mine(clients, rng): return np.loadtxt('code/gains.txt')",
    "mapped into memory": "def mine(clients, rng): return np.memmap(HERE / 'gains.dat', float)",
    "at import": "G = np.loadtxt(HERE / 'gains.txt')\ndef mine(clients, rng): return G",
    "by a helper's import": "import helper\ndef mine(clients, rng): return helper.G",
    "in native code": "def mine(clients, rng):\n"
    "    with h5py.File(HERE / 'gains.h5') as file: return file['g'][:]",
    "in native code, by a computed name at import": "import pandas\n"
    "G = pandas.read_parquet(str(HERE / 'gains') + '.parquet').g.to_numpy()\n"
    "def mine(clients, rng): return G",
}


def write_gains(level):
    np.savetxt("code/gains.txt", [level] * 2)
    np.full(2, level, float).tofile("code/gains.dat")
    pd.DataFrame({"g": [level] * 2}).to_parquet("code/gains.parquet")
    with h5py.File("code/gains.h5", "w") as file:
        file["g"] = [level] * 2


def store(code):
    sweep = "[base]\nupdates='gaussian'\nupdate_size=40\nclients=2\nrounds=2\n"
    files = {"code/mine.py": START + code, "s.toml": f"{sweep}placement='code/mine.py:mine'"}
    write_files(".", files | {"code/helper.py": START + "G = np.loadtxt(HERE / 'gains.txt')"})
    write_gains(0)
    return next(store_directly("s.toml", "out").runs())


def left_to_run(folder, name):
    sweep = load_sweep("s.toml")
    Verdicts(folder / "out").store(combination_of(sweep.runs[0]), Verdict())
    with open_session(sweep, SweepFolder(folder / "out" / name)) as session:
        session.survey({}, RunOptions())
        return len(session.open_runs)


@pytest.mark.parametrize("way", READERS)
def test_a_changed_file_is_refused_in_the_sweep_and_not_copied_by_another(own_folder, way):
    store(READERS[way])
    assert left_to_run(own_folder, "s") == left_to_run(own_folder, "same") == 0
    write_gains(-40)
    with pytest.raises(InputError, match=r"code/gains.\w+, which your code reads, has changed"):
        left_to_run(own_folder, "s")
    assert left_to_run(own_folder, "other") == 1
    write_gains(0)
    assert left_to_run(own_folder, "s") == 0


def test_the_file_is_followed_after_a_move(own_folder, tmp_path_factory, monkeypatch):
    run = store(READERS["beside the code"])
    assert str(own_folder) not in run.folder.state_file.read_text()
    moved = shutil.copytree(own_folder, tmp_path_factory.mktemp("moved") / "study")
    monkeypatch.chdir(moved)
    write_gains(-40)
    with pytest.raises(InputError, match=f"{moved}/code/gains.txt"):
        left_to_run(moved, "s")


def test_a_run_without_checksums_is_unknown_and_not_changed(own_folder):
    file = store(READERS["beside the code"]).folder.state_file
    file.write_text(file.read_text().replace('"opened"', '"not known to this release"'))
    write_gains(-40)
    assert left_to_run(own_folder, "s") == 0


def test_credentials_caches_libraries_and_its_own_output_are_left_out(own_folder):
    write_files(".", dict.fromkeys([".hub/token", "code/.env", "cache/a.txt", "log.txt"], "1"))
    code = """
UNUSED, LOG = HERE.parent / 'code/gains.parquet', open('log.txt').read()
def mine(clients, rng):
    import importlib.metadata, xml.dom.minidom
    importlib.metadata.version('numpy')
    for name in ('.hub/token', HERE / '.env', 'cache/a.txt', 'log.txt', '/proc/self/status'):
        open(name).read()
    print('more', file=open('log.txt', 'a'))
    h5py.File(HERE / 'gains.h5', 'w').close()
    np.save('made.npy', np.loadtxt(HERE / 'gains.txt'))
    return np.load('made.npy')
"""
    assert list(store(code).state.opened) == ["placement:gains.txt"]


def test_frozen_weights_count_though_their_file_is_in_a_cache(own_folder):
    code = """
        import torch
        def net(shape, classes):
            body = torch.nn.Linear(784, 4).requires_grad_(False)
            body.load_state_dict(torch.load(".hub/body.pt"))
            return torch.nn.Sequential(torch.nn.Flatten(), body, torch.nn.Linear(4, classes))
    """
    write_files(".", {"mine.py": code, ".hub/body.pt": ""})
    write_sweep(".", "s", base={"model": "mine.py:net", "scheme": "genie", "rounds": 1})
    weights = {"weight": torch.ones(4, 784), "bias": torch.zeros(4)}
    torch.save(weights, ".hub/body.pt")
    assert next(store_directly("s.toml", "out").runs()).state.opened is None
    assert left_to_run(own_folder, "s") == 0
    torch.save(weights | {"bias": torch.ones(4)}, ".hub/body.pt")
    with pytest.raises(InputError, match=r"the frozen part of model = 'mine.py:net' has changed"):
        left_to_run(own_folder, "s")
    assert left_to_run(own_folder, "other") == 1


def test_a_changed_variable_gets_a_warning_and_no_copy(own_folder, monkeypatch, capsys):
    monkeypatch.setenv("LEVEL", "3")
    code = "import os\nos.getenv('HUB_TOKEN')\n"
    run = store(code + "def mine(clients, rng): return [int(os.environ['LEVEL'])] * 2")
    assert list(run.state.opened) == ["$LEVEL"]
    assert left_to_run(own_folder, "s") == 0 and "LEVEL" not in capsys.readouterr().err
    monkeypatch.setenv("LEVEL", "4")
    assert left_to_run(own_folder, "s") == 0 and "variable LEVEL" in capsys.readouterr().err
    assert left_to_run(own_folder, "other") == 1
