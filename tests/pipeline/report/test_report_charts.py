import math
import random

import pytest

from pipeline.report.figures.captions import footnote, legend_label
from pipeline.report.figures.charts import MAX_LINES, MAX_PANELS
from pipeline.report.figures.heat_map import plot_heat_map
from pipeline.report.figures.line_plot import plot_lines
from pipeline.report.figures.style import BUILT_IN, scheme_styles
from sim.parts.registry import SCHEMES
from tests.pipeline.report.folders import PAPER_CASES, grid, paper_runs

THREE = [("genie",), ("blue",), ("sum-same",)]


def test_the_papers_sweep_has_a_panel_per_case_with_the_genie_in_each(analyse):
    report = analyse(paper_runs([0]), case_keys=PAPER_CASES)
    assert list(report.layout("accuracy").items()) == [
        ("SNR 30 dB, pilot length 20", THREE),
        ("SNR 20 dB, pilot length 200", THREE),
    ]
    assert list(report.charts) == [
        "accuracy",
        "loss",
        "accuracy-vs-channel-uses",
        "loss-vs-channel-uses",
        "accuracy-vs-energy",
        "accuracy-by-class",
        "final-accuracy-vs-snr-db",
        "sinr",
    ]


def test_a_scheme_without_a_channel_is_a_level(analyse):
    report = analyse(paper_runs([0]), case_keys=PAPER_CASES)
    blue = report.plotted("accuracy-vs-channel-uses", scheme="blue", pilot_length="200")
    assert [float(row["channel_uses"]) for row in blue] == [0, 5200, 10400]
    (genie,) = report.plotted("accuracy-vs-channel-uses", scheme="genie", panel="1")
    assert float(genie["accuracy"]) == pytest.approx(0.3)
    by_snr = report.plotted("final-accuracy-vs-snr-db", scheme="genie")
    assert [row["snr_db"] for row in by_snr] == ["20", "30"]


def test_energy_is_averaged_over_seeds_round_by_round_and_to_a_target(analyse):
    """Seed 0 spends 510 a round and has 30% at round 20. Seed 1 spends 850."""
    report = analyse(grid(scheme=["genie", "blue"], seed=[0, 1]))
    blue = report.plotted("accuracy-vs-energy", scheme="blue")
    assert [float(row["energy"]) for row in blue] == [0, 6800, 13600]
    assert len(report.plotted("accuracy-vs-energy", scheme="genie")) == 1
    reached = report.rows("targets", target=0.3)
    assert [row["energy_to_target"] for row in reached] == [0, 13600]


def test_sinr_inverts_the_mean_nmse_and_skips_silent_rounds(analyse):
    rows = analyse(grid(scheme=["blue", "sum-same"], seed=[0, 1])).plotted("sinr")
    assert {row["scheme"] for row in rows} == {"blue"}
    # Client 0 has 0.1 and 0.3 in turn; client 1 has 0.01 or is silent.
    assert [float(row["sinr_db"]) for row in rows] == pytest.approx([10 * math.log10(5), 20])
    assert [float(row["closed_form"]) for row in rows] == pytest.approx([10 * math.log10(4), 20])


def test_class_accuracy_is_that_of_the_last_round(analyse):
    rows = analyse([{}]).plotted("accuracy-by-class")
    assert [(r["class"], r["accuracy"], r["low"]) for r in rows] == [
        ("0", "0.15", ""),
        ("1", "0.3", ""),
        ("2", "", ""),
    ]


def test_without_a_finished_seed_the_furthest_run_is_shown_and_marked(analyse):
    stopped = [{"seed": s, "status": "interrupted", "at": at} for s, at in ((0, 3), (5, 12))]
    report = analyse([{"scheme": "genie"}, *stopped, {"seed": 1, "status": "failed", "at": 0}])
    rows = report.plotted("accuracy", scheme="blue")
    assert [(r["accuracy"], r["seeds"]) for r in rows] == [("0.15", "0"), ("0.25", "0")]
    chart = report.charts["accuracy"]
    assert "no seed has finished" in footnote(chart)
    assert legend_label(chart, chart.lines[1:], even=False) == "BLUE (n = 0, 1 failed)"


def test_a_legend_does_not_give_one_schemes_name_to_the_lines_of_others(analyse):
    figure = {"name": "f", "panels": "scheme"}
    chart = analyse(grid(scheme=["blue", "sum-same"]), figures=[figure]).charts["f"]
    assert legend_label(chart, chart.lines, even=True) == "each panel's scheme"


def test_a_derived_parameter_is_not_an_axis_of_its_own(analyse):
    runs = [r | {"measurements": 10 * r["sparsity"]} for r in grid(scheme=SCHEMES, sparsity=[4, 8])]
    report = analyse(runs)
    assert list(report.layout("accuracy")) == [
        "sparsity 4, measurements 40",
        "sparsity 8, measurements 80",
    ]
    assert [name for name in report.charts if "final" in name] == ["final-accuracy-vs-sparsity"]


def test_options_stay_with_their_scheme(analyse):
    mine = [{"scheme": "a.py:A", "scheme_options.gain": gain} for gain in (None, 1, 2)]
    other = [{"scheme": "b.py:B", "scheme_options.bits": bits} for bits in (4, 8)]
    lines = [("a.py:A", "default"), ("a.py:A", 1), ("a.py:A", 2), ("b.py:B", 4), ("b.py:B", 8)]
    assert analyse([{}, *mine, *other]).layout("accuracy") == {"": [("blue",), *lines]}


def test_a_run_joins_every_panel_that_it_is_compatible_with(analyse):
    runs = grid(scheme=["genie", "blue", "sum-same"], aggregation=["mean", "clip"])
    expected = {"aggregation: mean": THREE, "aggregation: clip": THREE}
    assert analyse(runs).layout("accuracy") == expected


def test_iid_is_a_level_against_dirichlet_alpha(analyse):
    skewed = grid(partition=["dirichlet"], dirichlet_alpha=[0.1, 1.0])
    report = analyse([{"partition": "iid"}, *skewed])
    (panel,) = report.charts["final-accuracy-vs-dirichlet-alpha"].panels
    assert [(line.values["partition"], line.flat) for line in panel.lines] == [
        ("iid", True),
        ("dirichlet", False),
    ]


def test_a_fading_list_is_not_mistaken_for_the_range(analyse):
    listed = {"fading_db": [-10.0, 0.0], "fading_min_db": None, "fading_max_db": None}
    figure = {"name": "listed", "filter": {"fading_db": [-10, 0]}}
    report = analyse([{}, listed], figures=[figure])
    assert report.layout("accuracy") == {"": [("blue", "range"), ("blue", (-10.0, 0.0))]}
    assert report.layout("listed") == {"": [("blue",)]}


def test_a_filter_on_an_option_leaves_out_the_runs_that_left_it_unset(analyse):
    runs = [{"scheme": "genie"}, {"scheme": "a.py:A"}, {"scheme": "a.py:A", "scheme_options.n": 2}]
    report = analyse(runs, figures=[{"name": "two", "filter": {"scheme_options.n": 2}}])
    assert report.layout("two") == {"": [("genie",), ("a.py:A",)]}


def test_two_runs_that_read_the_same_are_not_averaged(analyse):
    runs = [{"scheme": "mine.py:Mine", "run_id": run_id} for run_id in ("first", "second")]
    rows = analyse(runs).rows("results")
    assert [(row["variant"], row["seeds"]) for row in rows] == [(1, 1), (2, 1)]


def test_cases_with_many_parameters_are_named_by_what_they_change(analyse):
    cases = [{"combiner": "lmmse"}, {}, {"recovery": "omp"}, {"antennas": 50}, {"local_steps": 1}]
    report = analyse(cases, case_keys=[key for case in cases for key in case])
    titles = ["combiner: lmmse", "defaults", "recovery: omp", "antennas 50", "local steps 1"]
    assert list(report.layout("accuracy")) == titles


def test_such_cases_do_not_name_what_they_leave_unset(analyse):
    cases = [
        {},
        {"channel": "rician"},
        {"channel": "rician", "channel_options.angles_deg": "near"},
        {"snr_db": None, "transmit_power_dbm": 20.0},
        {"local_steps": None, "local_epochs": 2},
    ]
    report = analyse(cases, case_keys=[key for case in cases for key in case])
    assert list(report.layout("accuracy")) == [
        "defaults",
        "channel: rician",
        "channel: rician, channel angles: near",
        "transmit power 20 dBm",
        "local epochs 2",
    ]
    assert report.rows("differences")[0]["a"].startswith("transmit_power_dbm=by SNR")


@pytest.mark.parametrize("seed", range(6))
def test_only_seeds_are_ever_averaged_and_no_run_is_missing(analyse, seed):
    """Every setting has its own accuracy, so a mean of two would be none of them."""
    generator = random.Random(seed)
    axes = {"snr_db": [0.0, 10.0], "pilot_length": [20, 40], "aggregation": ["mean", "clip"]}
    points = grid(scheme=["genie", "blue", "sum-same"], eval_every=[5, 7], rounds=[14], **axes)
    settings = [p | {"rounds": generator.choice([14, 15])} for p in generator.sample(points, 9)]
    levels = {}

    def accuracy(p, t):
        return levels.setdefault(repr(p | {"seed": 0}), generator.random())

    runs = [setting | {"seed": s} for setting in settings for s in (0, 1)]
    report = analyse(runs, accuracy, case_keys=generator.sample(["scheme", *axes], 2))
    assert {"accuracy", "accuracy-vs-channel-uses", "accuracy-vs-energy"} <= report.charts.keys()
    for family, column in {c.request.name: c.request.y for c in report.charts.values()}.items():
        if "accuracy" in column and family != "accuracy-by-class":
            pages = [name for name, c in report.charts.items() if c.request.name == family]
            shown = {row[column] for page in pages for row in report.plotted(page)}
            assert shown == {f"{level:.12g}" for level in levels.values()}, family


def test_large_sweeps_are_split_bounded_and_say_so(analyse):
    runs = grid(rounds=[1], snr_db=map(float, range(13)), pilot_length=range(20, 31))
    report = analyse(runs, figures=[{"name": "all", "lines": "snr_db"}])
    assert "Panels 1 to 12 of 143." in footnote(report.charts["accuracy"])
    assert "accuracy-page2" not in report.charts
    assert "Only the first panels of accuracy, loss" in report.notes[0]
    assert list(report.layout("final-accuracy-vs-snr-db")) == [
        f"pilot length {length}" for length in range(20, 31)
    ]
    assert "pilot length 20 (part 1 of 2)" in report.layout("all")
    assert len(report.plotted("snr-pilots")) == len(report.rows("results")) == 143
    for chart in report.charts.values():
        assert len(chart.panels) <= MAX_PANELS
        assert chart.heat_map or len({line.identity for line in chart.lines}) <= MAX_LINES


def test_requested_figures(analyse):
    figures = [
        {"name": "snr", "lines": "SNR-dB", "filter": {"scheme": "BLUE"}},
        {"name": "seeds", "lines": "seed", "filter": {"scheme": ["genie", "blue"], "snr_db": 10}},
        {"name": "loss", "x": "snr_db", "y": "loss"},
        {"name": "speed", "x": "scheme", "y": "rounds_to_target", "target": 0.3},
        {"name": "nothing", "filter": {"scheme": "sum-diff"}},
        {"name": "unused", "x": "dirichlet_alpha"},
    ]
    runs = grid(scheme=["genie", "blue", "sum-same"], snr_db=[10.0, 20.0], seed=[0, 15])
    report = analyse(runs, figures=figures)
    assert report.layout("snr") == {"": [("blue", 10), ("blue", 20)]}
    assert report.layout("seeds") == {"Genie": [(0,), (15,)], "BLUE": [(0,), (15,)]}
    assert float(report.plotted("loss")[0]["final_loss"]) == pytest.approx(2 * (1 - 0.375))
    assert report.layout("speed") == {"SNR 10 dB": THREE, "SNR 20 dB": THREE}
    assert {row["rounds_to_target"] for row in report.plotted("speed")} == {"15"}
    assert report.notes == [
        "nothing is not drawn: its filter matches no run.",
        "unused is not drawn: dirichlet_alpha has no effect on any run that it would show.",
    ]


def test_schemes_differ_in_colour_dashes_and_marker():
    assert BUILT_IN.keys() == SCHEMES.keys()
    styles = scheme_styles(f"mine.py:Scheme{number}" for number in range(5)).values()
    assert [len(set(trait)) for trait in zip(*styles, strict=True)] == [17, 17, 17]


def test_heat_map_puts_each_setting_in_its_own_cell(analyse):
    cells = [(20.0, 200), (20.0, 40), (10.0, 20), (10.0, 40)]
    runs = [{"snr_db": snr, "pilot_length": pilots} for snr, pilots in cells]
    report = analyse([*runs, {"scheme": "genie"}], lambda p, t: (p["pilot_length"] or 900) / 1000)
    figure = plot_heat_map(report.charts["snr-pilots"])
    blue, genie = (axes.collections[0].get_array().filled(0) for axes in figure.axes[:2])
    assert blue.round(6).tolist() == [[2, 4, 0], [0, 4, 20]]
    assert genie.round(6).tolist() == [[90] * 3] * 2


def test_a_band_needs_two_seeds_and_a_scheme_looks_the_same_everywhere(analyse):
    report = analyse(grid(scheme=["blue"], seed=[0, 1]) + grid(scheme=["sum-same"], seed=[0]))
    looks = []
    for name in ("accuracy", "accuracy-by-class"):
        (axes,) = plot_lines(report.charts[name], BUILT_IN).axes
        assert len(axes.collections) == 1
        looks.append([(line.get_color(), line.get_marker()) for line in axes.lines])
        assert axes.lines[0].get_ydata()[1] == pytest.approx(20.5 if name == "accuracy" else 30.5)
    assert looks[0] == looks[1] == [("#0072b2", "o"), ("#d55e00", "s")]
