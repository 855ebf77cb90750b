import os
import shutil
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.pipeline.slurm.bench")

from tests.helpers import results_of, wait_for  # noqa: E402
from tests.pipeline.slurm.bench import Bench, slurm  # noqa: E402


@pytest.fixture(scope="session")
def _test_cluster():
    # These tests cancel every job, which must never happen on somebody's real cluster.
    if "AIRSWEEP_TEST_CLUSTER" not in os.environ:
        pytest.fail("this test needs the throw-away cluster: run `make test-slurm`")


@pytest.fixture(scope="session")
def _scratch_folders():
    """Makes short ones: Ray's sockets cannot live under pytest's."""
    with tempfile.TemporaryDirectory(prefix="", dir="/tmp") as parent:
        yield lambda: _next_folder(Path(parent))


def _next_folder(parent):
    folder = parent / str(len(list(parent.iterdir())))
    folder.mkdir()
    return folder


@pytest.fixture
def new_bench(_test_cluster, _scratch_folders, tmp_path):
    """Makes Benches, and leaves the queue empty."""
    yield lambda **options: Bench(_next_folder(tmp_path), _scratch_folders(), **options)
    if waiting := slurm("squeue", "-h", "-o", "%i").split():
        slurm("scancel", "--quiet", *waiting)
    wait_for(lambda: not slurm("squeue", "-h"))


@pytest.fixture
def bench(new_bench):
    return new_bench()


@pytest.fixture(scope="session")
def local_results(_test_cluster, _scratch_folders, tmp_path_factory):
    """Those of an undisturbed `airsweep run` outside Slurm."""
    bench = Bench(tmp_path_factory.mktemp("local"), _scratch_folders())
    bench.start("run").wait()
    return results_of(bench.folder.path)


@pytest.fixture
def no_slurm(tmp_path):
    """The environment of a machine without Slurm."""
    assert shutil.which("sbatch", path=tmp_path) is None
    return {"PATH": str(tmp_path)}
