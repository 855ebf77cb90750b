"""Labels, bands, smoothing and limits, against what the made-up curves give by hand."""

import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.text import Text

from pipeline.markup import checked_label, marked, rendered
from pipeline.report.build import write_report
from pipeline.report.figures import catalogue
from pipeline.report.figures.captions import footnote
from pipeline.report.figures.export import draw
from pipeline.sweeps.figure_table import read_figures
from tests.pipeline.report.folders import grid, make_sweep

SEEDS = grid(seed=[0, 1, 5], eval_every=[2])  # at round t: 10 + t + seed percent


def texts(chart):
    figure = draw(chart, chart.study.values["scheme"])
    figure.draw_without_rendering()
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("band", "ends", "words"),
    [
        (
            "interval",
            [0.32 - 0.04302653 * (7 / 3) ** 0.5, 0.32 + 0.04302653 * (7 / 3) ** 0.5],
            "95%",
        ),
        ("deviation", [0.32 - 0.01 * 7**0.5, 0.32 + 0.01 * 7**0.5], "standard deviation"),
        ("Range", [0.30, 0.35], "least and greatest"),
        ("none", [np.nan, np.nan], "Means of 3 seeds."),
    ],
)
def test_each_band_is_what_its_footer_says(analyse, band, ends, words):
    figures = [{"name": "curve", "band": band}, {"name": "end", "x": "scheme", "band": band}]
    for chart in map(analyse(SEEDS, figures=figures).charts.get, ("curve", "end")):
        assert chart.lines[0].points[-1].mean == pytest.approx([0.32, *ends], nan_ok=True)
        assert words in footnote(chart)


def test_smoothing_is_a_stated_moving_average_that_leaves_the_tables_alone(analyse):
    report = analyse(SEEDS, figures=[{"name": "s", "smooth": 3}])
    shown = [100 * point.mean.value for point in report.charts["s"].lines[0].points]
    assert shown == pytest.approx([12, 13, *range(14, 31, 2)])
    assert "moving average over its last 3 points" in footnote(report.charts["s"])
    assert report.rows("results")[0]["final_accuracy"] == pytest.approx(0.32)


def test_limits_and_scales_are_the_users(analyse):
    curve = {"name": "curve", "xlim": [4, 12], "ylim": [15, 25], "yscale": "log", "title": "T"}
    by_snr = {"name": "snr", "x": "snr_db", "xscale": "log"}
    cut = {"name": "cut", "x": "snr_db", "xlim": [5, 15]}
    rounds = {"name": "rounds", "xscale": "log", "xlabel": "Steps"}
    charts = analyse(grid(snr_db=[0.0, 10.0, 20.0]), figures=[curve, by_snr, cut, rounds]).charts
    axes = {
        name: draw(charts[name], ["blue"]).axes[0] for name in ("curve", "snr", "cut", "rounds")
    }
    assert (axes["curve"].get_xlim(), axes["curve"].get_ylim()) == ((4, 12), (15, 25))
    assert axes["curve"].get_yscale() == "log" and axes["curve"].lines[0].get_clip_on()
    assert (axes["snr"].get_xscale(), list(axes["snr"].get_xticks())) == ("log", [10, 20])
    assert axes["cut"].get_xlim() == (5, 15)
    assert (axes["rounds"].get_xlim(), axes["rounds"].get_xlabel()) == ((10, 20), "Steps")
    assert {"T", "20"} <= texts(charts["curve"])


def test_a_log_axis_has_ticks_for_the_limits_that_the_user_gives_it_later(analyse):
    chart = analyse(SEEDS, figures=[{"name": "f", "yscale": "log"}]).charts["f"]
    axes = draw(chart, ["blue"]).axes[0]

    def ticks(low, high):
        axes.set_ylim(low, high)
        labels = axes.get_yticklabels()
        return [each.get_text() for each in labels if low <= each.get_position()[1] <= high]

    assert ticks(0.5, 2000) == ["1", "10", "100", "1000"]
    assert ticks(25, 55) == ["30", "40", "50"]
    widest = ticks(1e-12, 1e3)
    assert len(widest) >= 4 and all(text.startswith("10") for text in widest)
    assert any("⁻" in text for text in widest)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"band": "std"}, "'interval', 'deviation', 'range' or 'none'"),
        ({"ylim": [0.5, 1]}, "drawn in percent"),
        ({"xlim": [5, 1]}, "with the lower first"),
        ({"xlim": [0, 9], "xscale": "log"}, "must start above 0"),
        ({"x": "snr_db", "smooth": 3}, "goes only with x = round"),
        ({"title": r"$\input{/etc/passwd}$"}, "Matplotlib cannot draw"),
        ({"title": "$\tau$"}, "single quotes"),
        ({"y": "metrics.a b"}, "metrics.NAME"),
    ],
)
def test_a_look_that_cannot_be_drawn_is_refused_before_the_sweep(table, words):
    assert words in read_figures([table])[1][0]


@pytest.mark.parametrize("label", ["costs $5 or $6", r"\$x\$", "a $ b $ c", "$", "100% $$"])
def test_a_dollar_that_starts_no_formula_is_a_dollar(label):
    assert rendered(marked(checked_label(label)), str.upper) == label.replace("\\", "").upper()


def test_labels_reach_values_axes_and_metrics_and_code_has_its_own_name(analyse):
    labels = {"BLUE": "Theirs", "dir/a.py:Mine": "Ours", "snr_db": r"$\rho$", "loss": "Risk"}
    labels |= {"combiner=mr": "matched", "Other": "By class", "lost": "x"}
    schemes = ["blue", "a.py:Mine", "a.py:Other", "mrc.py:MRC", "a.py:Twin", "b.py:Twin"]
    runs = grid(scheme=schemes, snr_db=[10.0, 20.0], combiner=["blue", "mr"])
    report = analyse(runs, labels=labels)
    wanted = {"Theirs", "Ours", "By class", "MRC", "a.py:Twin", "b.py:Twin", "Risk"}
    assert wanted | {r"$\rho$ 10 dB, matched", r"$\rho$ 20 dB, combiner: blue"} <= texts(
        report.charts["loss"]
    )
    assert r"$\rho$ (dB)" in texts(report.charts["final-accuracy-vs-snr-db"])
    assert report.contents.notes() == [
        "[labels] has lost, but no value, parameter or metric has that name."
    ]
    assert ["Ours", "Theirs"] in [row[:2] for row in report.contents.views["differences"].rows()]


@pytest.mark.parametrize("written", ["[0, -5]", "[0.0,-5.0]", "(0.0, -5.0)"])
def test_an_options_list_reads_as_a_list_and_takes_a_label(analyse, written):
    key = "channel_options.angles_deg"
    runs = grid(scheme=["blue"], channel=["rician"], **{key: ["(0.0, -5.0)", "(0.0, 7.5)", "(x"]})
    report = analyse(runs, labels={f"{key}={written}": "crowd"})
    shown = " ".join(texts(report.charts["loss"]))
    assert "crowd" in shown and "[0 7.5]" in shown and "(x" in shown and "5.0" not in shown
    assert report.contents.notes() == []


def test_formulas_are_set_and_other_dollars_stay_in_figures_tables_and_captions(
    tmp_path, monkeypatch
):
    if not (shutil.which("pdftotext") and shutil.which("pdflatex")):
        pytest.skip("needs Poppler and pdflatex")
    monkeypatch.setattr(catalogue, "_standard", lambda headline: ())
    runs = grid(scheme=["sum-same", "x.py:A"], dataset=["$a^$.npz", "b$.npz"], seed=[0, 1])
    figure = {"name": "f", "lines": ["scheme", "dataset"], "footer": False}
    labels = {"A": r"50% & $\alpha_{k}^{2}$ #1"}
    write_report(folder := make_sweep(tmp_path / "s", runs, figures=[figure], labels=labels))
    text = subprocess.check_output(["pdftotext", folder.figures / "f.pdf", "-"], text=True)
    assert text.count("dataset: $a^$.npz") == 2 and "50% &" in text
    assert "alpha" not in text and "seeds" not in text
    assert (
        folder.figures / "f.caption.txt"
    ).read_text() == "Means of 2 seeds, with 95% intervals.\n"
    assert "Means of 2 seeds" in folder.report_file.read_text()

    files = [*folder.tables.glob("*.tex"), folder.figures / "f.caption.tex"]
    body = "\n\n".join(file.read_text() for file in files)
    assert r"50\% \& $\alpha_{k}^{2}$ \#1" in body and r"95\% intervals." in body
    (tmp_path / "p.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "p.tex"], cwd=tmp_path, check=True, capture_output=True
    )


@pytest.mark.parametrize(
    ("key", "values", "written", "passing"),
    [
        ("global_lr", [1 / 3, 0.5], "1/3", [1 / 3]),
        ("snr_db", [0.0, 5.0, 10.0, 20.0], "0:10:20", [0, 10, 20]),
        ("snr_db", [0.0, 5.0, 10.0, 20.0], ["0..5:5", "20 dB"], [0, 5, 20]),
        ("participation", [0.5, 1.0], "50%", [0.5]),
        ("sparsity", [8, 32], "default", [32]),
        ("measurements", [100, 320], "default", [320]),
        ("local_epochs", [None, 2], "default", [None]),
        ("dataset", ["photos/", "mnist"], "photos", ["photos/"]),
        ("scheme_options.n", [1, 2, 3], "2..3", [2, 3]),
        ("scheme_options.n", ["[1, 2]", "[3]"], [1, 2], ["[1, 2]"]),
    ],
)
def test_a_filter_takes_the_grids_spellings(analyse, key, values, written, passing):
    figures = [{"name": "f", "filter": {key: written}}]
    report = analyse(grid(**{key: values}), figures=figures, default_sparsities=[32])
    assert [setting.stored(key) for setting in report.charts["f"].settings] == passing
