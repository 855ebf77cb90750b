"""Joules and seconds, for runs that have stored neither."""

import pytest

from pipeline.report.figures.captions import footnote
from pipeline.report.figures.export import draw
from tests.pipeline.report.folders import Analysis, grid, make_sweep

# A round of these runs is 340 symbols and an energy of 510. Accuracy reaches 30% in round 20.
POWERS = [*grid(scheme=["blue"], transmit_power_dbm=[0.0, 20.0]), {"scheme": "genie"}]


def test_a_hundred_times_the_power_costs_a_hundred_times_the_joules(tmp_path):
    figures = [{"name": "time", "x": "airtime_s"}, {"name": "plain", "x": "energy"}]
    report = Analysis(make_sweep(tmp_path, POWERS, figures=figures))
    joules = [20 * 510 * watts / 20e6 for watts in (0.001, 0.1)]
    targets = report.rows("targets", scheme="blue", target=0.3)
    assert [row["energy_j_to_target"] for row in targets] == pytest.approx(joules)
    assert [row["airtime_s_to_target"] for row in targets] == pytest.approx([20 * 340 / 20e6] * 2)
    assert [row["energy_j"] for row in report.rows("results", scheme="blue")] == pytest.approx(
        joules
    )

    view = report.contents.views["targets"]
    assert "Energy to target (J)" in view.header and "Energy to target" not in view.header
    genie = next(row for row in view.rows() if row[0] == "Genie")
    assert "not reached" not in genie

    ends = [report.plotted("accuracy-vs-energy", transmit_power_dbm=x)[-1] for x in ("0", "20")]
    assert [float(row["energy_j"]) for row in ends] == pytest.approx(joules)
    assert [float(row["energy"]) for row in ends] == pytest.approx([20 * 510] * 2)
    for name in ("accuracy-vs-energy", "time"):
        assert {line.scheme for line in report.charts[name].lines if line.flat} == {"genie"}
    assert float(report.plotted("time", scheme="blue")[-1]["airtime_s"]) == 20 * 340 / 20e6
    assert any("cannot be compared" in note for note in report.contents.notes())


def test_a_sweep_over_snr_has_no_joules_and_no_note_of_them(tmp_path):
    report = Analysis(make_sweep(tmp_path, grid(scheme=["blue"], snr_db=[10.0, 20.0])))
    assert report.charts["accuracy-vs-energy"].request.x == "energy"
    assert not [label for label in report.contents.views["targets"].header if "(J)" in label]
    assert report.contents.notes() == []


def test_a_mixed_sweep_keeps_all_its_runs_on_the_axis_and_says_that_they_differ(tmp_path):
    runs = [{"scheme": "blue", "transmit_power_dbm": 0.0}, {"scheme": "sum-same"}]
    report = Analysis(make_sweep(tmp_path, runs, figures=[{"name": "j", "x": "energy_j"}]))
    assert "cannot be compared" in footnote(report.charts["accuracy-vs-energy"])
    assert "have no joules or seconds" in footnote(report.charts["j"])


def test_an_axis_of_seconds_has_ticks_between_whole_numbers(tmp_path):
    report = Analysis(make_sweep(tmp_path, POWERS[:1], figures=[{"name": "t", "x": "airtime_s"}]))
    (axes,) = draw(report.charts["t"], ["blue"]).axes
    assert sum(0 < tick <= 20 * 340 / 20e6 for tick in axes.get_xticks()) >= 2


def test_a_figure_of_seconds_that_no_run_has_names_what_they_need(tmp_path):
    report = Analysis(make_sweep(tmp_path, [{}], figures=[{"name": "t", "x": "airtime_s"}]))
    assert report.notes == ["t is not drawn: only runs that set transmit_power_dbm have airtime_s."]
