"""Whole reports, drawn for real."""

import errno
import os
import re
import shutil
import subprocess

import filelock
import matplotlib
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from matplotlib.text import Text

from pipeline.cli import main
from pipeline.errors import StorageError
from pipeline.report.build import write_report
from pipeline.report.figures import export
from pipeline.report.formats import csv_bytes
from pipeline.report.terminal import print_results
from tests.pipeline.report.folders import csv_rows, grid, make_sweep

AWKWARD = "=$x^$ <b>&[red]_%\\{#~}"
NAME = "<script>document.title='ran'</script>"


def tool(name, *arguments, **options):
    if not shutil.which(name):
        pytest.skip(f"needs {name}")
    return subprocess.check_output([name, *arguments], text=True, **options)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    runs = grid(scheme=["blue", AWKWARD], seed=[0, 1])
    runs.append({"seed": 2, "status": "failed", "at": 2, "error": "ValueError: <img src=x>"})
    path = tmp_path_factory.mktemp("résultats [1]")
    folder = make_sweep(path, runs, name=NAME, command="airsweep run '<a>.toml'")
    # The user's own settings must not reach the figures.
    with matplotlib.rc_context({"text.usetex": True, "pdf.fonttype": 3, "savefig.bbox": "tight"}):
        write_report(folder)
    return folder


@pytest.fixture
def quick(monkeypatch):
    """For tests of which files exist: each holds its chart's CSV."""
    suffixes = ("pdf", "png", "csv")
    monkeypatch.setattr(export, "export", lambda chart, _: dict.fromkeys(suffixes, chart.to_csv()))


def test_pdfs_are_vector_at_column_width_without_type_3_fonts(awkward):
    pdfs = [file.read_bytes() for file in awkward.figures.glob("*.pdf")]
    assert len(pdfs) == 7
    for pdf in pdfs:
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf and b"/Subtype /Image" not in pdf


def test_users_text_stays_text_in_a_figure(awkward):
    text = tool("pdftotext", awkward.figures / "accuracy.pdf", "-")
    assert AWKWARD in text
    assert "BLUE (1 failed)" in text


def test_users_text_stays_text_in_tables(awkward):
    assert pq.read_table(awkward.tables / "results.parquet")["scheme"][1].as_py() == AWKWARD
    assert csv_rows((awkward.tables / "results.csv").read_bytes())[1]["scheme"] == "'" + AWKWARD
    escaped = (
        r"=\$x\textasciicircum{}\$ \textless{}b\textgreater{}\&{[}red{]}\_\%"
        r"\textbackslash{}\{\#\textasciitilde{}\} & $20$ & $2$ & $30.5 \pm 6.4$"
    )
    assert escaped in (awkward.tables / "results.tex").read_text()


def test_csv_keeps_negative_numbers_and_quotes_commas():
    rows = [[-3.5, -2, "-x", 'a,"b"', [-40.0, 0.0], None]]
    assert csv_bytes("abcdef", rows) == b'a,b,c,d,e,f\n-3.5,-2,\'-x,"a,""b""",[-40 0],\n'


def test_latex_tables_compile(awkward, tmp_path):
    tables = "\n\n".join(file.read_text() for file in awkward.tables.glob("*.tex"))
    source = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source)
    assert "Output written" in tool("pdflatex", "-halt-on-error", "paper.tex", cwd=tmp_path)


def test_the_terminal_gets_a_table_and_the_figures_path(awkward, capsys):
    print_results(awkward)
    shown = capsys.readouterr().out
    assert re.search(r"blue +20 +2 +30\.5 ± 6\.4 +1 failed", shown)  # 12.706 times half a point
    assert AWKWARD in shown
    assert f"Figure: {awkward.figures / 'accuracy.png'}\n" in shown


def test_the_page_stands_alone_in_a_browser(awkward, page, tmp_path):
    alone = shutil.copy(awkward.report_file, tmp_path / "alone.html")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(alone.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1050] * 7
    assert page.inner_text("h1") == NAME
    assert page.locator("body script, b").count() == 0 and page.title() != "ran"
    assert "4 finished, 1 failed" in page.inner_text("#states")
    assert AWKWARD in page.inner_text("#results")
    assert "not reached" in page.inner_text("#targets")
    assert "ValueError: <img src=x>" in page.inner_text("#troubled")
    assert page.inner_text("#command") == "airsweep run '<a>.toml'"
    facts = page.inner_text("body")
    assert re.search(r"antennas\s+100", facts) and re.search(r"versions.numpy\s+2.2.0", facts)


def _crowded():
    names = [f"{'a long name ' * 5}{number}.py:Mine" for number in range(3)]
    runs = grid(scheme=["genie", *names], snr_db=[-5.0, 5.0], pilot_length=[20, 2000], seed=[0])
    return [run | {"status": "diverged", "at": 5} if i == 4 else run for i, run in enumerate(runs)]


@pytest.mark.parametrize("name", ["accuracy", "snr-pilots", "final-accuracy-vs-snr-db", "schemes"])
def test_no_text_leaves_the_page(analyse, monkeypatch, name):
    report = analyse(_crowded(), figures=[{"name": "schemes", "x": "scheme"}])
    outside = []
    draw_text = Text.draw

    def draw_and_check(text, renderer):
        draw_text(text, renderer)
        if text.get_visible() and text.get_text():
            box, page = text.get_window_extent(renderer), text.get_figure().bbox
            if not (page.contains(*box.min) and page.contains(*box.max)):
                outside.append(text.get_text())

    monkeypatch.setattr(Text, "draw", draw_and_check)
    files = export.export(report.charts[name], report.study.values["scheme"])
    assert files["png"].startswith(b"\x89PNG")
    assert not outside


def test_a_sweep_that_has_not_started_gets_tables_and_a_page(tmp_path):
    folder = make_sweep(tmp_path, grid(scheme=["genie", "blue"], status=["pending"]))
    result = CliRunner().invoke(main, ["report", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert "1 unfinished" in result.stdout and "Figure:" not in result.stdout
    assert "No run has been evaluated yet." in folder.report_file.read_text()
    assert len(pq.read_table(folder.metrics_file)) == 0


def test_report_refuses_a_folder_that_is_no_sweep(tmp_path):
    result = CliRunner().invoke(main, ["report", str(tmp_path)])
    assert result.exit_code == 2
    assert "is not a sweep's results folder" in result.stderr


def test_old_figures_go_and_the_users_files_stay(tmp_path, quick):
    folder = make_sweep(tmp_path, grid(snr_db=[10.0, 20.0]))
    write_report(folder)
    old = folder.figures / "final-accuracy-vs-snr-db.pdf"
    shutil.copy(old, folder.figures / "chosen.pdf")
    old.with_suffix(".csv").write_text("edited")
    write_report(make_sweep(tmp_path, [{"snr_db": 10.0}]))
    assert [file.suffix for file in folder.figures.glob("final-*")] == [".csv"]
    assert (folder.figures / "chosen.pdf").exists()


def test_a_report_is_written_again_only_if_something_changed(tmp_path, quick):
    folder = make_sweep(tmp_path, [{}, {"seed": 1, "status": "pending"}])

    def rewrites():
        os.utime(folder.report_file, (0, 0))
        write_report(folder)
        return folder.report_file.stat().st_mtime > 0

    write_report(folder)
    assert not rewrites()
    (folder.figures / "loss.png").unlink()
    assert rewrites()
    make_sweep(tmp_path, [{"status": "pending"}, {"seed": 1}])  # the same plan; seed 1 now runs
    assert rewrites()
    assert csv_rows((folder.tables / "results.csv").read_bytes())[0]["seeds"] == "2"


def test_a_full_disk_is_named_and_keeps_the_old_tables(tmp_path, quick, monkeypatch):
    folder = make_sweep(tmp_path, [{}])
    write_report(folder)
    before = {file: file.read_bytes() for file in tmp_path.glob("*") if file.is_file()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"metrics\.parquet: the disk is full"):
        write_report(folder, force=True)
    assert {file: file.read_bytes() for file in tmp_path.glob("*") if file.is_file()} == before


def test_waiting_for_another_report_is_said_and_ends(tmp_path, monkeypatch, capsys):
    folder = make_sweep(tmp_path, [{"status": "pending"}])
    monkeypatch.setattr("pipeline.report.build.PATIENCE_SECONDS", 0.1)
    with filelock.FileLock(tmp_path / ".report.lock"):
        write_report(folder)
    waiting, going = capsys.readouterr().err.splitlines()
    assert waiting.startswith("Waiting up to") and "this one goes ahead" in going
    assert folder.report_file.exists()
