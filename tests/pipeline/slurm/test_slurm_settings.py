import codecs
import datetime

import pytest

from pipeline.resources import shipped
from pipeline.slurm.request import fit, gather
from pipeline.sweeps.slurm_table import SlurmSettings, check_table, merge, seconds_of
from sim.errors import InputError


# The six forms that sbatch's manual lists.
@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        ("90", 90 * 60),
        ("2:30", 2 * 60 + 30),
        ("2:00:05", 2 * 3600 + 5),
        ("1-2", 26 * 3600),
        ("1-2:03", 26 * 3600 + 3 * 60),
        ("1-02:03:04", 26 * 3600 + 3 * 60 + 4),
    ],
)
def test_time_limits_are_read_as_slurm_reads_them(time, seconds):
    assert seconds_of(time) == seconds


@pytest.mark.parametrize(
    ("table", "option"),
    [
        ({"nodes": 2.0}, "--nodes=2"),
        ({"cpus-per-node": "4"}, "--cpus-per-task=4"),
        ({"time": datetime.time(2, 30)}, "--time=02:30:00"),
        ({"time": 90}, "--time=90"),
        ({"account": 1234}, "--account=1234"),
        ({"mem": "16 gb"}, "--mem=16G"),
        ({"memory": 4000}, "--mem=4000M"),
        ({"memory": "1.5G"}, "--mem=1536M"),
        ({"gpus_per_node": "a100:2"}, "--gpus-per-node=a100:2"),
        ({"options": "--gpu_cmode=shared"}, "--gpu_cmode=shared"),
        ({"options": "exclusive"}, "--exclusive"),
        ({"options": ["#SBATCH --mail-type END"]}, "--mail-type=END"),
        ({"options": ['--comment="a b"']}, "--comment=a b"),
    ],
)
def test_settings_as_people_write_them(table, option):
    assert option in merge({"": table}).requests()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"partiton": "a"}, "slurm.partiton is not a Slurm setting; did you mean 'partition'?"),
        ({"nodes": 0}, "slurm.nodes = 0: must be greater than or equal to 1"),
        ({"nodes": True}, "slurm.nodes = True: must be a number"),
        ({"time": "2h"}, "slurm.time = '2h': must be minutes"),
        ({"memory": "lots"}, "must be a size"),
        ({"partition": "a\n#SBATCH --nodes=99"}, "must be one line"),
        ({"gpus_per_run": 2}, "a share of one GPU"),
        ({"setup": [1]}, "slurm.setup = 1"),
        ({"options": ["-N 2"]}, "in its long form"),
        ({"options": ["--hold", "--mem=1G"]}, "'--mem=1G': --mem has a setting of its own, memory"),
        ({"options": ["cpus_per_task=2"]}, "has a setting of its own, cpus_per_node"),
        ({"options": ["cpus-per-gpu=2"]}, "set cpus_per_node"),
        ({"options": ["--output=x"]}, "needs --output left as it is"),
        ({"mem": "1G", "memory": "2G"}, "given twice"),
    ],
)
def test_a_mistake_is_named(table, words):
    [problem] = check_table(table)
    assert words in problem


def test_flags_beat_the_profile_which_beats_the_sweep_and_lists_add_up(tmp_path):
    profile = tmp_path / "site.toml"
    text = '# café\r\n[slurm]\r\nnodes = 2\r\naccount = "site"\r\nsetup = "b"\r\n'
    profile.write_bytes(codecs.BOM_UTF16_LE + text.encode("utf-16-le"))
    table = {"nodes": 1, "account": "sweep", "qos": "sweep", "setup": ["a"]}
    settings = gather(table, profile, {"nodes": "3", "qos": None, "setup": ("c",)}, [])
    assert (settings.nodes, settings.account, settings.qos) == (3, "site", "sweep")
    assert settings.setup == ("a", "b", "c")


def test_mistakes_in_the_profile_and_the_flags_come_together(tmp_path):
    profile = tmp_path / "site.toml"
    profile.write_text('time = "soon"')
    with pytest.raises(InputError) as raised:
        gather({}, profile, {"cpus_per_node": "many"}, [])
    in_profile, in_flags = raised.value.problems
    assert in_profile.startswith(f"{profile}: time") and in_flags.startswith("--cpus-per-node")


def test_runs_use_gpus_exactly_when_the_job_has_them():
    assert gather({}, None, {}, []).gpus_per_run == 0
    assert gather({"gpus_per_node": 2}, None, {}, []).gpus_per_run == 1
    assert gather({"options": "gres=gpu:1"}, None, {}, []).gpus_per_run == 1
    with pytest.raises(InputError, match="asks for no GPU"):
        gather({"gpus_per_run": 0.5}, None, {}, [])


@pytest.mark.parametrize(
    ("options", "on_each_of_two_nodes"),
    [
        ("gres=gpu", 1),
        ("gres=gpu:a100", 1),
        ("gres=gpu:2080ti:3", 3),
        ("gres=gpu:2080:3", 3),
        ("gres=tmp:10G,gpu:1g.5gb:2,gpu:v100:1", 3),
        ("gres=shard:6", 1),
        ("gres=mps:50", 1),
        ("gres=gpumem:10", 0),
        ("gres=gpu:0", 0),
        ("gres=gpu:4 gres=none", 0),
        ("gpus=a100:5", 3),
        ("gpus-per-task=2", 2),
        ("gpus-per-socket=2 sockets-per-node=2", 4),
        ("tres-per-task=cpu=4,gres/gpu:a100=2", 2),
        ("tres-per-task=gres/gpu=3", 3),
        ("tres-per-task=gres:gpu:2", 2),
        ("gpu-bind=closest", 0),
    ],
)
def test_gpus_are_counted_however_they_are_asked_for(options, on_each_of_two_nodes):
    assert SlurmSettings(nodes=2, options=options.split()).gpu_count == on_each_of_two_nodes


@pytest.mark.parametrize(("total", "is_noted"), [(4, False), (6, True)])
def test_two_ways_of_asking_get_a_note_if_they_disagree(total, is_noted):
    gather({"nodes": 2, "gpus_per_node": 2, "options": f"gpus={total}"}, None, {}, notes := [])
    assert (f"--gpus-per-node=2 and --gpus={total} ask for different" in str(notes)) == is_noted


def test_a_variable_asks_for_gpus_unless_an_option_overrules_it(monkeypatch):
    monkeypatch.setenv("SBATCH_TRES_PER_TASK", "gres/gpu=2")
    assert gather({}, None, {}, []).gpu_count == 2
    assert gather({"options": "tres-per-task=cpu=1"}, None, {}, []).gpus_per_run == 0


@pytest.mark.parametrize(("name", "gpus_per_run"), [("cpu", 0), ("gpu", 0.25)])
def test_the_example_profiles_work_with_every_setting_uncommented(name, gpus_per_run, tmp_path):
    lines = (shipped("slurm") / f"{name}.toml").read_text().splitlines()
    profile = tmp_path / "profile.toml"
    profile.write_text("\n".join(x.removeprefix("# ") if " = " in x else x for x in lines))
    settings = gather({}, profile, {}, [])
    assert settings.account == "my-project" and settings.gpus_per_run == gpus_per_run


@pytest.mark.parametrize(
    ("asked", "runs", "cpus", "warned"),
    [
        ({"nodes": 2}, 5, 3, False),
        ({"nodes": 4}, 3, 1, True),
        ({"nodes": 2, "cpus_per_node": 4}, 8, 4, False),
        ({"nodes": 2, "cpus_per_node": 4}, 7, 4, True),
        ({"gpus_per_node": 2, "gpus_per_run": 0.5}, 7, 4, False),
    ],
)
def test_cpus_follow_the_runs(asked, runs, cpus, warned, no_slurm, monkeypatch):
    monkeypatch.setenv("PATH", no_slurm["PATH"])
    notes = []
    assert fit(SlurmSettings(**asked), runs, notes).cpus_per_node == cpus
    assert bool(notes) == warned
