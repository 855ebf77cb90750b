"""Sites' variables and several clusters. Slurm's programs are stand-ins that note each call."""

import os
import shlex

import pytest
from click.testing import CliRunner

from pipeline.cli import main
from pipeline.host import slurm_client
from pipeline.slurm import requeue
from pipeline.slurm.partitions import largest_request
from pipeline.slurm.records import JobFiles
from pipeline.sweeps.slurm_table import SlurmSettings
from tests.helpers import write_sweep

SHOWN = {
    "*config": "ClusterName = here",
    "*partition": "PartitionName=a Default=YES Nodes=big MaxCPUsPerNode=UNLIMITED\n"
    "PartitionName=capped Default=NO Nodes=big MaxCPUsPerNode=20\n"
    "PartitionName=lean Default=NO Nodes=big DefMemPerCPU=4000\n"
    "PartitionName=old Default=NO Nodes=old",
    "*big": "NodeName=n1 CPUTot=64 CPUEfctv=62 RealMemory=100000 MemSpecLimit=4000",
    "*old": "NodeName=n2 CPUTot=32 CoreSpecCount=2 ThreadsPerCore=2",
}


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Returns the command lines so far. The job is queued until it is cancelled."""
    cases = "".join(f"{pattern}) echo {shlex.quote(text)};;\n" for pattern, text in SHOWN.items())
    answers = {
        "sbatch": "export -p > exported; echo '7;far'",
        "squeue": "echo 'CLUSTER: far'; [ -e gone ] || echo 'PENDING|Priority||1:00|0|N/A|n/a|x|'",
        "scancel": ": > gone",
        "scontrol": f'case "$*" in\n{cases}esac',
    }
    for name, answer in answers.items():
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$*" >> calls\n{answer}\n')
        (tmp_path / name).chmod(0o755)
    for name in [name for name in os.environ if name.startswith(("SLURM", "SBATCH"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    slurm_client._own_cluster.cache_clear()
    yield lambda: (tmp_path / "calls").read_text().splitlines()
    slurm_client._own_cluster.cache_clear()


def command(*arguments, **variables):
    done = CliRunner().invoke(main, [*map(str, arguments)], env=variables)
    assert done.exit_code == 0, done.output
    return done


@pytest.mark.parametrize(
    ("flags", "variables"),
    [
        (["--clusters", "far"], {}),
        (["--option", "--clusters=far"], {}),
        ([], {"SLURM_CLUSTERS": "far"}),
        ([], {"SLURM_CLUSTERS": "far", "SBATCH_CLUSTERS": "far"}),
    ],
)
def test_every_call_goes_to_the_chosen_cluster(calls, tmp_path, monkeypatch, flags, variables):
    said = command("submit", write_sweep(tmp_path), *flags, **variables).stderr
    files = JobFiles(tmp_path / "results/tiny/slurm")
    assert "\n#SBATCH --clusters=far\n" in files.script.read_text() and "CLUSTERS" not in said
    assert "Slurm job 7: queued" in command("status", "results/tiny").stdout
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    requeue.go_on(files, files.record(), None, 20, {})
    command("cancel", "results/tiny")

    asked = [line for line in calls() if not line.startswith("sbatch") and "config" not in line]
    assert all(line.split()[1] == "--clusters=far" for line in asked)
    assert {"scancel --clusters=far 7", "scontrol --clusters=far requeue Incomplete 7"} < set(asked)


def test_a_lock_is_not_taken_from_a_job_of_another_cluster(calls):
    assert not slurm_client.ThisJob().has_outlived("7", 0, "far")
    slurm_client.is_over("7", "here")
    far, here = (line for line in calls() if line.startswith("squeue"))
    assert "--clusters=far" in far and "--clusters" not in here


def test_no_variable_is_dropped_without_a_word(calls, tmp_path):
    passed = {"SBATCH_ACCOUNT": "a", "SLURM_HINT": "nomultithread", "SQUEUE_FORMAT": "%i"}
    overruled = {"SBATCH_EXPORT": "NONE", "SBATCH_PARTITION": "old", "SBATCH_WAIT": "1"}
    overruled |= {"SLURM_CLUSTERS": "near", "SRUN_CPUS_PER_TASK": "2", "SBATCH_TIMELIMIT": "5"}
    flags = "--partition", "a", "--clusters", "far", "--time", 9
    said = command("submit", write_sweep(tmp_path), *flags, **passed, **overruled).stderr
    exported = (tmp_path / "exported").read_text()
    assert all(name in exported and name not in said for name in passed)
    assert all(
        name not in exported and f"{name}={v} is not" in said for name, v in overruled.items()
    )


def test_a_sites_own_option_reaches_steps_and_the_jobs_shape_does_not():
    option = {"SLURM_SPANK__SLURM_SPANK_OPTION_cmode_gpu_cmode": "shared"}
    assert slurm_client.clean_environment(option | {"SLURM_GPUS": "3"}) == option


def test_the_users_own_export_is_kept_and_the_mlflow_server_is_added(calls, tmp_path):
    flags = "--option", "export=NONE", "--tracking-uri", "http://127.0.0.1:9", "--dry-run"
    done = command("submit", write_sweep(tmp_path), *flags)
    (line,) = (line for line in done.stdout.splitlines() if "--export" in line)
    assert "MLFLOW_TRACKING_URI" in line and "NONE" not in line and "ALL" not in line
    assert "the job lacks your other variables" in done.stderr


@pytest.mark.parametrize(
    ("settings", "cpus"),
    [
        ({}, 62),
        ({"partition": "capped"}, 20),
        ({"partition": "lean"}, 96_000 // 4000),
        ({"partition": "lean", "memory": "8G"}, 62),
        ({"partition": "old,a"}, 32 - 2 * 2),
    ],
)
def test_the_default_cpu_count_is_one_that_the_partition_can_grant(calls, settings, cpus):
    assert largest_request(SlurmSettings(**settings)) == cpus
