import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.slurm import script
from pipeline.slurm.records import JobFiles
from pipeline.sweeps.slurm_table import SlurmSettings
from sim.errors import InputError
from tests.helpers import airsweep, write_sweep

AWKWARD = [
    "two  words",
    'it\'s "quoted"',
    "$HOME $(touch oops) `touch oops`",
    "100%j {{ 7 * 7 }}",
    "a\n#SBATCH --nodes=99\ntouch oops",
    "dos\r\nback\\slash\\",
    os.fsdecode(b"caf\xe9 caf\xc3\xa9"),
]


def directives(text):
    return [line.split(" ", 1)[1] for line in text.split("\n") if line.startswith("#SBATCH ")]


def test_bash_hands_on_every_argument_unchanged(tmp_path, monkeypatch):
    echo = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    monkeypatch.setattr(script, "python_command", lambda _: echo)
    text = script.render("x", SlurmSettings(), JobFiles(Path("/", *AWKWARD)), AWKWARD)
    done = subprocess.run(["bash"], input=os.fsencode(text), cwd=tmp_path, capture_output=True)
    assert json.loads(done.stdout) == AWKWARD
    assert not list(tmp_path.iterdir())
    assert "--nodes=99" not in directives(text) and "\r" not in text


# An hour's job stops two minutes early, and a minute's job keeps most of its minute.
@pytest.mark.parametrize(("time", "lead"), [("60", 120), ("5", 30), ("1", 10), (None, 60)])
def test_the_warning_leaves_a_short_job_time_to_work(time, lead):
    text = script.render("x", SlurmSettings(time=time), JobFiles(Path("/r")), [])
    assert f"--signal=B:USR1@{lead}" in directives(text)


def test_no_requeue_is_respected():
    text = script.render("x", SlurmSettings(options="no-requeue"), JobFiles(Path("/r")), [])
    assert "--no-requeue" in directives(text) and "--requeue" not in directives(text)


def test_broken_set_up_lines_are_refused():
    with pytest.raises(InputError, match="not valid bash"):
        script.render("x", SlurmSettings(setup="echo 'open"), JobFiles(Path("/r")), [])


def test_a_dry_run_prints_the_script_and_writes_nothing(tmp_path, no_slurm):
    table = {"partition": "long", "nodes": 1, "setup": ["module load python"]}
    sweep = write_sweep(tmp_path, grid={"seed": [0, 1]}, slurm=table)
    flags = ["--nodes", 3, "--tracking-uri", "http://me:secret@127.0.0.1:9", "--dry-run"]
    done = airsweep("submit", sweep, *flags, cwd=tmp_path, env=no_slurm)
    assert {"--nodes=3", "--partition=long", "--open-mode=append"} <= set(directives(done.stdout))
    assert "\nmodule load python\n" in done.stdout and "secret" not in done.stdout
    assert "more CPUs (3) than there are runs to do (2)" in done.stderr
    assert list(tmp_path.iterdir()) == [sweep]


def test_without_sbatch_the_way_out_is_named(tmp_path, no_slurm):
    sweep = write_sweep(tmp_path)
    done = airsweep("submit", sweep, cwd=tmp_path, env=no_slurm, expect=2)
    assert "there is no sbatch" in done.stderr and "airsweep run" in done.stderr
    assert list(tmp_path.iterdir()) == [sweep]
