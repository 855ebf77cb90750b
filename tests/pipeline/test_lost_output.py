"""Commands whose standard output or standard error is full or closed."""

import json
from pathlib import Path

import pytest

from pipeline.store.sweep import SweepFolder
from tests.helpers import airsweep, store_directly

pytestmark = [
    pytest.mark.faults,
    pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full"),
]


def redirected(how, *arguments, **options):
    return airsweep(*arguments, launcher=("sh", "-c", f'exec "$@" {how}', "sh"), **options)


@pytest.fixture
def sweep(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('[base]\nupdates = "gaussian"\nupdate_size = 8\nscheme = "genie"\nrounds = 2')
    return path


@pytest.mark.parametrize(
    ("how", "cause"), [(">/dev/full", "No space left on device"), (">&-", "it is closed")]
)
def test_a_command_that_only_prints_fails_in_one_line(sweep, tmp_path, how, cause):
    folder = store_directly(sweep, tmp_path)
    for arguments in (["plan", sweep], ["status", folder.path, "--json"]):
        said = redirected(how, *arguments, expect=1).stderr
        assert said == f"warning: cannot write standard output: {cause}\n"


@pytest.mark.parametrize("how", ["2>/dev/full", "2>&-"])
def test_lost_messages_change_neither_the_output_nor_the_exit_status(sweep, tmp_path, how):
    noted = redirected(how, "plan", "paper", "--json", "--data-dir", tmp_path, "--set=seed=0")
    assert json.loads(noted.stdout)
    assert redirected(how, "status", tmp_path, expect=2).stdout == ""


@pytest.mark.parametrize("how", [">/dev/full 2>&1", "<&- >&- 2>&-"])
def test_a_sweep_runs_to_its_end_and_succeeds(sweep, tmp_path, how):
    redirected(how, "run", sweep, "--out", tmp_path, "--workers=1", "--no-mlflow")
    folder = SweepFolder(tmp_path / "s")
    assert [run.state.status for run in folder.runs()] == ["finished"]
    assert folder.report_file.exists()
