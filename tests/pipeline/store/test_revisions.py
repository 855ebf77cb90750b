"""A later airsweep, which has corrected a result, meets the runs of the first."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.report.analysis.machinery import Machinery
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.store.origins import changes, engine_for
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import load_sweep
from sim import Config, InputError
from sim.data import load_dataset
from sim.planning import revisions
from sim.planning.prepare import prepare
from sim.schemes.blue import Blue
from tests.helpers import store_directly, write_files, write_sweep
from tests.sim.data.matlab_files import version_5

OLD = Path(__file__).parents[2] / "fixtures" / "format-1" / "old"


@pytest.fixture
def folder(tmp_path):
    return SweepFolder(Path(shutil.copytree(OLD, tmp_path / "old")))


@pytest.fixture
def corrected(monkeypatch):
    monkeypatch.setitem(revisions.CORRECTIONS, "radio", ["the pilots' power"])
    monkeypatch.setitem(revisions.CORRECTIONS, "scheme sum-same", ["the leader"])


def left_to_run(folder, revised=None):
    sweep, checksum = load_sweep(str(folder.sweep_file)), next(folder.runs()).state.data_checksum
    with open_session(sweep, folder) as session:
        data = SimpleNamespace(checksum=checksum)
        session.survey({sweep.runs[0].dataset: data}, RunOptions(revised=revised))
        return [run.setup.config.scheme for run in session.open_runs]


def add_attempt(run, **entry):
    run.folder.provenance_file.write_text(json.dumps([*run.folder.provenance(), entry]))


def test_todays_revision_is_the_first_and_a_run_has_only_the_pieces_that_it_uses(folder):
    assert left_to_run(folder) == []
    genie = revisions.revisions_of(prepare(Config(scheme="genie")))
    pieces = (
        "aggregation mean",
        "data",
        "dataset mnist",
        "merging",
        "metrics",
        "model cnn",
        "partition by-class",
        "scheme genie",
        "server_optimiser sgd",
        "training",
        *("local_algorithm sgd", "local_loss standard", "augmentation none", "schedule constant"),
        *("evaluation standard", "downlink exact", "privacy none", "delay none"),
    )
    assert genie == dict.fromkeys(pieces, 1)
    own = revisions.revisions_of(prepare(Config(scheme=type("Mine", (Blue,), {}))))
    assert {"radio", "recovery mp-iht", "scheme blue"} <= own.keys()


def test_a_mismatch_is_named_and_nothing_happens_without_a_choice(folder, corrected):
    with pytest.raises(InputError) as caught:
        left_to_run(folder)
    named, choice = caught.value.problems
    assert named == (
        "1 of the stored runs came from revision 1 of radio, and this airsweep has revision 2, "
        "which corrects the pilots' power"
    )
    assert "--revised recompute" in choice and "--revised keep" in choice
    plan = CliRunner().invoke(main, ["plan", f"{folder.sweep_file}", f"--out={folder.path.parent}"])
    assert named in plan.stderr
    assert left_to_run(folder, "keep") == [] and not folder.superseded.exists()


def test_recomputing_takes_only_the_runs_concerned_and_deletes_none(folder, corrected):
    assert left_to_run(folder, "recompute") == ["blue"]
    (moved,) = folder.superseded.glob("*/*")
    original = OLD / "runs" / moved.name
    assert {f.name: f.read_bytes() for f in moved.iterdir()} == {
        f.name: f.read_bytes() for f in original.iterdir()
    }
    assert left_to_run(folder) == ["blue"]


def test_an_older_airsweep_notices_too_unless_those_rounds_were_made_again(folder):
    _, blue = folder.runs()
    add_attempt(blue, from_round=2, revisions={"radio": 2})
    with pytest.raises(InputError, match=r"revision 2 of radio, .* revision 1, which is older"):
        left_to_run(folder)
    add_attempt(blue, from_round=0, revisions={"radio": 1})
    assert left_to_run(folder) == []


def test_only_the_engine_that_altered_a_model_has_a_revision(tmp_path):
    code = """
        from torch import nn
        class Net(nn.Linear):
            def __init__(self):
                super().__init__(784, 10)
            def forward(self, x):
                logits = super().forward(x.flatten(1))
                return logits.tanh() if len(x) == 32 else logits
    """
    write_files(tmp_path, {"net.py": code})
    base = {"scheme": "genie", "model": "net.py:Net", "batch_size": 32, "rounds": 1}
    file = write_sweep(tmp_path, base=base)
    plan = CliRunner().invoke(main, ["plan", str(file), f"--out={tmp_path}"])
    assert "torch, since the compiled engine cannot take a model that treats a" in plan.stdout
    folder, (setup,) = store_directly(file, tmp_path), load_sweep(str(file)).runs
    (run,) = folder.runs()
    assert run.folder.provenance()[0]["engine"] == "torch"

    add_attempt(run, from_round=0, engine="torch")
    assert changes(folder, setup) == set()
    add_attempt(run, from_round=0, engine="compiled")
    assert changes(folder, setup) == {("compiled batches", 1)}
    assert engine_for(run.folder, setup, "auto", "cpu") == "auto"


def test_the_report_tells_of_mixed_runs_and_names_the_engine_that_ran(folder):
    genie, blue = runs = list(folder.runs())
    typed = "airsweep run 'a b.toml' --engine torch"
    assert Machinery.of(runs).notes() == []
    assert Machinery.of(runs).with_engine(typed) == "airsweep run 'a b.toml' --engine fused"

    add_attempt(blue, from_round=0, engine="torch", revisions={"radio": 2, "training": 2})
    revision, engine = Machinery.of(runs).notes()
    assert "revision of training: revision 1 for 1 of them, revision 2 for 1 of them" in revision
    assert "engine: fused for 1 of them, torch for 1 of them" in engine
    assert Machinery.of(runs).with_engine(typed) == "airsweep run 'a b.toml'"

    add_attempt(genie, from_round=0, engine="torch")
    assert Machinery.of(runs).with_engine("airsweep run a") == "airsweep run a --engine torch"


def test_a_corrected_reading_of_data_is_the_users_choice_as_a_revision_is(tmp_path):
    counts, labels = np.arange(120.0).reshape(20, 6) % 7, np.arange(20.0)[:, None] % 2
    (tmp_path / "words.mat").write_bytes(version_5({"X": counts, "y": labels}))
    base = {"dataset": "words.mat", "scheme": "genie", "model": "mlp", "clients": 2, "rounds": 1}
    (tmp_path / "s.toml").write_text(tomli_w.dumps({"base": base}))
    sweep = load_sweep(str(tmp_path / "s.toml"))
    (setup,), folder = sweep.runs, SweepFolder(tmp_path / "results" / "s")
    store_directly(str(tmp_path / "s.toml"), tmp_path / "results")
    run, data = folder.run(setup.run_id), load_dataset(setup.dataset)

    def left(revised=None, dataset=data):
        with open_session(sweep, folder) as session:
            session.survey({setup.dataset: dataset}, RunOptions(revised=revised))
            return len(session.open_runs)

    assert left() == 0
    with pytest.raises(InputError, match=r"words\.mat has changed"):
        left(dataset=SimpleNamespace(checksum="edited"))
    (attempt,) = run.provenance()
    del attempt["revisions"]["MATLAB's packed numbers"]
    run.provenance_file.write_text(json.dumps([attempt]))
    assert left() == 0  # the correction left these examples as they were
    for file in (run.provenance_file, run.state_file):
        file.write_text(file.read_text().replace(data.checksum, "of pixels"))
    with pytest.raises(InputError, match=r"(?s)doubles that were divided by 255.*--revised keep"):
        left()
    assert (left("keep"), left("recompute")) == (0, 1)
