"""[tune] shows each setting at the values that its validation split likes best."""

import pytest

from pipeline.report.figures.captions import footnote
from tests.pipeline.report.folders import grid

RATES = [0.5, 1.0, 2.0]
RUNS = grid(scheme=["blue", "sum-same"], global_lr=RATES, seed=[0, 1], validation_fraction=[0.1])
BEST = {"blue": 1.0, "sum-same": 2.0}


def accuracy(p, t):
    """The test set likes the lowest rate best."""
    test = 0.9 - 0.1 * p["global_lr"] + 0.01 * p["seed"]
    return (
        (test, 0.8 - 0.1 * abs(p["global_lr"] - BEST[p["scheme"]]))
        if p["validation_fraction"]
        else test
    )


def chosen(report):
    return {row["scheme"]: row["global_lr"] for row in report.rows("tuned")}


def test_the_validation_split_chooses_and_the_test_set_is_shown(analyse):
    figures = [{"name": "all", "lines": "global_lr"}, {"name": "one", "filter": {"seed": 0}}]
    report = analyse(RUNS, accuracy, tuned=["global_lr"], figures=figures)
    assert chosen(report) == BEST
    assert report.layout("accuracy") == report.layout("one") == {"": [("blue",), ("sum-same",)]}
    assert [row["final_accuracy"] for row in report.rows("results")] == pytest.approx(
        [0.805, 0.705]
    )
    assert [row["final_accuracy"] for row in report.rows("differences")] == pytest.approx([-0.1])
    assert "best global learning rate, chosen on the validation" in footnote(
        report.charts["accuracy"]
    )
    assert len(report.charts["all"].settings) == 6 and "best" not in footnote(report.charts["all"])
    assert len(report.plotted("final-validation-accuracy-vs-global-lr")) == 6
    assert len(report.contents.summary) == 12
    assert report.contents.notes() == [
        "The best global_lr is at the edge of the grid, so try beyond it: 2 for scheme=sum-same."
    ]


def test_without_a_validation_split_it_says_so_everywhere(analyse):
    report = analyse(
        [run | {"validation_fraction": 0.0} for run in RUNS], accuracy, tuned=["global_lr"]
    )
    assert set(chosen(report).values()) == {0.5}
    assert "no validation split" in report.contents.notes()[0]
    assert "chosen on the test set" in footnote(report.charts["accuracy"])


@pytest.mark.parametrize("status", ["diverged", "failed", "interrupted"])
def test_a_rate_does_not_win_by_its_one_good_seed(analyse, status):
    unlucky = {"scheme": "blue", "global_lr": 1.0, "seed": 1}
    runs = [r | {"status": status, "at": 5} if unlucky.items() <= r.items() else r for r in RUNS]
    report = analyse(runs, accuracy, tuned=["global_lr"])
    assert chosen(report)["blue"] == 0.5
    assert ("has skipped" in report.contents.notes()[0]) == (status != "diverged")


def test_values_that_go_with_another_parameter_are_no_choice(analyse):
    report = analyse([{"global_lr": x, "local_lr": x / 10} for x in RATES], tuned=["global_lr"])
    assert len(report.rows("results")) == 3
    assert "nothing to choose from" in report.contents.notes()[0]


def test_the_default_number_of_symbols_is_tuned_with_the_sparsity(analyse):
    runs = [{"sparsity": s, "measurements": 10 * s} for s in (8, 16, 32)]
    runs.append({"scheme": "blue-adaptive", "sparsity": None})
    report = analyse(runs, lambda p, t: 0.9 if p["sparsity"] == 16 else 0.5, tuned=["sparsity"])
    assert [row["measurements"] for row in report.rows("tuned")] == [160, 320]


def test_a_value_that_only_follows_the_tuned_one_gets_no_note_of_its_own(analyse):
    runs = [{"sparsity": s, "measurements": 10 * s} for s in (8, 16, 32)]
    notes = analyse(runs, lambda p, t: p["sparsity"] / 40, tuned=["sparsity"]).contents.notes()
    assert [note.split()[2] for note in notes if "at the edge" in note] == ["sparsity"]


def test_each_setting_has_its_own_choice_and_a_part_is_tuned_with_its_options(analyse):
    parts = [
        {"server_optimiser": "momentum", "server_optimiser_options.beta": b} for b in (0.0, 0.9)
    ]
    runs = [
        r | part
        for r in grid(snr_db=[10.0, 20.0], validation_fraction=[0.1])
        for part in [{}, *parts]
    ]

    def by_snr(p, t):
        beta = p.get("server_optimiser_options.beta")
        return 0.5, 0.6 + 0.1 * (beta == {10: None, 20: 0.0}[p["snr_db"]])

    report = analyse(runs, by_snr, tuned=["server_optimiser"])
    rows = [(r["snr_db"], r["server_optimiser"], r["candidates"]) for r in report.rows("tuned")]
    assert rows == [(10, "sgd", 3), (20, "momentum", 3)]
    assert list(report.layout("accuracy").values()) == [[("blue", 10), ("blue", 20)]]
    assert report.contents.notes() == []


def test_a_value_that_takes_another_parameters_effect_away_is_a_candidate_too(analyse):
    drawn = grid(selection=["random", "round-robin"], participation=[0.5, 0.75])
    everyone = {"selection": None, "participation": 1.0}

    def best_at(p, t):
        return {0.5: 0.4, 0.75: 0.9 if p["selection"] == "random" else 0.5, 1: 0.6}[
            p["participation"]
        ]

    report = analyse([*drawn, everyone], best_at, tuned=["participation"])
    rows = [(r["selection"], r["participation"], r["candidates"]) for r in report.rows("tuned")]
    assert rows == [("random", 0.75, 3), ("round-robin", 1, 3)]


def test_a_diverged_run_does_not_win_on_a_loss(analyse):
    runs = grid(task=["regression"], global_lr=[0.5, 1.0, 2.0], seed=[0, 1])
    runs[-1] |= {"status": "diverged", "at": 5}
    report = analyse(runs, lambda p, t: 0.3 * p["global_lr"], tuned=["global_lr"])
    assert [(row["global_lr"], row["chosen_by"]) for row in report.rows("tuned")] == [
        (1.0, "final_loss")
    ]
