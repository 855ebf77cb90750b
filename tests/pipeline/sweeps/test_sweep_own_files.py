"""Sweeps that name the user's own code, options and data."""

import tomllib

import numpy as np
import pytest

from pipeline.sweeps import load_sweep

SCHEME = """
from sim import Estimate, Scheme

class Mine(Scheme):
    def __init__(self, system, *, gain: float = 1.0, mode: str = "soft"):
        super().__init__(system)

    def aggregate(self, updates, uplink):
        return Estimate(updates.mean(axis=0))

    @classmethod
    def conflicts(cls, config):
        if config.scheme_options.get("gain") == 13:
            yield (), "gain = 13 is unlucky"
"""
GRID = """
[grid]
scheme = ["genie", "mine.py:Mine"]
scheme_options.gain = [1, 2, 3]
"""


@pytest.fixture(autouse=True)
def _scheme_file(tmp_path):
    (tmp_path / "mine.py").write_text(SCHEME)


def gains(sweep):
    parameters = [run.parameters() for run in sweep.runs]
    return [(values["scheme"], values.get("scheme_options.gain")) for values in parameters]


def save_data(path):
    images, labels = np.zeros((4, 28, 28), np.uint8), np.arange(4) % 2
    np.savez(path, x_train=images, y_train=labels, x_test=images, y_test=labels)


@pytest.mark.parametrize(
    "text",
    [
        GRID,
        GRID.replace("scheme_options.gain", '"scheme_options.gain"'),
        GRID.replace("scheme_options.gain", "[grid.scheme_options]\ngain"),
        GRID.replace("[1, 2, 3]", '"1..3"'),
    ],
)
def test_an_option_goes_only_to_the_schemes_that_declare_it(load, text):
    sweep = load(text)
    assert gains(sweep) == [("genie", None), *(("mine.py:Mine", gain) for gain in (1, 2, 3))]
    assert load(sweep.text).runs == sweep.runs


def test_options_can_be_set_and_excluded(load):
    text = GRID + "[[exclude]]\nscheme_options.gain = 5.0"
    sweep = load(text, "scheme_options.gain=4,5", "scheme_options.mode=hard")
    assert gains(sweep) == [("genie", None), ("mine.py:Mine", 4)]
    assert sweep.runs[1].config.scheme_options["mode"] == "hard"


def test_an_option_that_no_scheme_declares_is_a_mistake(mistakes):
    assert mistakes(GRID.replace("gain", "gian")) == (
        "scheme_options.gian is not an option of genie or mine.py:Mine; did you mean 'gain'?",
    )
    assert "is not an option of genie" in mistakes(GRID, "scheme=genie", "scheme_options.gain=2")[0]


def test_set_may_take_away_the_scheme_that_had_the_option(load):
    sweep = load(GRID + "[[exclude]]\nscheme_options.gain = 2", "scheme=genie")
    assert gains(sweep) == [("genie", None)]
    assert sweep.notes[0].startswith("scheme_options.gain is left out")
    assert load(sweep.text).runs == sweep.runs


def test_an_option_of_the_wrong_type_is_told_once(mistakes):
    found = mistakes(GRID, "scheme_options.gain=1,loud", "seed=0..9")
    assert found[0] == "scheme_options.gain = 'loud': must be a number"
    assert len(found) == 2  # and the exclusion


def test_an_exclusion_is_exact_even_if_a_scheme_blames_no_key(mistakes):
    tables = mistakes(GRID, "scheme_options.gain=12,13", "seed=0,1")[-1].split("\n\n")[1]
    (table,) = tomllib.loads(tables)["exclude"]
    assert table["scheme"].endswith("mine.py:Mine")
    assert table.keys() == {"scheme", "scheme_options.gain"}
    assert table["scheme_options.gain"] == 13


def test_files_are_relative_to_the_sweep_and_in_set_to_the_working_folder(tmp_path, monkeypatch):
    folder, elsewhere = tmp_path / "mes études", tmp_path / "else, where"
    for place in (folder, elsewhere):
        place.mkdir()
        save_data(place / "données.npz")
    (folder / "own.toml").write_text(
        "[base]\nscheme = '../mine.py:Mine'\ndataset = 'données.npz'\nclients = 2\nbatch_size = 2",
        encoding="utf-8",
    )
    monkeypatch.chdir(elsewhere)
    sweep = load_sweep("../mes études/own.toml")
    assert sweep.runs[0].config.scheme == f"{tmp_path}/mine.py:Mine"
    assert sweep.runs[0].config.dataset == f"{folder}/données.npz"
    for value in ("données.npz", f"'{elsewhere}/données.npz'"):
        (run,) = load_sweep("../mes études/own.toml", [f"dataset={value}"]).runs
        assert run.config.dataset == f"{elsewhere}/données.npz"

    (elsewhere / "frozen.toml").write_text(sweep.text, encoding="utf-8")
    assert load_sweep("frozen.toml") == sweep


def test_two_files_may_not_share_a_label(tmp_path, load, mistakes):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/mine.py").write_text(SCHEME)
    (message,) = mistakes("[grid]\nscheme = ['mine.py:Mine', 'old/mine.py:Mine']")
    assert "would both be called mine.py:Mine" in message
    assert len(load("[grid]\nscheme = ['mine.py:Mine', 'old/../mine.py:Mine']").runs) == 1

    save_data(tmp_path / "set.npz")
    save_data(tmp_path / "old/set.npz")
    text = "cases = [{dataset = 'set.npz'}, {dataset = 'old/set.npz'}]"
    assert "would both be called set.npz" in mistakes(text, "clients=2", "batch_size=1")[0]
