"""Log ranges, and what [tune] makes of `samples`, `seeds` and `halving`."""

import numpy as np
import pytest

from pipeline.commands.plan_listing import preview
from pipeline.store.sweep import SweepFolder

BASE = '[base]\ndataset = "mnist-mini"\nvalidation_fraction = 0.1\nrounds = 810\n'
RATES = f'{BASE}[grid]\nglobal_lr = "log 0.01..10:27"\n'
TUNE = '[tune]\nover = ["global_lr"]\n'


def values(sweep, *keys):
    return [tuple(run.parameters()[key] for key in keys) for run in sweep.runs]


def test_a_log_range_has_six_digits_and_the_ids_of_typed_numbers(load):
    sweep = load(RATES)
    rates = [rate for (rate,) in values(sweep, "global_lr")]
    assert rates == [float(f"{x:.6g}") for x in np.geomspace(0.01, 10, 27)]
    assert load(f"{BASE}[grid]\nglobal_lr = {rates}").runs == sweep.runs == load(sweep.text).runs
    falling = load(BASE, "global_lr=log 1e2..1e-2:3")
    assert values(falling, "global_lr") == [(100,), (1,), (0.01,)]
    assert values(load(BASE, "batch_size=log 1..10:5"), "batch_size") == [
        (x,) for x in (1, 2, 3, 6, 10)
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[grid]\nglobal_lr = "log 0..1:5"', "both ends above 0"),
        ('[grid]\nglobal_lr = "log 0.1..1"', "log FIRST..LAST:COUNT"),
        ('[grid]\nglobal_lr = "log 0.1..1:0.1"', "a count from 2"),
        (f'{RATES}seed = "0..4"\n{TUNE}seeds = "3..5"', "has 3, 4, which the sweep also reports"),
        (f"{RATES}{TUNE}seeds = 0", "has 0, which the sweep also reports"),
        (f"{RATES}{TUNE}seeds = -1", "[tune] seeds: "),
        (f"{RATES}{TUNE}halving = [25]", "round 25 is not evaluated"),
        (f"{RATES}{TUNE}halving = [900]", "comes after the end, since rounds = 810"),
        (f"{RATES}{TUNE}halving = [90, 30]", "in rising order"),
        (f"{RATES}{TUNE}halving = true", "in rising order"),
        (f"{RATES}{TUNE}samples = 0", "a whole number from 1"),
        (f"{RATES}{TUNE}seed = 100", "did you mean 'seeds'"),
        (f"{RATES}{TUNE}seeds = 9\n[[exclude]]\nseed = 9\nglobal_lr = 10", "no seed to choose on"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(mistakes, text, words):
    (message,) = mistakes(text)
    assert words in message


def test_samples_come_from_a_grid_that_is_too_large_and_more_keep_the_first(load):
    def drawn(count):
        text = f"""{BASE}[grid]
            snr_db = [10, 20]
            global_lr = "log 0.01..10:1000"
            local_lr = "log 0.001..1:1000"
            [tune]
            over = ["local_lr", "global_lr"]
            samples = "{count}" """
        sweep = load(text)
        assert load(sweep.text) == sweep
        rows = values(sweep, "snr_db", "global_lr", "local_lr")
        at_10, at_20 = ({row[1:] for row in rows if row[0] == snr} for snr in (10, 20))
        assert at_10 == at_20 and len(at_10) == count
        return at_10

    few, many = drawn(5), drawn(100)
    assert few < many
    exponents = np.log10(list(many))
    assert exponents.mean(axis=0) == pytest.approx([-0.5, -1.5], abs=0.3)
    assert abs(np.corrcoef(exponents.T)[0, 1]) < 0.3


def test_each_setting_has_a_contest_and_one_without_rivals_needs_no_choosing(load):
    text = f"""{BASE}[grid]
        scheme = ["genie", "blue"]
        snr_db = [10, 20]
        recovery = ["mp-iht", "omp"]
        iht_iterations = [5, 50]
        [tune]
        over = ["recovery"]
        seeds = [7, 8]"""
    sweep = load(text)
    assert [len(contest) for contest in sweep.search.contests] == [1, 3, 3]
    assert [seed for scheme, seed in values(sweep, "scheme", "seed") if scheme == "genie"] == [0]
    assert load(sweep.text) == sweep


def test_plan_gives_the_cost_beside_the_grids(load, tmp_path):
    sweep = load(f'{RATES}seed = "0..4"\n{TUNE}seeds = "100..101"\nhalving = [30, 90, 270]')
    text = "\n".join(preview(sweep, SweepFolder(tmp_path / "none")))
    assert f"Search: {2 * 2430 + 5 * 810:,} rounds" in text
    assert f"8% of the {27 * 5 * 810:,} for the whole grid" in text
    assert "59 runs" in text and not any("flatters" in note for note in sweep.notes)
    assert any("flatters" in note for note in load(f"{RATES}{TUNE}halving = 30").notes)
