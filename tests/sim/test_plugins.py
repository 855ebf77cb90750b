import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sim import Config, InputError, simulate
from sim.data import load_dataset
from sim.planning.prepare import prepare
from sim.simulation import Simulation

EXAMPLES = Path(__file__).parents[2] / "examples"
RANDOM_K = f"{EXAMPLES / 'random_k.py'}:RandomK"
TINY = {"dataset": "mnist-mini", "batch_size": 8, "rounds": 3, "matrices": "fourier"}
SCALED = """
from sim import Estimate, Scheme
from {helper} import FACTOR

class Scaled(Scheme):
    def aggregate(self, updates, uplink):
        return Estimate(FACTOR * uplink.merge(updates))
"""


def id_in_a_new_process(scheme, folder):
    script = (
        "import sys, sim, sim.planning.prepare as p\n"
        "print(p.prepare(sim.Config(scheme=sys.argv[1])).run_id)"
    )
    command = [sys.executable, "-B", "-c", script, scheme]
    return subprocess.check_output(command, cwd=folder, text=True)


def test_the_example_scheme_is_short_and_with_every_entry_on_a_clean_link_is_the_genie():
    assert len((EXAMPLES / "random_k.py").read_text().splitlines()) < 40
    own = Config(**TINY, scheme=RANDOM_K, scheme_options={"entries": 6405}, snr_db=150)
    *_, found = simulate(own)
    *_, genie = simulate(Config(**TINY, scheme="genie"))
    assert found.loss == pytest.approx(genie.loss, abs=1e-6)
    assert found.channel_uses == 3 * (6405 + 9 * 20)


def test_a_users_state_is_saved_and_restored():
    setup, digits = prepare(Config(**TINY, scheme=RANDOM_K)), load_dataset("mnist-mini")
    first, second = Simulation(setup, digits), Simulation(setup, digits)
    first.step(), first.step()
    second.restore(first.state())
    assert list(first.records()) == list(second.records())


def test_the_example_model_of_odd_size_and_the_example_recovery():
    config = Config(
        **TINY,
        model=f"{EXAMPLES / 'mlp.py'}:mlp",
        model_options={"hidden": 3},
        recovery=f"{EXAMPLES / 'plain_iht.py'}:iht",
        recovery_options={"steps": 30},
        measurements=200,
        snr_db=100,
    )
    run = Simulation(prepare(config), load_dataset("mnist-mini"))
    *_, last = run.records()
    assert len(run.source.weights) == 785 * 3 + 4 * 10
    assert last.aggregation_nmse < 1e-4
    assert np.isfinite(last.loss)


def test_options_are_checked_and_are_part_of_the_id():
    def setup(**options):
        return prepare(Config(scheme=RANDOM_K, scheme_options=options))

    assert setup().run_id == setup(entries=320.0).run_id != setup(entries=10).run_id
    assert setup().parameters()["scheme_options.entries"] == 320
    assert setup().parameters()["scheme"] == "random_k.py:RandomK"
    with pytest.raises(InputError, match=r"scheme_options\.entries = 0: must be greater than 0"):
        setup(entries=0)


@pytest.mark.parametrize(
    ("scheme", "helper"), [("own/scaled.py:Scaled", "helper"), ("own.scaled:Scaled", ".helper")]
)
def test_editing_code_or_what_it_imports_changes_the_id_and_moving_it_does_not(
    tmp_path, scheme, helper
):
    here, moved = tmp_path / "here", tmp_path / "mövéd copy"
    (here / "own").mkdir(parents=True)
    source = SCALED.format(helper=helper)
    (here / "own/scaled.py").write_text(source)
    (here / "own/helper.py").write_text("FACTOR = 1\n")
    original = id_in_a_new_process(scheme, here)

    shutil.copytree(here, moved)
    (moved / "own/scaled.py").write_text(source, encoding="utf-8-sig", newline="\r\n")
    assert id_in_a_new_process(scheme, moved) == original
    (moved / "own/helper.py").write_text("FACTOR = 2\n")
    (here / "own/scaled.py").write_text(source.replace("FACTOR *", "-FACTOR *"))
    assert len({original, *(id_in_a_new_process(scheme, each) for each in (here, moved))}) == 3


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "there is no file"),
        ("def broken(:", "SyntaxError"),
        ("import not_installed_anywhere", "ModuleNotFoundError"),
        ("class Mime: ...", "did you mean 'Mime'"),
        ("class Mine: ...", r"subclass of airsweep\.Scheme"),
        ("import sim\nclass Mine(sim.Scheme): ...", "must define aggregate"),
    ],
)
def test_code_that_cannot_serve_is_explained(tmp_path, source, words):
    if source:
        (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=words):
        prepare(Config(scheme=f"{tmp_path / 'mine.py'}:Mine"))
