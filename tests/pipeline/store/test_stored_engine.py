"""Under `auto`, a run goes on with the engine that made its rounds, and `plan` says so."""

import pytest
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.store.sweep import SweepFolder
from tests.helpers import assert_same_results, store_directly, write_sweep

MLP = {"scheme": "genie", "model": "mlp", "model_options": {"hidden": 8}}


def plan(sweep, *settings):
    arguments = ["plan", str(sweep), f"--out={sweep.parent}", *(f"--set={x}" for x in settings)]
    return CliRunner().invoke(main, arguments).output


def engines(path):
    (run,) = SweepFolder(path).runs()
    return [attempt["engine"] for attempt in run.folder.provenance()]


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_a_run_keeps_its_engine_and_its_bits(tmp_path, engine):
    sweep = write_sweep(tmp_path, base=MLP)
    store_directly(sweep, tmp_path / "whole", engine=engine)
    store_directly(sweep, tmp_path, "rounds=3", engine=engine)
    assert f"Engine of 1 run: {engine}, which" in plan(sweep)
    store_directly(sweep, tmp_path)
    assert engines(tmp_path / "tiny") == [engine, engine]
    assert_same_results(tmp_path / "tiny", tmp_path / "whole/tiny")


def test_naming_an_engine_changes_it(tmp_path):
    sweep = write_sweep(tmp_path, base=MLP)
    store_directly(sweep, tmp_path, "rounds=3", engine="torch")
    store_directly(sweep, tmp_path, engine="compiled")
    assert engines(tmp_path / "tiny") == ["torch", "compiled"]


def test_what_torch_made_for_another_sweep_is_not_made_again(tmp_path):
    store_directly(write_sweep(tmp_path, "first", base=MLP), tmp_path, engine="torch")
    said = plan(write_sweep(tmp_path, "second", base=MLP))
    assert "copied from the sweep first" in said and "torch, which made the stored rounds" in said


def test_plan_names_each_engine_and_its_reason(tmp_path):
    said = plan(write_sweep(tmp_path, base={"scheme": "genie"}), "model=cnn,lenet,mlp,resnet")
    assert "Engine of 1 run: fused" in said and "Engine of 2 runs: compiled" in said
    assert "1 run: torch, since the compiled engine cannot take a model that keeps running" in said
