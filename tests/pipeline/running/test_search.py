"""Whole searches, against halving by hand on the whole grid."""

import json
import math
import signal

import numpy as np
import pytest
import tomli_w

import airsweep
from pipeline.commands.status_listing import sweep_status
from pipeline.report.analysis.joining import join
from pipeline.report.contents import Contents
from pipeline.store.sweep import SweepFolder
from pipeline.tracking.mirror import Mirror
from tests import helpers
from tests.helpers import TINY, Command, results_of
from tests.pipeline.tracking.folders import Mlflow

BASE = {"task": "regression", "dataset": "least-squares", "model": "linear", "scheme": "genie"}
BASE |= {"clients": 2, "partition": "iid", "local_steps": 1, "batch_size": 50, "local_lr": 0.1}
BASE |= {"validation_fraction": 0.2, "rounds": 54, "eval_every": 2}
TUNE = {"over": ["global_lr"], "seeds": "100..101", "halving": [2, 6, 18]}
SEARCH = {"base": BASE, "grid": {"global_lr": "log 0.1..100:9", "seed": "0..1"}, "tune": TUNE}
LATE_TROUBLE = """
def late(clients_update, round_number, config):
    return clients_update * (float("nan") if config.global_lr == 4 and round_number > 30 else 1)
"""


def run(sweep, out, **options):
    return airsweep.run(sweep, out, workers=0, mlflow=False, **options)


def by_hand(base, rates, rungs, metric, sign):
    """Each rate's last round, and the winner."""
    curves, last = {}, {}
    for rate in rates:
        runs = (
            airsweep.simulate(airsweep.Config(**base, global_lr=rate, seed=x)) for x in (100, 101)
        )
        curves[rate] = [{record.round: getattr(record, metric) for record in each} for each in runs]
    for rung in (*rungs, base["rounds"]):
        last |= dict.fromkeys(rates, rung)
        merit = {x: np.mean([curve.get(rung) or np.nan for curve in curves[x]]) for x in rates}
        rates = sorted(rates, key=lambda x: np.nan_to_num(-sign * merit[x], nan=np.inf))
        rates = rates[: math.ceil(len(rates) / 3)]
    return last, rates[0]


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    return run(SEARCH, tmp_path_factory.mktemp("search"))


def test_a_loss_is_searched_as_by_hand_and_only_the_winner_reports(searched):
    summary = searched.summary
    choosing, reporting = (summary[summary.role == role] for role in ("chooses", "reports"))
    last, winner = by_hand(BASE, sorted({*summary.global_lr}), [2, 6, 18], "validation_loss", -1)
    assert dict(zip(choosing.global_lr, choosing.rounds_done, strict=True)) == last
    assert choosing.status.value_counts().to_dict() == {"pruned": 16, "finished": 2}
    assert reporting[["global_lr", "seed"]].to_numpy().tolist() == [[winner, 0], [winner, 1]]
    folder = SweepFolder(searched.folders[0])
    assert len(folder.stored_run_ids()) == 20
    assert all(run.folder.state().round == run.state.round for run in folder.runs())

    for name in ("results", "tuned"):
        (row,) = searched.tables[name].itertuples()
        assert (row.global_lr, row.seeds, row.unfinished) == (winner, 2, 0)
        assert row.final_loss == pytest.approx(reporting.final_loss.mean())
    assert searched.tables["rungs"].rung.value_counts().to_dict() == {2: 9, 6: 3, 18: 1, 54: 1}
    assert [len(x.get_xdata()) for x in searched.figure("rungs").axes[0].lines] == [9, 3, 1, 1]
    assert "Means of 2 seeds" in searched.figure(x="global_lr", y="final_loss").caption
    assert not [note for note in searched.notes if "still changing" not in note]


def test_a_run_that_stopped_at_rungs_has_the_bits_of_one_that_did_not(searched, tmp_path):
    (winner,) = searched.tables["tuned"].global_lr
    plain = run({"base": BASE | {"global_lr": winner, "seed": 100}}, tmp_path)
    assert results_of(plain.folders[0]).items() <= results_of(searched.folders[0]).items()


def test_status_and_mlflow_show_pruned_runs(searched):
    folder = SweepFolder(searched.folders[0])
    status = sweep_status(folder)
    assert status["counts"]["pruned"] == 16
    assert status["rounds"] == status["rounds_done"] == searched.summary.rounds_done.sum()
    Mirror(folder.path.parent, None, pytest.fail).catch_up(folder)
    tags = [each.data.tags for each in Mlflow(folder.path.parent, "sweep").runs()]
    found = {x["airsweep.run_id"]: [x["airsweep.status"], x["airsweep.role"]] for x in tags}
    assert found == {row.run_id: [row.status, row.role] for row in searched.summary.itertuples()}


def test_seeds_that_chose_are_in_no_mean_of_a_joined_report(searched, tmp_path):
    (winner,) = searched.tables["tuned"].global_lr
    grid = {"global_lr": [winner, winner * 1.01, winner * 0.99], "seed": [2, 100]}
    other = run({"base": BASE, "grid": grid}, tmp_path)
    for folders in ([*searched.folders, *other.folders], [*other.folders, *searched.folders]):
        joined = airsweep.load(*folders)
        (row,) = joined.tables["results"].itertuples()
        wanted = joined.summary.query("global_lr == @winner and seed < 100").final_loss
        assert (row.seeds, row.final_loss) == (3, pytest.approx(wanted.mean()))
        assert any(
            "3 of the runs of" in note and "left out of the means" in note for note in joined.notes
        )
        assert not any("fault in airsweep" in note for note in joined.notes)


def test_stored_runs_are_used_and_other_rungs_take_pruned_runs_further(searched, capsys):
    root = searched.folders[0].parent
    again = run(SEARCH | {"name": "again"}, root)
    assert "again: 0 to run, 20 done already" in capsys.readouterr().err
    assert results_of(again.folders[0]) == results_of(searched.folders[0])
    later = run(SEARCH | {"name": "again", "tune": TUNE | {"halving": [6]}}, root)
    starts = [
        [x["from_round"] for x in run.folder.provenance()]
        for run in SweepFolder(later.folders[0]).runs()
    ]
    assert starts.count([0, 2]) >= 10
    back = run(SEARCH | {"name": "again"}, root)
    assert back.tables["rungs"].equals(searched.tables["rungs"])
    assert back.metrics.equals(searched.metrics)


def test_an_accuracy_is_searched_and_without_seeds_of_its_own_that_is_said(tmp_path):
    base = TINY | {"scheme": "genie", "validation_fraction": 0.1, "local_lr": 0.1}
    grid = {"global_lr": [0.01, 1, 2, 300], "seed": [100, 101]}
    results = run(
        {"base": base, "grid": grid, "tune": {"over": "global_lr", "halving": 3}}, tmp_path
    )
    last, winner = by_hand(base, grid["global_lr"], [3], "validation_accuracy", 1)
    assert dict(zip(results.summary.global_lr, results.summary.rounds_done, strict=True)) == last
    assert results.tables["results"].global_lr.tolist() == [winner]
    assert any("chooses on the seeds that it reports" in note for note in results.notes)


def test_the_link_alone_is_searched_over_two_axes_with_every_figure(tmp_path):
    base = {"updates": "gaussian", "update_size": 200, "sparsity": 3, "rounds": 4, "eval_every": 2}
    grid = {"scheme": ["blue", "sum-same"], "snr_db": [-10, 30], "antennas": [21, 40]}
    tune = {"over": ["snr_db", "antennas"], "seeds": 5, "halving": [2]}
    results = run({"base": base | {"matrices": "fourier"}, "grid": grid, "tune": tune}, tmp_path)
    assert results.tables["tuned"].snr_db.tolist()[0] == 30
    charts, _ = Contents(join([SweepFolder(results.folders[0])])).charts()
    (rungs,) = (chart for chart in charts if chart.name == "rungs")
    assert (rungs.xs, len(rungs.panels)) == ([1, 2, 3, 4], 2)


def test_a_winner_that_diverges_late_is_replaced_and_the_report_says_so(own_folder):
    (own_folder / "late.py").write_text(LATE_TROUBLE)
    base = BASE | {"server_optimiser": "late.py:late"}
    results = run(SEARCH | {"base": base, "grid": {"global_lr": [0.5, 2, 4]}}, own_folder)
    assert results.tables["results"][["global_lr", "seeds"]].to_numpy().tolist() == [[2, 1]]
    assert any("global_lr=4 led the search, but diverged" in x for x in results.notes)
    assert results.summary.status.value_counts().to_dict() == {
        "finished": 3,
        "diverged": 2,
        "pruned": 2,
    }


@pytest.mark.faults
def test_27_rates_are_chosen_among_alike_by_any_workers_and_through_two_kills(tmp_path):
    sweep = SEARCH | {"grid": {"global_lr": "log 0.1..100:27", "seed": "0..1"}}
    sweep["base"] = BASE | {"rounds": 270, "eval_every": 10}
    sweep["tune"] = TUNE | {"halving": [10, 30, 90]}
    (file := tmp_path / "rates.toml").write_text(tomli_w.dumps(sweep))

    def start(out, workers):
        flags = "--out", tmp_path / out, "--workers", workers, "--checkpoint-seconds", 0.2
        return Command("run", file, "--no-mlflow", *flags)

    folder = SweepFolder(tmp_path / "killed/rates")
    for beyond in (0, 30):
        command = start("killed", 2)
        command.until(
            lambda: any(folder.run(x).state().round > beyond for x in folder.stored_run_ids())  # noqa: B023
        )
        command.signal_group(signal.SIGKILL)
        command.wait(None)
        status = json.loads(helpers.airsweep("status", folder.path, "--json").stdout)
        assert "has not ended" in status["search_notes"][-1]
        assert airsweep.load(folder.path).tables["results"].seeds.tolist() == [0]
    for out, workers in (("killed", 2), ("none", 0), ("one", 1), ("two", 2)):
        start(out, workers).wait()
        assert results_of(tmp_path / out / "rates") == results_of(folder.path)
    made = sum(folder.run(run_id).state().round for run_id in folder.stored_run_ids())
    assert made == 2 * 810 + 2 * 270 < 27 * 2 * 270 / 5
