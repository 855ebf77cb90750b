"""The source that is written for a cell's class runs alone, and follows what the class does."""

import sys
from pathlib import Path

import numpy as np
import pytest

import airsweep
from pipeline.python.documents import as_document, as_settings
from pipeline.sweeps import load_sweep
from sim.errors import InputError

SETUP = """
    import numpy as np, scipy.linalg, functools
    from numpy import sqrt as root
    from pydantic import PositiveInt
    from airsweep import Blue
    SIZES, unused = {"a": (3, 4.0)}, np.ones(3)
    @functools.cache
    def twice(x):
        return 2 * x if x < 100 else half(x)
    def half(x):
        return twice(x / 4)
    class Base(Blue):
        gain = 3
        def value(self):
            return self.gain
"""
MINE = """
    class Mine(Base):
        def value(self, *, n: PositiveInt = 1):
            unused = [twice(x) for x in SIZES["a"]]
            return super().value() + root(4) + scipy.linalg.norm(np.array(unused))
"""


def test_it_runs_alone_and_takes_only_what_it_needs(notebook):
    notebook(SETUP, MINE)
    source = notebook.source()
    exec(source, alone := {})
    assert object.__new__(alone["Mine"]).value() == 3 + 2 + 10
    assert "from airsweep import Blue\n" in source and "unused" not in alone
    # Stored runs' ids follow this text.
    assert Path(notebook.reference()).parent.name == "33f8c61bcab0d1e0"


@pytest.mark.parametrize(
    ("cells", "same"),
    [
        ((SETUP, "unused = 5", MINE.replace("return", "# a comment\n            return")), True),
        ((SETUP + MINE,), True),
        ((SETUP, MINE, "SIZES['a'] = (3, 5.0)"), False),
        ((SETUP, MINE, "def half(x): return x"), False),
        ((SETUP.replace("gain = 3", "gain = 4"), MINE), False),
        ((SETUP, MINE, "from math import cbrt as root"), False),
    ],
)
def test_it_changes_exactly_when_what_the_class_does_may_have(notebook, cells, same):
    notebook(SETUP, MINE)
    first = notebook.source()
    notebook(*cells)
    assert (notebook.source() == first) == same


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("SIZES = object()", "uses the variable SIZES, and a value of the type object"),
        ("del root", "uses root, which is not defined"),
        (SETUP, "Base has been defined anew"),
        ("Mine = lambda x: x", "that of <lambda> cannot be found"),
    ],
)
def test_what_cannot_go_along_gets_a_request_to_move_it(notebook, last, words):
    notebook(SETUP, MINE, last)
    with pytest.raises(InputError, match=f'{words}.*Move it to a file.*aggregation = "mine.py:'):
        notebook.reference()


def test_a_class_needs_no_method_of_its_own(notebook):
    notebook(SETUP, "class Mine(Base): gain = 1", "Base.value = lambda self: -self.gain")
    exec(notebook.source(), alone := {})
    assert object.__new__(alone["Mine"]).value() == -1


def test_pythons_values_give_the_runs_of_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("net.py").write_text(
        "from torch import nn\ndef f(s, c): return nn.Sequential(nn.Flatten(), nn.Linear(784, c))"
    )
    Path("s.toml").write_text(
        "[base]\nmodel = 'net:f'\nfading_db = [-10, 0]\n[grid]\nscheme = ['blue', 'fsk-mv']\n"
        "seed = '0..1'\nsparsity = [8, 'default']\nscheme_options.vote_step = [0.5, 1e-5]"
    )
    import net

    base = {"model": net.f, "fading_db": np.array([-10, 0])}
    grid = {"scheme": (airsweep.Blue, "fsk-mv"), "seed": range(2), "sparsity": [np.int64(8), None]}
    grid["scheme_options"] = {"vote_step": np.array([0.5, 1e-5])}
    Path("empty.toml").write_text("[base]")
    sweeps = (
        load_sweep("s.toml"),
        load_sweep(as_document({"base": base, "grid": grid}, tmp_path)),
        load_sweep("empty.toml", as_settings(base | grid, tmp_path)),
    )
    del sys.modules["net"]
    assert len({tuple(run.run_id for run in sweep.runs) for sweep in sweeps}) == 1
    with pytest.raises(InputError, match="not an instance"):
        as_document({"base": {"model": net.f(0, 2)}}, tmp_path)
