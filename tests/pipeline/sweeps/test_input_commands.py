"""`airsweep plan`, `data` and `new`."""

import json
import re
import subprocess
import sys

import pyarrow as pa
import pytest
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.store import metrics
from pipeline.store.run import RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter
from pipeline.sweeps import load_sweep


@pytest.fixture
def call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIRSWEEP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setattr("sim.data.files.download", lambda *_: pytest.fail("no download is due"))

    def call(*arguments, expect=0):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == expect, result.output
        return result

    return call


def test_plan_lists_the_runs_and_writes_nothing(call, tmp_path):
    result = call("plan", "paper")
    header, first, *_ = map(str.split, result.stdout.splitlines())
    assert header == ["run_id", "status", "round", "scheme", "seed", "snr_db", "pilot_length"]
    assert first[1:] == ["pending", "0/1000", "genie", "0", "-", "-"]
    assert "paper: 35 runs (35 pending)" in result.stdout
    assert re.search(r"about [\d.]+ core-hours left.*\nMemory: .* GiB", result.stdout)
    assert "Received SNR: -20.0 to 30.0 dB at each antenna" in result.stdout
    assert "mnist is not in" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_plan_json_is_all_that_standard_output_holds(call, tmp_path):
    (tmp_path / "loud.py").write_text("print('hello')\nfrom sim.schemes.genie import Genie")
    result = call(
        "plan", "paper", "--json", "--set", "scheme=loud.py:Genie,blue", "--set", "seed=3"
    )
    rows = json.loads(result.stdout)
    found = [(row["scheme"], row["seed"], row["snr_db"]) for row in rows]
    assert found == [("loud.py:Genie", 3, None), ("blue", 3, 30), ("blue", 3, 20)]
    assert all(re.fullmatch("[0-9a-f]{16}", row["run_id"]) for row in rows)


def test_plan_estimates_from_the_stored_runs(call, tmp_path):
    (tmp_path / "three.toml").write_text("[base]\nrounds = 100\n[grid]\nseed = [0, 1, 2]")
    folder = SweepFolder(tmp_path / "results/three")
    states = RunState("finished", 100, 3600.0), RunState("running", 50, 1800.0)
    for run, state in zip(load_sweep("three").runs, states, strict=False):
        folder.run(run.run_id).path.mkdir(parents=True)
        table = pa.Table.from_pylist([{"round": n} for n in range(state.round + 1)], metrics.SCHEMA)
        RunWriter(folder.run(run.run_id), folder.claim()).publish(table, state)
    printed = call("plan", "three.toml").stdout
    assert "(1 finished, 1 interrupted, 1 pending)" in printed
    # 36 s a round, for 50 + 100 rounds.
    assert "about 1.5 core-hours left (from the stored runs' speed)" in printed
    assert "the longest run needs 1 h 00 min" in printed
    shorter = call("plan", "three.toml", "--set", "rounds=50", "--set", "seed=0,1").stdout
    assert "(2 finished)" in shorter
    assert "nothing is left to run" in shorter


def test_plan_shortens_a_long_table(call):
    assert "and 10 more, which --json lists" in call("plan", "paper", "--set", "seed=1..30").stdout


def test_bad_input_has_exit_status_2_and_a_line_for_each_mistake(call):
    result = call("plan", "paper", "--set", "seed=x", "--set", "snr=1", expect=2)
    assert [line[:13] for line in result.stderr.splitlines()] == ["error: --set:"] * 2
    assert result.stdout == ""


@pytest.mark.parametrize("arguments", [("plan", "paper"), ("data", "mnist")])
def test_damaged_data_is_named(call, tmp_path, arguments):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/t10k-images-idx3-ubyte.gz").write_text("<html>403</html>")
    assert "t10k-images-idx3-ubyte.gz is a web page" in call(*arguments, expect=2).stderr


def test_plan_imports_no_heavy_library(tmp_path):
    code = (
        "import sys; from pipeline.cli import main\n"
        "main(['plan', 'paper', '--data-dir', 'none'], standalone_mode=False)\n"
        "heavy = {'torch', 'torchvision', 'numba', 'ray', 'mlflow', 'matplotlib', 'pandas'}\n"
        "sys.exit(', '.join(heavy & sys.modules.keys()) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stderr


def test_data_describes_a_set(call):
    printed = call("data", "MNIST_mini").stdout
    assert "10,000 for training and 2,000 for testing" in printed
    assert "1 × 28 × 28, divided by 255" in printed
    assert "did you mean 'cifar10'?" in call("data", "cifar-10", expect=2).stderr


def test_new_writes_a_sweep_whose_comments_work_too(call, tmp_path):
    call("new", "mes études/first")
    file = tmp_path / "mes études/first.toml"
    sweep = load_sweep(str(file))
    assert (sweep.name, len(sweep.runs), sweep.notes) == ("first", 21, [])

    file.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", file.read_text()))
    sweep = load_sweep(str(file))
    assert (sweep.name, len(sweep.runs), len(sweep.figures)) == ("my-study", 15, 1)


def test_new_copies_a_ready_made_sweep_under_its_own_name(call):
    call("new", "copy.toml", "--from", "paper")
    assert load_sweep("copy.toml").name == "copy"
    assert load_sweep("copy.toml").runs == load_sweep("paper").runs
    assert "did you mean 'paper'?" in call("new", "b.toml", "--from", "papr", expect=2).stderr


def test_new_overwrites_nothing(call, tmp_path):
    (tmp_path / "mine.toml").write_text("precious")
    for name in ("mine.toml", "mine"):
        assert "exists already" in call("new", name, expect=2).stderr
    assert "is a folder" in call("new", ".", expect=2).stderr
    assert (tmp_path / "mine.toml").read_text() == "precious"
