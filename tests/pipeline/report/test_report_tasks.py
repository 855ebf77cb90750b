"""Regression, privacy and a user's own measures, from the worker to the report and MLflow."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import tomli_w
import torch

import airsweep
from pipeline.cli import main
from pipeline.report.build import write_report
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps.figure_table import read_figures
from sim.data import DataName, load_dataset
from tests.helpers import results_of, store_directly, write_files, write_sweep
from tests.pipeline.report.folders import Analysis, csv_rows

BOUND = Path(__file__).parents[3] / "examples" / "bound.toml"
REGRESSION = {"task": "regression", "dataset": "least-squares", "model": "linear", "rounds": 10}
REGRESSION |= {"partition": "iid", "clients": 4, "batch_size": 50, "global_lr": 1, "sparsity": 3}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    root = tmp_path_factory.mktemp("regression")
    base = REGRESSION | {"validation_fraction": 0.1, "evaluate_training": True}
    grid = {"scheme": ["genie", "sum-dense"], "local_lr": [0.001, 0.1, 2.0]}
    sweep = {"base": base, "grid": grid, "tune": {"over": ["local_lr"]}}
    (root / "fit.toml").write_text(tomli_w.dumps(sweep | {"figures": [{"x": "energy"}]}))
    folder = store_directly(root / "fit.toml", root)
    write_report(folder)
    main(["sync", str(root)], standalone_mode=False)
    return folder


def test_no_file_of_a_regression_speaks_of_accuracy(tuned, capsys):
    main(["report", str(tuned.path)], standalone_mode=False)
    texts = {"terminal": capsys.readouterr().out}
    for file in Path(tuned.path).rglob("*.*"):
        if file.suffix == ".parquet":
            texts[file] = " ".join(pq.read_schema(file).names)
        elif file.suffix in (".csv", ".tex", ".html", ".json"):
            texts[file] = re.sub('base64,[^"]*', "", file.read_text(encoding="utf-8"))
        texts[file] = texts.get(file, "") + file.name
    with closing(sqlite3.connect(tuned.path.parent / "mlflow.db")) as database:
        for table in ("metrics", "tags", "experiment_tags"):
            texts[table] = repr(database.execute(f"select key, value from {table}").fetchall())
    assert [name for name, text in texts.items() if "accura" in text.lower()] == []
    assert "final loss" in texts["terminal"] and "loss" in texts["experiment_tags"]
    assert all(f"'{name}'" in texts["metrics"] for name in ("final_loss", "optimality_gap"))
    figures = {"loss", "loss-vs-energy", "optimality-gap", "train-loss", "figure-1"}
    assert figures <= {file.stem for file in tuned.figures.iterdir()}


def test_tune_takes_the_lowest_validation_loss_and_differences_are_of_the_loss(tuned):
    results = airsweep.load(tuned.path)
    summary, tables = results.summary, results.tables
    best = summary.loc[summary.groupby("scheme").final_validation_loss.idxmin()]
    assert list(tables["tuned"].local_lr) == list(best.local_lr) == [0.1, 0.1]
    assert set(tables["tuned"].chosen_by) == {"final_validation_loss"}
    assert tables["differences"].final_loss[0] == pytest.approx(np.diff(best.final_loss)[0])
    assert results.figure().axes[0].get_ylabel() == "Test loss"


def test_the_loaded_model_has_the_stored_loss(tuned):
    results, data = airsweep.load(tuned.path), load_dataset(DataName("least-squares"))
    run = results.summary.iloc[1]
    outputs = results.model(run.run_id)(torch.from_numpy(data.test_inputs)).detach().numpy()
    assert np.mean((outputs - data.test_targets) ** 2) / 2 == pytest.approx(run.final_loss)


def test_a_bound_is_drawn_beside_the_gap_and_holds_for_the_genie(tmp_path):
    folder = store_directly(BOUND, tmp_path, "rounds=20")
    rows = Analysis(folder).plotted("gap-and-bound", scheme="genie")
    gap, bound = (
        np.array([row["value"] for row in rows if row["metric"] == name], float)
        for name in ("optimality_gap", "metrics.bound")
    )
    assert len(gap) == len(bound) == 11 and (gap < bound).all()
    figure = airsweep.load(folder.path).figure("gap-and-bound")
    legend = [each.get_text() for each in figure.legends[0].get_texts()]
    assert legend[:2] == ["Genie: Optimality gap", "Genie: Bound"]
    assert len(figure.axes[0].lines) == 4


@pytest.mark.parametrize("y", [["accuracy", "loss"], [], ["loss", "gap"]])
def test_metrics_that_cannot_share_an_axis_are_refused(y):
    requests, (mistake,) = read_figures([{"y": y}])
    assert not requests and "y = " in mistake


def test_accuracy_is_drawn_against_epsilon_with_a_level_for_no_privacy(tmp_path):
    grid = {"privacy": ["none", "gaussian"]}
    folder = store_directly(write_sweep(tmp_path, base={"scheme": "genie"}, grid=grid), tmp_path)
    chart = Analysis(folder).charts["accuracy-vs-epsilon"]
    _, private = (run.metrics().to_pandas().dropna(subset="accuracy") for run in folder.runs())
    drawn = [row for row in csv_rows(chart.to_csv()) if row["privacy"] == "gaussian"]
    found = np.array([(row["epsilon"], row["accuracy"]) for row in drawn], float)
    assert found == pytest.approx(private[["epsilon", "accuracy"]].to_numpy())
    assert [line.flat for line in chart.lines] == [True, False]


def test_an_evaluation_at_an_earlier_end_does_not_show_once_the_run_is_extended(own_folder):
    code = "import numpy\ndef noisy(y, t): return {'top': y.max() + numpy.random.rand()}"
    write_files(".", {"mine.py": code})
    sweep = write_sweep(own_folder, base={"evaluation": "mine.py:noisy", "rounds": 12})
    store_directly(sweep, "stopped", "rounds=10")
    for out in ("stopped", "straight"):
        store_directly(sweep, out)
    assert results_of("stopped/tiny") == results_of("straight/tiny")
    (run,) = SweepFolder(own_folder / "stopped/tiny").runs()
    assert [each["from_round"] for each in run.folder.provenance()] == [0, 10]
