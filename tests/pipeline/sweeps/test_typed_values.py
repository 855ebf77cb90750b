"""Values as this field types them, and hints that lead nowhere else."""

import pytest

from pipeline.sweeps.figure_table import read_figures
from sim import Config
from sim.hints import nearest
from sim.parameters.config import DEFAULTS, NAMINGS
from sim.parts.registry import DATASETS, KINDS, RECOVERIES, SCHEMES
from tests.helpers import write_files

OWN = """
def plain(matrix, symbols, sparsity, *, taps=[1, 2], ratio="1:1", steps=1): ...
def typed(matrix, symbols, sparsity, *, taps: list[int] | None = None): ...
def positional(matrix, symbols, sparsity, steps=1): ...
"""


def values(sweep, key):
    return [run.parameters()[key] for run in sweep.runs]


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("snr_db", "0:5:30", [0, 5, 10, 15, 20, 25, 30]),
        ("snr_db", "10:10:30", [10, 20, 30]),
        ("snr_db", "30:-15:0", [30, 15, 0]),
        ("snr_db", "[-5:5:5]", [-5, 0, 5]),
        ("snr_db", "0:10:20 dB", [0, 10, 20]),
        ("seed", "1:3", [1, 2, 3]),
        ("local_lr", ".1:.1:.3", [0.1, 0.2, 0.3]),
        ("snr_db", "20 dB", [20]),
        ("snr_db", "-3.5dB", [-3.5]),
        ("fading_db", "-10 dB", [[-10]]),
        ("participation", "7%", [0.07]),
        ("participation", "12.5 %", [0.125]),
    ],
)
def test_ranges_and_units(load, key, text, expected):
    for sweep in load(f"[grid]\n{key} = '{text}'"), load("name = 'a'", f"{key}={text}"):
        assert values(sweep, key) == expected
        assert load(sweep.text).runs == sweep.runs


def test_other_spellings(load):
    assert values(load("[grid]\nsnr_db = 10:10:30"), "snr_db") == [10, 20, 30]
    assert values(load("name = 'a'", "snr_db=[0 10 20]"), "snr_db") == [0, 10, 20]
    assert values(load("name = 'a'", "snr_db=[10]"), "snr_db") == [10]
    assert values(load("name = 'a'", "fading_db=[-10 0],[-5 0]"), "fading_db") == [
        [-10, 0],
        [-5, 0],
    ]
    assert Config(snr_db="20 dB", participation="50%") == Config(snr_db=20, participation=0.5)
    for target in ("0.7", " 70%", 0.7):
        (request,), _ = read_figures([{"x": "snr_db", "y": "rounds_to_target", "target": target}])
        assert request.target == 0.7


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("snr_db=0:30:5", "a range is FIRST:STEP:LAST"),
        ("snr_db=30:5:0", "a range is FIRST:STEP:LAST"),
        ("fading_db=-40:10:0", "write them out in brackets"),
        ("snr_db=20 dBm", "must be a number"),
        ("local_lr=20 dB", "must be a number"),
        ("sparsity=1%", "must be a whole number"),
        ("snr_db=50%", "must be a number"),
    ],
)
def test_what_does_not_fit_is_refused(mistakes, setting, words):
    (message,) = mistakes("name = 'a'", setting)
    assert words in message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("snr_db = 0:5:30", '"0:5:30"'),
        ("snr_db = 20 dB", '"20 dB"'),
        ("participation = 50%", '"50%"'),
        ("snr_db = [0 10 20]", "[0, 10, 20]"),
        ("local_lr = .01", "0.01"),
    ],
)
def test_a_line_that_is_no_toml_shows_what_to_type(mistakes, line, words):
    assert words in mistakes(f"[grid]\n{line}")[0].splitlines()[-1]


@pytest.mark.parametrize(
    ("line", "setting", "note"),
    [
        ("rounds = 1.000", "seed=0", "rounds = 1.000 was read as 1; for thousands, write 1000"),
        ("rounds = '2.000'", "seed=0", "was read as 2;"),
        ("", "sparsity=1.000", "was read as 1;"),
        ("", "measurements=1,200", "the values 1 and 200; for one number, write 1200"),
        ("", "global_lr_decay=0,001", "the values 0 and 1; for one number, write 0.001"),
        ("snr_db = 20.000", "antennas=100,200", None),
        ("rounds = 10.0", "seed=0,1", None),
    ],
)
def test_an_ambiguous_number_gets_a_note(load, line, setting, note):
    notes = load(f"[base]\n{line}", setting).notes
    assert [note in each for each in notes] == [True] * bool(note)


SYNONYMS = NAMINGS | {
    name: x.naming for kind in KINDS.values() for name, x in kind.built_in.items()
}


@pytest.mark.parametrize(
    ("known", "words"),
    [
        (DEFAULTS, "dropout nesterov"),
        (DEFAULTS, "local_l2 lr_decay power noise_db channels_db quantiser local_mu"),
        (DATASETS, "kmnist qmnist mnist-m mnist-c cifar20 svhn femnist"),
        (SCHEMES, "sum blue-x sparse-sum analog"),
        (RECOVERIES, "lasso iht cosamp"),
        (("mean", "clip", "trimmed-mean", "geometric-median"), "median krum"),
    ],
)
def test_another_thing_gets_no_hint(known, words):
    hints = {word: nearest(word, known, SYNONYMS) for word in words.split()}
    assert {word: found for word, found in hints.items() if found} == {}


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("antenas", ["antennas"]),
        ("pilot_lenght", ["pilot_length"]),
        ("quantization_bits", ["quantisation_bits"]),
        ("momentum", ["local_momentum", "server_optimiser"]),
        ("optimizer", ["server_optimiser", "local_algorithm"]),
        ("rician_k", ["channel"]),
        ("epochs", ["local_epochs"]),
        ("Nr", ["antennas"]),
        ("lr", ["local_lr", "global_lr"]),
        ("FMNIST", ["fashion-mnist"]),
        ("non-iid", ["by-class", "dirichlet"]),
    ],
)
def test_a_slip_or_a_synonym_gets_one(word, meant):
    assert nearest(word, [*DEFAULTS, *DATASETS, "iid", "by-class", "dirichlet"], SYNONYMS) == meant


def test_with_no_hint_the_message_points_to_the_list(mistakes):
    assert mistakes("[base]\ndropout = 1")[0].endswith("docs/sweeps.md lists those that there are")


@pytest.mark.parametrize(
    ("part", "text", "setting", "expected"),
    [
        ("plain", "[base]\n{} = [3, 3]", None, ["[3, 3]"]),
        ("plain", "[base]\n{} = [3]", None, ["[3]"]),
        ("plain", "[grid]\n{} = [[3, 3], []]", None, ["[3, 3]", "[]"]),
        ("plain", "[grid]\n{} = [3, 4]", None, [3, 4]),
        ("plain", "", "[3,3]", ["[3, 3]"]),
        ("plain", "", "[3,3],[4]", ["[3, 3]", "[4]"]),
        ("plain", "", "3,4", [3, 4]),
        ("typed", "[grid]\n{} = [3, 3]", None, ["[3, 3]"]),
        ("typed", "[[cases]]\n{0} = [3, 3]\n[[cases]]\n{0} = [4]", None, ["[3, 3]", "[4]"]),
    ],
)
def test_options_that_are_lists(load, own_folder, part, text, setting, expected):
    write_files(own_folder, {"mine.py": OWN})
    key = "recovery_options.taps"
    settings = [f"recovery=mine.py:{part}", *([f"{key}={setting}"] if setting else [])]
    sweep = load("name = 'a'\n" + text.format(key), *settings)
    assert values(sweep, key) == expected
    assert any("one list is [[3, 4]]" in note for note in sweep.notes) == (expected == [3, 4])
    assert load(sweep.text).runs == sweep.runs


def test_colons_in_an_option_are_a_range_only_if_it_takes_no_text(load, own_folder):
    write_files(own_folder / "run#2", {"mine.py": OWN})
    settings = "recovery_options.ratio=1:3", "recovery_options.steps=1:3"
    sweep = load("name = 'a'", "recovery='run#2/mine.py:plain'", *settings)
    assert values(sweep, "recovery_options.ratio") == ["1:3"] * 3
    assert values(sweep, "recovery_options.steps") == [1, 2, 3]


def test_a_value_that_does_not_reach_the_users_code_gets_a_note(load, own_folder):
    scheme = """
import airsweep
class S(airsweep.Scheme):
    uses = {"antennas"}
    def aggregate(self, updates, uplink): ...
"""
    write_files(own_folder, {"mine.py": OWN + scheme})
    settings = "recovery=mine.py:plain,mine.py:positional", "recovery_options.steps=5"
    (note,) = load("name = 'a'", *settings).notes
    assert "steps does not reach mine.py:positional; options are keyword-only" in note
    (note,) = load("name = 'a'", "scheme=blue,mine.py:S", "snr_db=0,10").notes
    assert note == (
        "mine.py:S runs without this sweep's snr_db, which its `uses` leaves out. "
        "If it needs that, add it to `uses`"
    )
