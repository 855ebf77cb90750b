"""A release of Ray, MLflow or Numba that has moved a private part is named, and nothing starts."""

import sqlite3
import subprocess
import sys

import pytest

from pipeline.tracking import mlflow_private
from sim.errors import InputError
from tests.helpers import airsweep, write_sweep

# Whatever airsweep does, this Ray's head only leaves a mark, so no API server can start.
CHANGED_RAY = """
import pathlib
from ray._private import node, ray_constants

def start_head_processes(self):
    pathlib.Path({mark!r}).touch()
    raise SystemExit
    self.{called}()

node.Node.start_head_processes = start_head_processes
{change}
"""
ON_SLURM = {"SLURM_JOB_ID": 7, "SLURM_CPUS_ON_NODE": 1, "SLURM_MEM_PER_NODE": 4000}


@pytest.mark.parametrize(
    ("called", "change", "variables"),
    [
        ("start_api_server", "del node.Node.start_api_server", {}),
        ("start_dashboard", "", {}),
        ("start_api_server", "ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR = 'other'", {}),
        ("start_dashboard", "", ON_SLURM),
    ],
    ids=["removed", "no longer called", "no loopback", "in a job"],
)
@pytest.mark.faults
def test_a_ray_that_cannot_be_guarded_is_not_started(tmp_path, called, change, variables):
    mark = tmp_path / "started"
    source = CHANGED_RAY.format(mark=str(mark), called=called, change=change)
    (tmp_path / "sitecustomize.py").write_text(source)
    arguments = write_sweep(tmp_path), "--out", tmp_path / "results", "--no-mlflow"
    said = airsweep("run", *arguments, env={"PYTHONPATH": tmp_path, **variables}, expect=1).stderr
    assert "Ray is not started" in said and "It works with Ray 2.61" in said
    assert "Traceback" not in said and not mark.exists()


def test_an_mlflow_that_lacks_a_part_is_named(monkeypatch):
    monkeypatch.delattr("mlflow.db.upgrade")
    with pytest.raises(InputError, match=r"needs mlflow\.db\.upgrade.*with MLflow 3\.18"):
        mlflow_private.migrate("sqlite://")


def test_so_is_one_that_keeps_its_artifacts_in_other_columns(tmp_path):
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE experiments (experiment_id, artifact_root)")
    with pytest.raises(InputError, match=r"needs the column experiments\.artifact_location"):
        mlflow_private.relocate(database, tmp_path)
    database.close()


def test_and_so_is_a_numba():
    code = "from numba.core import sigutils; del sigutils.normalize_signature; import sim.jit"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "needs numba.core.sigutils.normalize_signature, which Numba 0." in said
