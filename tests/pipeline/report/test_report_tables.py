import math

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

from pipeline.report.analysis import collect
from pipeline.report.figures.captions import footnote
from tests.pipeline.report.folders import (
    PAPER_CASES,
    Analysis,
    grid,
    make_sweep,
    paper_runs,
    parameters_of,
    write_run,
)

T_TWO_DEGREES = 4.302653  # from a table of Student's t at 97.5%


def test_summary_and_metrics_hold_every_state(tmp_path):
    folder = make_sweep(
        tmp_path,
        [
            {"seed": 0},
            {"seed": 0, "scheme": "genie"},
            {"seed": 1, "status": "running", "at": 13},
            {"seed": 2, "status": "diverged", "at": 12},
            {"seed": 3, "status": "failed", "at": 0, "error": "Traceback\nValueError: no\n"},
            {"seed": 4, "status": "pending"},
        ],
    )
    Analysis(folder)
    table = pq.read_table(folder.summary_file)
    summary = table.to_pydict()
    states = ["finished", "finished", "interrupted", "diverged", "failed", "pending"]
    assert summary["status"] == states
    assert summary["final_accuracy"] == pytest.approx([0.3, 0.3, None, None, None, None])
    assert summary["last_accuracy"] == pytest.approx([0.3, 0.3, 0.21, 0.22, 0.13, None])
    assert summary["evaluated_round"] == [20, 20, 10, 10, 0, None]
    assert summary["rounds_done"] == [20, 20, 13, 12, 0, 0]
    assert summary["channel_uses"] == [340 * 20, 0, 340 * 13, 340 * 12, 0, None]
    assert summary["aggregation_nmse"][:2] == [0.25, None]
    assert summary["snr_db"][:2] == [30, None]
    assert summary["error"][3:5] == [None, "ValueError: no"]
    assert table.schema.field("pilot_length").type == pa.int64()

    metrics = pq.read_table(folder.metrics_file)
    assert len(metrics) == 21 + 21 + 14 + 13 + 1
    for run in folder.runs():
        mine = metrics.filter([run_id == run.run_id for run_id in metrics["run_id"].to_pylist()])
        assert mine.drop_columns("run_id").to_pylist() == run.metrics().to_pylist()


def test_metrics_are_written_in_bounded_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(collect, "_BATCH_RUNS", 2)
    folder = make_sweep(tmp_path, grid(seed=range(5)))
    Analysis(folder)
    stored = pq.ParquetFile(folder.metrics_file).metadata
    assert (stored.num_row_groups, stored.num_rows) == (3, 5 * 21)


def test_thinned_curves_say_so_and_change_no_table(analyse, monkeypatch):
    monkeypatch.setattr(collect, "_CURVE_POINTS", 20)
    report = analyse([{"rounds": 62, "eval_every": 1}], lambda p, t: 0.9 if t == 3 else 0.1)
    assert [int(float(row["round"])) for row in report.plotted("accuracy")] == [
        *range(0, 61, 4),
        62,
    ]
    assert "One evaluation in 4 is drawn." in footnote(report.charts["accuracy"])
    assert report.rows("targets", target=0.9)[0]["rounds_to_target"] == 3


def test_damaged_metrics_do_not_pass_for_a_result(tmp_path):
    folder = make_sweep(tmp_path, grid(seed=[0, 1]))
    file = folder.run("run00001").metrics_file
    file.write_bytes(bytes(file.stat().st_size))
    (row,) = Analysis(folder).rows("results")
    assert (row["seeds"], row["unfinished"], row["final_accuracy"]) == (1, 1, pytest.approx(0.3))


def test_only_finished_runs_enter_a_mean(analyse):
    others = [
        {"status": "diverged", "at": 15},
        {"status": "failed", "at": 1},
        {"status": "pending"},
    ]
    runs = grid(seed=[0, 1, 2]) + [fate | {"seed": 20 + i} for i, fate in enumerate(others)]
    report = analyse(runs)
    (row,) = report.rows("results")
    assert [row[key] for key in ("seeds", "unfinished", "failed", "diverged")] == [3, 1, 1, 1]
    half_width = T_TWO_DEGREES * 0.01 / math.sqrt(3)
    assert row["final_accuracy"] == pytest.approx(0.31)
    assert row["final_accuracy_low"] == pytest.approx(0.31 - half_width)
    curve = report.plotted("accuracy")
    assert [float(point["accuracy"]) for point in curve] == pytest.approx([0.11, 0.21, 0.31])
    assert float(curve[1]["high"]) == pytest.approx(0.21 + half_width)
    assert "leave out 1 unfinished, 1 failed, 1 diverged" in footnote(report.charts["accuracy"])


def test_lowered_rounds_compare_every_run_at_one_round(tmp_path):
    folder = make_sweep(tmp_path, grid(rounds=[15], seed=[0, 1]))
    write_run(folder, "run00000", parameters_of({"rounds": 40, "seed": 0}))
    report = Analysis(folder)
    summary = pq.read_table(folder.summary_file).to_pydict()
    assert summary["evaluated_round"] == [10, 15]
    assert summary["final_accuracy"] == pytest.approx([0.2, 0.26])
    (row,) = report.rows("results")
    assert (row["round"], row["final_accuracy"]) == (10, pytest.approx((0.2 + 0.21) / 2))
    assert "from round 10" in footnote(report.charts["accuracy-by-class"])


def test_the_untrained_model_is_never_final(tmp_path):
    folder = make_sweep(tmp_path, grid(rounds=[5], seed=[0, 1]))
    write_run(folder, "run00000", parameters_of({"rounds": 10, "seed": 0}))
    (row,) = Analysis(folder).rows("results")
    assert (row["round"], row["seeds"], row["final_accuracy"]) == (5, 1, pytest.approx(0.16))
    summary = pq.read_table(folder.summary_file).to_pydict()
    assert summary["status"] == ["finished"] * 2
    assert summary["final_accuracy"] == [None, pytest.approx(0.16)]


def test_differences_are_paired_by_seed(analyse):
    finals = {"genie": [0.5, 0.9, 0.7, 0.1], "blue": [0.48, 0.87, 0.69, 0.99]}
    runs = grid(scheme=["genie"], seed=[0, 1, 2, 3]) + grid(scheme=["blue"], seed=[2, 0, 1])
    runs.append({"scheme": "blue", "seed": 3, "status": "diverged", "at": 15})
    report = analyse(runs, lambda p, t: finals[p["scheme"]][p["seed"]])
    (row,) = report.rows("differences")
    expected = stats.ttest_rel(finals["blue"][:3], finals["genie"][:3]).confidence_interval()
    assert [row[key] for key in ("a", "b", "seeds", "diverged")] == ["blue", "genie", 3, 1]
    assert row["final_accuracy"] == pytest.approx(-0.02)
    assert (row["final_accuracy_low"], row["final_accuracy_high"]) == pytest.approx(expected)


def test_the_genie_is_paired_in_every_case_and_cases_with_each_other(analyse):
    report = analyse(paper_runs([0]), case_keys=PAPER_CASES)
    pairs = {(r["a"], r["b"], r["snr_db"]) for r in report.rows("differences", axis="scheme")}
    schemes = [("blue", "genie"), ("sum-same", "genie"), ("sum-same", "blue")]
    assert pairs == {(*pair, snr) for pair in schemes for snr in (20, 30)}
    cases = report.rows(
        "differences", a="snr_db=20 pilot_length=200", b="snr_db=30 pilot_length=20"
    )
    assert [row["scheme"] for row in cases] == ["blue", "sum-same"]


def test_a_long_axis_is_compared_with_its_first_value_only(analyse):
    runs = [{"scheme": "mine.py:Mine", "scheme_options.gain": gain} for gain in range(12)]
    report = analyse([{"scheme": "genie"}, *runs])
    assert [row["b"] for row in report.rows("differences")] == ["genie"] * 12


def test_targets_need_every_seed(analyse):
    # Seed 0 passes 50% at round 20, 70% at 30 and falls back; seed 1 passes 50% at 30.
    curves = [[0.1, 0.3, 0.5, 0.75, 0.4], [0.1, 0.2, 0.45, 0.6, 0.65]]
    report = analyse(grid(rounds=[40], seed=[0, 1]), lambda p, t: curves[p["seed"]][t // 10])
    rows = {row["target"]: row for row in report.rows("targets")}
    assert (rows[0.5]["rounds_to_target"], rows[0.5]["channel_uses_to_target"]) == (25, 25 * 340)
    assert (rows[0.7]["reached"], rows[0.7]["rounds_to_target"]) == (1, None)
    shown = {row[1]: row[3] for row in report.contents.views["targets"].rows()}
    assert (shown["70%"], shown["80%"]) == ("not reached by 1 of 2", "not reached")
