"""The manual quotes the runs in docs/results/, and those are the runs of the sweeps that ship."""

import re

import pandas as pd
import pytest

from pipeline.sweeps import load_sweep
from tests.findings import cells, energy, records, tables
from tests.findings.records import BUDGET, RESULTS, SEARCHES, SWEEPS, read

DOCS = RESULTS.parent
NUMBER = r"−?\d+(?:\.\d+)?"


def text_of(page):
    return (DOCS / page).read_text("utf-8")


@pytest.fixture(scope="module")
def computed():
    return {page: [make() for make in makers] for page, makers in tables.PAGES.items()}


def test_the_pages_have_the_tables_that_the_runs_give(computed):
    for page, expected in computed.items():
        assert [table for table in expected if f"\n{table}\n" not in text_of(page) + "\n"] == []


def test_the_prose_quotes_no_result_that_is_not_in_a_table(computed):
    known = "".join(table for each in computed.values() for table in each)
    headlines = text_of("../README.md").partition("## Results and limits")[2]
    prose = [
        text_of("findings.md"),
        text_of("reproduction.md"),
        headlines.partition("- A round")[0],
    ]
    interval = rf"{NUMBER} ± {NUMBER}"
    for text in (" ".join(each.split()) for each in prose):
        assert set() < set(re.findall(interval, text)) <= set(re.findall(interval, known))
        assert set(re.findall(r"(\d+\.\d+)%", text)) <= set(re.findall(NUMBER, known))


def sweep_in_the_manual(name):
    """As the one command with that name has it."""
    lines = re.findall(r"(?m)^airsweep run ([^#\n]*)", "".join(map(text_of, tables.PAGES)))
    commands = [[word for word in line.split() if word != "--set"] for line in lines]
    names = [re.sub(r".* name=", "", " ".join(words)).split()[0] for words in commands]
    ((sweep, *settings),) = (x for x, each in zip(commands, names, strict=True) if each == name)
    return load_sweep(sweep, settings)


@pytest.mark.parametrize("name", SWEEPS)
def test_the_stored_runs_are_those_of_the_command_that_the_manual_gives(name):
    assert sorted(read(name).index) == sorted(run.run_id for run in sweep_in_the_manual(name).runs)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_searchs_stored_runs_are_its_own_and_the_best_on_other_seeds_reports(name):
    sweep, stored = sweep_in_the_manual(name), read(name)
    choosing = {run.run_id for run in sweep.runs if run.config.seed in sweep.search.seeds}
    assert choosing < set(stored.index) <= {run.run_id for run in sweep.runs}
    settings = [key for key in records.TUNED if key in stored]
    for _, runs in stored.assign(**stored[settings].map(str)).groupby("scheme"):
        chose, reports = (runs[runs.role == role] for role in ("chooses", "reports"))
        assert set(chose.seed).isdisjoint(reports.seed) and len(reports.groupby(settings)) == 1
        scores = chose.fillna({"final_validation_accuracy": 0}).groupby(settings)
        scores = scores.final_validation_accuracy.mean()
        assert scores[tuple(reports[settings].iloc[0])] == pytest.approx(scores.max())


def test_frugal_is_what_its_search_chose_and_keeps_to_both_budgets():
    ours, rivals = read("frugal"), read("frugal-rivals").query("role == 'reports'")
    assert set(ours.index) == set(rivals.index[rivals.scheme == "blue-adaptive"])
    assert len(ours) == 10 and set(ours.seed).isdisjoint(read("frugal-tuning").seed)
    assert ours.channel_uses.max() <= BUDGET and ours.energy.max() <= 1_620_000
    same = "antennas", "clients", "channel", "coherence_length", "model", "partition"
    config, paper = (load_sweep(name).runs[0].config for name in ("frugal", "paper"))
    assert all(getattr(config, key) == getattr(paper, key) for key in same)


@pytest.mark.parametrize(("rounds", "name"), records.BUDGETS.items())
def test_the_schemes_have_equal_budgets_and_the_figure_shows_them(rounds, name):
    reported = read(name).query("role == 'reports' and status == 'finished'")
    assert reported.channel_uses.max() <= BUDGET * rounds / 700
    spent = reported.groupby("scheme").energy.mean()
    assert spent.tolist() == pytest.approx([1.62e6 * rounds / 700] * 3, rel=0.05)
    drawn = pd.read_csv(energy.FIGURE.with_suffix(".csv"))
    pd.testing.assert_frame_equal(drawn, energy.points(), rtol=1e-5)


@pytest.mark.parametrize(
    ("tuning", "users"), [("fair-tuning", ["fair"]), ("best-tuning", ["best", "best-rivals"])]
)
def test_each_rate_won_on_other_seeds_against_a_lower_and_a_higher_one(tuning, users):
    by, over = ["snr_db", "scheme"], ["server_optimiser", "global_lr"]
    used = pd.concat(map(read, users)).fillna({"snr_db": 20})
    assert set(used.seed).isdisjoint(read(tuning).seed)
    tried = read(tuning).query("recovery != 'amp'")
    tried = tried.fillna({"final_validation_accuracy": 0, "snr_db": 20})
    scores = tried.groupby(by + over).final_validation_accuracy.mean()
    for setting, runs in used.groupby(by):
        optimiser, rate = scores[setting].idxmax()
        assert (optimiser, rate) in set(runs[over].itertuples(index=False, name=None))
        rates = scores[setting][optimiser].index
        assert rates.min() < rate < rates.max()


def test_the_recipe_keeps_to_the_papers_radio_and_is_judged_on_fresh_seeds():
    paper = load_sweep("paper", ["scheme=blue", "snr_db=20", "pilot_length=200"]).runs[0].config
    same = "snr_db", "pilot_length", "antennas", "clients", "channel", "model", "partition"
    for run in load_sweep("best").runs:
        assert all(getattr(run.config, key) == getattr(paper, key) for key in same)
    assert read("best").channel_uses.max() <= BUDGET
    assert set(read("best").seed).isdisjoint(read("best-rivals").seed)


def test_the_recipe_is_the_one_that_was_tuned_and_compared_with_its_rivals():
    def ids(name, *settings):
        return {run.run_id for run in load_sweep(name, list(settings)).runs}

    assert ids("best", "seed=0") < ids("best-rivals")
    assert ids("best", "seed=100", "validation_fraction=0.1", "eval_every=100") < ids("best-tuning")


def test_the_figure_and_the_table_of_the_paper_come_from_the_same_curves():
    runs, curves = read("paper"), read("paper-curves").rename(columns=int)
    late = curves.loc[runs.index, 910:].mean(axis="columns")
    assert late.tolist() == pytest.approx(runs.late_accuracy.tolist())
    drawn = pd.read_csv(DOCS / "figures" / "paper.csv").fillna({"snr_db": 0})
    for (scheme, snr_db), line in drawn.groupby(["scheme", "snr_db"]):
        own = curves.loc[runs.index[(runs.scheme == scheme) & (runs.snr_db.fillna(0) == snr_db)]]
        line = line.drop_duplicates("round")
        assert line.accuracy.tolist() == pytest.approx(own.mean().tolist())
        assert (line.high - line.accuracy).tolist() == pytest.approx(own.std().tolist())


def test_an_interval_is_students_and_a_difference_is_paired_by_seed():
    a, b = pd.Series({0: 0.5, 1: 0.7, 2: 0.9, 3: 0.1}), pd.Series({2: 0.93, 1: 0.72, 0: 0.51})
    assert cells.interval(a - b) == "−2.0 ± 2.5"  # a deviation of 1, times 4.303/√3


def test_a_runs_costs_and_fall_are_read_off_its_curve():
    curve = pd.DataFrame({"round": [0, 1, 2, 3, 4], "accuracy": [0.7, 0.1, 0.85, 0.6, 0.9]})
    curve = curve.assign(channel_uses=curve["round"] * 260_000, energy=curve["round"] * 1e6)
    found = records.along(curve.assign(class_accuracy=[[0.3, 1]] * 5))
    assert found == pytest.approx(
        {"accuracy_in_budget": 0.85, "class_0_accuracy": 0.3, "late_fall": 0.25}
        | {"round_at_80": 2, "channel_uses_at_80": 520_000, "energy_at_80": 2e6}
        | {"accuracy_in_energy": 0.1, "classes_lost": "0", "round_at_97": float("nan")},
        nan_ok=True,
    )
