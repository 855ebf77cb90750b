"""Under `auto`, a run goes on with the engine that made its rounds, and `plan` says so."""

import pytest
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.store.sweep import SweepFolder
from tests.helpers import assert_same_results, store_directly, write_sweep

MLP = {"scheme": "genie", "model": "mlp", "model_options": {"hidden": 8}}
RESNET = MLP | {"model": "resnet", "model_options": {"width": 16}, "clients": 2, "partition": "iid"}
NETS = """
from torch import nn

def plain(input_shape, classes):
    return nn.Sequential(nn.Conv2d(1, 2, 28), nn.GELU(), nn.Flatten(), nn.Linear(2, classes))

def normed(input_shape, classes):
    return nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.BatchNorm2d(1), plain((), classes))
"""


def plan(sweep, *settings):
    arguments = ["plan", str(sweep), f"--out={sweep.parent}", *(f"--set={x}" for x in settings)]
    return CliRunner().invoke(main, arguments).output


def engines(path):
    (run,) = SweepFolder(path).runs()
    return [attempt["engine"] for attempt in run.folder.provenance()]


@pytest.mark.parametrize(
    ("engine", "base"),
    [
        ("torch", MLP),
        ("compiled", MLP),
        pytest.param("channels-last", RESNET, marks=pytest.mark.slow),
    ],
)
def test_a_run_keeps_its_engine_and_its_bits(tmp_path, engine, base):
    sweep = write_sweep(tmp_path, base=base)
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
    (tmp_path / "nets.py").write_text(NETS)
    models = "model=cnn,lenet,mlp,resnet,nets.py:normed,nets.py:plain"
    said = plan(
        write_sweep(tmp_path, base={"scheme": "genie"}), models.replace("nets", f"{tmp_path}/nets")
    )
    assert "Engine of 1 run: fused" in said and "Engine of 3 runs: compiled" in said
    assert "every layer of the model [lenet, mlp, resnet]" in said
    for engine in ("channels-last", "torch"):
        assert f"1 run: {engine}, since the compiled engine cannot take a model that calls" in said
