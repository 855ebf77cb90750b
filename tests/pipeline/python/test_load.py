"""`airsweep.load`: tables, figures and models, of one sweep or several, with nothing written."""

import io
import shutil
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

import airsweep
from pipeline.cli import main
from pipeline.report.figures import export
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim.errors import InputError, InputWarning
from tests.helpers import mnist_mini, store_directly, write_files, write_sweep
from tests.pipeline.report.folders import grid, make_sweep

FIXTURES = Path(__file__).parents[2] / "fixtures"


def accuracy_of(model):
    data = mnist_mini()
    with torch.no_grad():  # in batches that fit the processor's cache
        logits = [model(batch / 255) for batch in torch.tensor(data.test_inputs).split(100)]
    return (torch.cat(logits).argmax(1).numpy() == data.test_labels).mean()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_opens_whole_and_stays_as_it_is(version):
    folder = SweepFolder(FIXTURES / f"format-{version}" / "old")
    before = {path: path.stat().st_mtime_ns for path in folder.path.rglob("*")}
    results = airsweep.load(folder.path)
    for run in folder.runs():
        stored = pd.read_parquet(run.folder.metrics_file)
        rows = results.metrics[results.metrics.run_id == run.run_id].reset_index()
        pd.testing.assert_frame_equal(rows[stored.columns], stored)
    first = results.summary.iloc[0]
    assert accuracy_of(results.model(first.run_id)) == pytest.approx(first.final_accuracy, abs=1e-3)
    assert results.figure().axes[0].lines[0].get_ydata()[-1] == 100 * first.final_accuracy
    assert before == {path: path.stat().st_mtime_ns for path in folder.path.rglob("*")}


def test_a_users_model_comes_back_with_its_statistics_and_its_scaling(tmp_path):
    code = """
        from torch import nn
        def net(shape, classes, *, widths=(4,)):
            width = sum(widths)
            hidden = nn.Linear(784, width), nn.BatchNorm1d(width)
            return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, classes))
    """
    write_files(tmp_path, {"code/net.py": code})
    base = {"scheme": "genie", "model": "code/net.py:net", "model_options.widths": [5, 7]}
    base |= {"normalise": "standard", "local_lr": 0.2, "global_lr": 1}
    results = airsweep.load(store_directly(write_sweep(tmp_path, base=base), tmp_path).path)
    (run_id,), (accuracy,) = results.summary.run_id, results.summary.final_accuracy
    model = results.model(run_id)
    assert accuracy_of(model) == pytest.approx(accuracy, abs=1e-3)
    assert accuracy > 0.5

    shutil.rmtree(tmp_path / "code")
    assert accuracy_of(results.model(run_id)) == pytest.approx(accuracy, abs=1e-3)
    (copy,) = results.folders[0].glob("source/*/code/net.py")
    copy.write_text(copy.read_text().replace("Flatten()", "Flatten(1)"))
    with pytest.warns(InputWarning, match="has been edited since"):
        results.model(run_id)
    copy.unlink()
    with pytest.raises(InputError, match="pass it as `module`"):
        results.model(run_id)
    model[1][1].reset_parameters()
    assert accuracy_of(results.model(run_id, model[1])) == pytest.approx(accuracy, abs=1e-3)
    with pytest.raises(InputError, match="do not fit this module"):
        results.model(run_id, torch.nn.Linear(2, 2))
    with pytest.raises(InputError, match="not a run id"):
        results.model("best")


def test_other_frozen_weights_get_a_warning(tmp_path):
    code = """
        import torch
        from torch import nn
        def net(file, width=8):
            body = nn.Linear(784, width).requires_grad_(False)
            body.load_state_dict(torch.load(file))
            return nn.Sequential(nn.Flatten(), body, nn.Linear(width, 10))
    """
    write_files(tmp_path, {"net.py": code})
    weights = {"weight": torch.eye(8, 784), "bias": torch.ones(8)}
    torch.save(weights, file := tmp_path / "body.pt")
    base = {"scheme": "genie", "model": "net.py:net", "model_options.file": str(file), "rounds": 1}
    folder = store_directly(write_sweep(tmp_path, base=base), tmp_path)
    results, (run,) = airsweep.load(folder.path), folder.runs()
    with warnings.catch_warnings(action="error", category=InputWarning):
        module = results.model(run.run_id, results.model(run.run_id))

    torch.save(weights | {"bias": torch.full((8,), 1.01)}, file)
    module[1].weight[0, 1] = 0.01
    for given in (None, module):
        with pytest.warns(InputWarning, match="frozen weights .* are not those that run"):
            results.model(run.run_id, given)

    with np.load(run.folder.model_file) as saved:
        older = {name: saved[name] for name in saved if name != "frozen"}
    np.savez(run.folder.model_file, **older)
    with warnings.catch_warnings(action="error", category=InputWarning):
        results.model(run.run_id)


@pytest.fixture
def two(tmp_path):
    """A stored baseline, and a scheme of the user's with one of the baseline's runs again."""
    baselines = [run | {"run_id": str(run)} for run in grid(scheme=["genie", "blue"], seed=[0, 1])]
    mine = [run | {"run_id": str(run)} for run in grid(scheme=["mrc.py:MRC"], seed=[0, 1])]
    mine.append(baselines[-1] | {"status": "interrupted", "at": 5})
    make_sweep(tmp_path / "a", baselines, name="a", labels={"blue": "Theirs", "genie": "Ideal"})
    make_sweep(tmp_path / "b", mine, name="b", labels={"blue": "Baseline"})
    return tmp_path / "a", tmp_path / "b"


def test_several_sweeps_are_one_figure_and_one_set_of_tables(two):
    results = airsweep.load(*two)
    assert list(results.summary.status) == ["finished"] * 6
    legend = [text.get_text() for text in results.figure().legends[0].texts]
    assert legend == ["Ideal", "Baseline", "MRC"]
    assert len(results.tables["differences"]) == 3
    assert results.notes == [
        "In 1 of the rows of b, other sweeps add seeds and another sweep's copy stands for a run "
        "that has not finished: scheme=blue."
    ]


def test_the_command_writes_the_same_beside_them(two, monkeypatch):
    monkeypatch.setattr(export, "export", lambda chart, _: {"png": chart.to_csv()})
    assert CliRunner().invoke(main, ["report", *map(str, two)]).exit_code == 0
    joint, results = two[0].with_name("a+b"), airsweep.load(*two)
    pd.testing.assert_frame_equal(pd.read_parquet(joint / "summary.parquet"), results.summary)
    assert len(pd.read_parquet(joint / "metrics.parquet")) == len(results.metrics) == 6 * 21
    assert "Baseline" in (joint / "tables/results.tex").read_text()
    refused = CliRunner().invoke(main, ["report", *map(str, two), "--to", str(two[1])])
    assert (refused.exit_code, "a sweep's own folder" in refused.output) == (2, True)


def test_an_old_sweeps_runs_have_the_defaults_of_later_parameters(tmp_path):
    old = SweepFolder(FIXTURES / "format-1" / "old")
    new = store_directly(old.sweep_file, tmp_path, "seed=1", "channel=rayleigh,rician")
    results = airsweep.load(old.path, new.path)
    rows = results.tables["results"][["scheme", "channel", "seeds"]].fillna("").values.tolist()
    assert rows == [["genie", "", 2], ["blue", "rayleigh", 2], ["blue", "rician", 1]]
    for setup in load_sweep(str(old.sweep_file)).runs:
        joined = next(run for run in results._contents.runs if run.run_id == setup.run_id)
        assert setup.parameters().items() <= joined.parameters.items()


def test_a_figure_keeps_its_fonts_wherever_it_is_saved(two):
    figure = airsweep.load(*two).figure("loss", title="Mine", smooth=2, footer=False)
    assert figure.axes[0].get_ylabel() == "Test loss"
    assert "moving average" in figure.caption and len(figure.texts) == 1
    with matplotlib.rc_context({"pdf.fonttype": 3}):
        figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue() and b"DejaVu" not in pdf.getvalue()


def test_the_heat_map_takes_a_title_and_limits_for_its_colours(tmp_path):
    folder = make_sweep(tmp_path, grid(snr_db=[10.0, 20.0], pilot_length=[20, 40], seed=[0, 1]))
    figure = airsweep.load(folder.path).figure("snr-pilots", title="T", ylim=[20, 40], band="range")
    assert (figure.axes[0].collections[0].get_clim(), figure.get_suptitle()) == ((20, 40), "T")
    assert {text.get_text() for text in figure.axes[0].texts} == {"30.5"}


def test_keys_make_a_new_figure_and_mistakes_are_named(two):
    results = airsweep.load(*two)
    figure = results.figure(
        x="scheme", y="rounds_to_target", target="25%", filter={"seed": range(1)}
    )
    assert np.concatenate([x.get_ydata() for x in figure.axes[0].lines]).tolist() == [20] * 3
    for words, name, keys in [
        ("did you mean 'accuracy'", "acuracy", {}),
        ("did you mean 'ylim'", "loss", {"ylimm": [0, 1]}),
        ("its filter matches no run", "loss", {"filter": {"seed": 7}}),
        ("no value, parameter or metric has that name", "loss", {"labels": {"bleu": "B"}}),
        ("has 1 pages", "loss-page2", {}),
    ]:
        with pytest.raises(InputError, match=words):
            results.figure(name, **keys)
