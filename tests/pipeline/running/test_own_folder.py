"""One sweep, run in a folder full of the user's things, into a pipe that nobody reads."""

import os
import subprocess

import pytest

from pipeline.store.sweep import SweepFolder
from tests.helpers import AIRSWEEP, PATIENCE, airsweep, states_in_mlflow, write_files, write_sweep

SCHEME = """
from airsweep import Estimate, Scheme
class Mine(Scheme):
    def aggregate(self, updates, uplink):
        from helpers import GAIN
        return Estimate(GAIN * uplink.merge(updates))
"""
NOT_OURS = "raise RuntimeError('a module of the user')"
SCHEMES = ["genie", "../one/one.py:Mine", "../zero/zero.py:Mine", "lab.mine:Mine"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("own")
    files = {"one/one.py": SCHEME, "zero/zero.py": SCHEME, "lab/mine.py": SCHEME}
    files |= {"one/helpers.py": "GAIN = 1", "zero/helpers.py": "GAIN = 0", "helpers.py": "GAIN = 2"}
    write_files(home, files | {"path/sim.py": NOT_OURS, "path/pipeline/__init__.py": NOT_OURS})
    (home / "study").mkdir()
    sweep = write_sweep(home / "study", "sweep", grid={"scheme": SCHEMES})
    sweep.write_text(f"name = 'study'  # months of notes\n{sweep.read_text()}")
    (home / "copy.toml").write_text(sweep.read_text())

    reading, writing = os.pipe()
    os.close(reading)
    command = [*AIRSWEEP, "run", sweep, "--out", ".", "--workers", "1"]
    environment = os.environ | {"PYTHONPATH": str(home / "path")}
    subprocess.run(
        command, cwd=home, env=environment, stdout=writing, stderr=writing, timeout=PATIENCE
    ).check_returncode()
    os.close(writing)
    return home


def test_each_scheme_ran_with_its_own_helper_on_the_one_worker(home):
    runs = SweepFolder(home / "study").runs()
    genie, one, zero, two = (run.metrics()["loss"].drop_null().to_pylist() for run in runs)
    assert one == genie and zero == genie[:1] * 3
    assert two[1] - two[0] == pytest.approx(2 * (one[1] - one[0]), rel=0.1)


def test_the_mirror_is_complete(home):
    assert states_in_mlflow(home / "mlflow.db") == ["FINISHED"] * 4


def test_the_users_sweep_file_is_unchanged_and_ours_is_beside_it(home):
    assert (home / "study/sweep.toml").read_text() == (home / "copy.toml").read_text()
    assert SweepFolder(home / "study").sweep_file == home / "study/sweep.as-run.toml"
    (copy,) = (home / "study").glob("source/*/*/zero/zero.py")
    assert f'"{copy.relative_to(home / "study")}:' in (home / "study/sweep.as-run.toml").read_text()


def test_a_folder_with_files_that_the_report_would_replace_is_refused(tmp_path):
    write_files(tmp_path, {"tiny/figures/accuracy.pdf": "mine", "tiny/figures/other.pdf": "mine"})
    said = airsweep("run", write_sweep(tmp_path), "--out", tmp_path, expect=2).stderr
    assert f"would overwrite {tmp_path}/tiny/figures/accuracy.pdf: use another --out" in said
    assert [path.name for path in (tmp_path / "tiny").iterdir()] == ["figures"]
