"""Bad sweeps are refused with the key, the value and the rule."""

import tomllib

import pytest

from pipeline.sweeps.source import MAX_FILE_BYTES

IN_FILES = [
    ("[base]\nsnr = 3", "[base]: 'snr' is not a parameter; did you mean 'snr_db'?"),
    ("[base]\nK = 3", "did you mean 'clients'?"),
    ("[base]\nscheme_option.gain = 3", "did you mean 'scheme_options.gain'?"),
    ("[base]\nscheme_options = 3", "did you mean 'scheme_options.NAME'?"),
    ("[base]\nname = 'x'", "it goes above the first table"),
    ("[grdi]\nseed = 1", "did you mean 'grid'?"),
    ("seed = 1", "seed must come under [base] or [grid]"),
    ("[[grid]]\nseed = 1", "grid must be one table"),
    ("cases = [1]", "cases must be tables"),
    ("[grid]\nscheme = ['bleu']", "did you mean 'blue'?"),
    ("[grid]\nseed = [1, 2.5]", "[grid]: seed = 2.5: must be a whole number"),
    ("[base]\nseed = true", "seed = True: must be a number"),
    ("[base]\nseed = -1", "seed = -1: must be greater than or equal to 0"),
    ("[base]\nseed = 2020-01-01", "must be a whole number"),
    ("[base]\nseed = {first = 1}", "must be a whole number"),
    ("[grid]\nseed = [[1, 2]]", "seed = [1, 2]: must be a whole number"),
    ("[base]\nsnr_db = nan", "snr_db = nan: must be"),
    ("[base]\nsnr_db = '20 dBm'", "snr_db = '20 dBm': must be a number"),
    ("[base]\nfading_db = [0, inf]", "fading_db = [0, inf]: must be"),
    ("[base]\nscheme_options.gain = nan", "must be a finite number"),
    ("[grid]\nseed = []", "seed = []: must have at least one value"),
    ("[grid]\nfading_db = []", "fading_db = []: must have at least one value"),
    ("[grid]\nseed = '0..25:10'", "steps of 10 from 0 must end on 25"),
    ("[grid]\nseed = '0..4:0'", "the step must be above 0"),
    ("[grid]\nseed = '0..4:0.5'", "seed = 0.5: must be a whole number"),
    ("[grid]\nsnr_db = '0..1000'", "snr_db = 1000: must be less than or equal to 200"),
    ("[base]\nseed = [1, 2]", "move seed to [grid]"),
    ("[[cases]]\nseed = [1, 2]\nsnr_db = [1, 2]", "several values to seed and snr_db"),
    ("[base]\nseed = 1\n[grid]\nseed = [2]", "seed is given in [base] and in [grid]"),
    ("[grid]\nseed = 1\n[[cases]]\nseed = 2\n[[cases]]\nseed = 3", "in [grid] and in [[cases]]"),
    ("[base]\nseed = 1\nSeed = 2", "seed is given twice"),
    ("[base]\nseed = 1\nseed = 2\n", "seed = 2\n  This is given twice"),
    ("[[exclude]]\nseed = 3", "[[exclude]] 1 matches no run: none has seed = 3"),
    ("[[exclude]]\nsede = 3", "[[exclude]] 1: 'sede' is not a parameter"),
    ("[[exclude]]", "is empty, so it would drop every run"),
    ("[[exclude]]\nseed = 0", "drop every run"),
    ("[[exclude]]\nseed = '0..1e15'", "more values than the limit"),
    ("[base]\npilot_length = 19", "pilot_length = 19"),
    ("[base]\nantennas = 19", "antennas = 19"),
    ("[base]\nsparsity = 6406", "sparsity = 6406: must be at most d/2 = 6405"),
    ("[base]\nmodel_options.hidden = 0\nmodel = 'mlp'", "greater than or equal to 1"),
    ("[base]\nantennas = 1e9", "GiB of memory"),
    ("[base]\ndataset = 'none.npz'", "none.npz: cannot be read: No such file"),
    ("[base]\nscheme = 'none.py:Mine'", "there is no file"),
    ('[base]\ndataset = "a\\u0000.npz"', "cannot be used as a path"),
    ("name = '../up'", "must be a folder's name, not a path"),
    ("name = '..'", "not a path"),
    ("name = 'a\\b'", "not a path"),
    ('name = "a\\nb"', "no control characters"),
    ("name = ' '", "not empty"),
    (f"name = '{'é' * 101}'", "at most 200 bytes"),
    ("name = 'mlflow.db'", "kept for the MLflow mirror"),
    ("[slurm]\nnodez = 2", "nodez"),
    ("[[figures]]\nx = 'snr'", "did you mean 'snr_db'?"),
    ("[base]\nscheme = blue\n", "line 2, column 10)\n  scheme = blue\n  Text goes in quotes"),
    ("[grid]\nseed = 0..9\n", "A range goes in quotes"),
    ("[base]\nglobal_lr = 1/3\n", "A fraction goes in quotes"),
    ("[base]\nlocal_lr = 0,01\n", "decimals take a point"),
    ('[base]\ndataset = "C:\\data\\my.npz"\n', "Write paths with /"),
    ("grid:\n  seed: [1]\n", "A sweep file is TOML"),
    ("# nothing\n", "is empty"),
    (b"PK\x03\x04\x00\x00 zipped", "is not a text file"),
    ("[base]".encode("utf-16")[:-1], "is damaged UTF-16"),
    ("a = " + "[" * 5000, "nested too deeply"),
]
IN_SETTINGS = [
    (["seed"], "--set 'seed': must be KEY=VALUE"),
    (["seed="], "must be KEY=VALUE"),
    (["sead=1"], "--set: 'sead' is not a parameter; did you mean 'seed'?"),
    (["seed=1", "seed=2"], "seed is given twice"),
    (["seed=1,,2"], "seed = '': must be a whole number"),
    (["seed=1]#"], "must be a whole number"),
    (["seed=[]"], "must have at least one value"),
    (["seed=" + "[" * 5000], "must be a whole number"),
    (["fading_db=-10,0"], "write fading_db=[-10,0]"),
    (["name=/tmp/x"], "not a path"),
]


@pytest.mark.parametrize(("content", "expected"), IN_FILES, ids=[words for _, words in IN_FILES])
def test_one_mistake_in_a_file_gets_one_message(mistakes, content, expected):
    (message,) = mistakes(content)
    assert expected in message


@pytest.mark.parametrize(("settings", "expected"), IN_SETTINGS)
def test_one_mistake_in_set_gets_one_message(mistakes, settings, expected):
    (message,) = mistakes("[base]", *settings)
    assert expected in message


def test_all_mistakes_come_at_once_and_not_once_for_each_seed(mistakes):
    text = """
        name = "a/b"
        [base]
        runds = 5
        antennas = 10
        [grid]
        scheme = ["blue", "bleu"]
        seed = "0..49"
        snr_db = [10, nan, "x"]
        [[exclude]]
        seed = 50
    """
    found = mistakes(text, "local_lr=0")
    culprits = ["a/b", "runds", "antennas = 10", "bleu", "nan", "'x'", "seed = 50", "local_lr = 0"]
    assert len(found) == len(culprits)
    assert all(any(culprit in message for message in found) for culprit in culprits)


def test_many_conflicts_of_one_kind_are_counted(mistakes):
    found = mistakes("[base]", "pilot_length=1..19")
    assert len(found) == 5
    assert found[-1].endswith("(and 14 like it)")


def test_a_flood_of_mistakes_is_cut_short(mistakes):
    found = mistakes(f"[grid]\nseed = {list(range(-200, 0))}")
    assert found[-2] == "150 more mistakes are not shown"
    assert len(found) == 51


@pytest.mark.parametrize("line", ["pilot_lenght = 40", "pilot_length = 'forty'"])
def test_a_mistake_causes_no_false_ones(mistakes, line):
    # With the default of 20 pilots in its place, 40 clients would be a conflict.
    assert len(mistakes(f"[base]\nclients = 40\n{line}")) == 1


def test_the_proposed_exclusion_keeps_the_genie(load, mistakes):
    text = '[grid]\nscheme = ["genie", "blue", "sum-same"]\npilot_length = [1, 5]\nseed = "0..2"\n'
    advice, tables = mistakes(text)[-1].split("\n\n", 1)
    assert advice.startswith("6 of 18 combinations are impossible")
    assert tomllib.loads(tables) == {"exclude": [{"scheme": "blue", "pilot_length": [1, 5]}]}
    schemes = [run.config.scheme for run in load(text + tables).runs]
    assert schemes == ["genie"] * 3 + ["sum-same"] * 6


def test_limits_refuse_before_anything_is_expanded(mistakes):
    (message,) = mistakes("[grid]\nseed = '1..1e18'\nsnr_db = '1..100'")
    assert f"{10**20:,} combinations" in message
    assert "the limit is 250,000 runs" in message
    assert "250,001 combinations" in mistakes("[base]", "seed=0..250000")[0]
    assert "over the limit of 10 MiB" in mistakes(b"#" * (MAX_FILE_BYTES + 1))[0]
