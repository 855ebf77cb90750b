"""What `plan` says of the clients' parts, and what it refuses."""

import re

import pytest

from pipeline.commands.plan_listing import preview
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim import InputError
from tests.helpers import write_files


def planned(kind=None, code="", **values):
    """With all of MNIST, which is not there: a trial needs no download."""
    write_files(".", {"mine.py": f"import numpy as np\n{code}"})
    own = {kind: "mine.py:mine"} if kind else {}
    return load_sweep({"base": {"scheme": "genie", "rounds": 300} | own | values})


RECEIVES = "class mine:\n  def receive(self, estimate, share): pass\n  def __call__(self, w, c):"


@pytest.mark.parametrize(
    ("kind", "code", "words"),
    [
        ("local_algorithm", "def mine(w, c): return w[1:]", r"shape \(12810,\), not .*\(12809,\)"),
        ("local_algorithm", "def mine(w, c): c.sgd(w)", "must return the update.*not NoneType"),
        ("local_algorithm", "def mine(w, c): return w, w", "must be a class with receive"),
        ("local_algorithm", f"{RECEIVES} return w", "must return the pair"),
        ("local_algorithm", f"{RECEIVES} return w, w[:2]", "must return a second vector"),
        ("local_algorithm", "def mine(w, c): return c.sgd(w, 1.0)", "a correction of the shape"),
        ("local_algorithm", "def mine(w, c): return c.train(w)", "has no attribute 'train'"),
        ("local_loss", "def mine(y, t): return y.sum(1)", r"one tensor, not the shape \(7,\)"),
        ("local_loss", "def mine(y, t): return y.sum().item()", "one tensor"),
        ("local_loss", "def mine(y, t): return y.detach().sum()", "has no gradient"),
        ("augmentation", "def mine(x, rng): return x[:, 0]", r"shape \(7, 1, 28, 28\), not"),
        ("augmentation", "def mine(x, rng): return np.uint8(255 * x)", "returns bytes"),
        ("schedule", "def mine(t): return 1 - t / 200", "returns -0.00.* in round 201"),
        ("schedule", "def mine(t): return 1, 1, 1", "a pair of them"),
        ("evaluation", "def mine(y, t): return 0.5", "must return a dict"),
        ("evaluation", "def mine(y, t): return {'top': y[0]}", "must be one real number"),
        ("downlink", "def mine(w, to, rng): return w", r"shape \(2, 12810\), not"),
        ("privacy", "def mine(u, rng): return u + 0j", "real and of the shape"),
        ("delay", "def mine(to, rng): return 1", r"shape \(20,\), not"),
        ("delay", "def mine(to, rng): return to / 2", "the delay 0.5 in round 1"),
        ("delay", "def mine(to, rng, round_number): return to * 0 + round_number", "round 101"),
    ],
)
def test_a_wrong_return_is_refused_with_its_cause(kind, code, words, own_folder):
    with pytest.raises(InputError, match=words):
        planned(kind, code)


MOMENTUM = """
class mine:
    state = {}
    def __call__(self, w, c):
        self.state["v"] = c.state["v"] = c.sgd(w)
        return c.state["v"]
"""
SQUARES = "def mine(y, t): return (y.squeeze() - t).square().mean()"
REGRESSION = {"task": "regression", "dataset": "least-squares", "model": "linear"}


@pytest.mark.parametrize(
    ("kind", "slip", "mend", "values", "words"),
    [
        ("local_algorithm", "def mine(w, c): return w + c.sgd(w)", ("w + ", ""), {}, "new weights"),
        ("local_algorithm", MOMENTUM, ('self.state["v"] = ', ""), {"privacy": "gaussian"}, "ε is"),
        ("local_loss", SQUARES, ("- t", "- t.squeeze()"), REGRESSION, "with every target"),
        ("augmentation", "def mine(x, rng): x *= 1; return x", ("1", "0.5"), {}, "changed none"),
    ],
)
def test_a_slip_gets_a_note_until_it_is_mended(kind, slip, mend, values, words, own_folder):
    found = [planned(kind, code, **values).notes for code in (slip, slip.replace(*mend))]
    assert [any(words in note for note in notes) for notes in found] == [True, False]


def test_code_that_only_fails_on_made_up_examples_is_left_to_the_run(own_folder):
    assert planned("evaluation", "def mine(y, t): return {'late': y[9999, 0]}").runs


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"delay": "fixed", "delay_options": {"rounds": 101}}, "is past max_delay = 100"),
        ({"delay": "geometric", "max_delay": 2, "delay_options": {"mean": 3}}, "is past max_delay"),
        ({"downlink": "noisy", "downlink_options": {"snr_db": 1, "deviation": 1}}, "keep one"),
        ({"augmentation": "crop-flip", "augmentation_options": {"padding": 28}}, "out of sight"),
        (
            {"augmentation": "crop-flip", "task": "regression", "model": "linear"}
            | {"dataset": "least-squares"},
            "needs images",
        ),
    ],
)
def test_impossible_options_are_refused(values, words, own_folder):
    with pytest.raises(InputError, match=words):
        planned(**values)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"local_algorithm": "scaffold", "local_momentum": 0.9}, "scaffold assumes plain SGD"),
        ({"local_algorithm": "adam", "local_momentum": 0.9}, "local_momentum has no effect"),
        ({"delay": "geometric", "delay_options": {"mean": 30}}, "3.6% of the delays"),
        ({"local_algorithm": "scaffold", "scheme": "fsk-mv"}, "only signs"),
        ({"schedule": "warm-up", "rounds": 49}, "never reaches its full value"),
        ({"staleness_exponent": 0.5}, "staleness_exponent has no effect"),
        ({"privacy": "gaussian", "privacy_options": {"epsilon": 1}, "participation": 0.5}, "below"),
        (
            {"kind": "local_algorithm", "code": "def mine(w, c): return -w", "local_lr": 1},
            "local_lr has no effect on mine.py:mine",
        ),
    ],
)
def test_a_doubtful_choice_gets_a_note(values, words, own_folder):
    assert [note for note in planned(**values).notes if words in note]


@pytest.mark.parametrize(
    ("values", "engine", "traffic"),
    [
        ({"local_algorithm": "scaffold"}, "fused, .*one client at a time", "2 vectors of 12,810"),
        (
            {"augmentation": "crop-flip", "model": "linear"},
            "compiled, .*changes each",
            "sparsifying\n",
        ),
        ({"local_loss": "squared"}, "torch, .*only the task's own loss.*batch whole", "12,810 n"),
        # Nine BatchNorms of 336 channels in all, each with a count of its batches.
        (
            {"model": "resnet"},
            "compiled",
            f"{2 * 336 + 9} running statistics are averaged at no cost",
        ),
    ],
)
def test_plan_says_what_trains_and_what_travels(values, engine, traffic, own_folder):
    lines = "\n".join(preview(planned(**values), SweepFolder(own_folder / "none")))
    assert re.search(f"Engine of 1 run: {engine}.*\nUpdates of 1 run: .*{traffic}", lines)
