"""The driver's decisions, without Ray."""

import os
import signal

import pytest

from pipeline.running import ray_setup
from pipeline.running.backlog import Backlog, Job
from pipeline.running.cluster import Node
from pipeline.running.signals import Stopped, catching
from pipeline.running.threads import Load, share_cores
from sim.parameters.config import Config
from sim.planning.prepare import prepare
from tests.helpers import TINY


def job(**values):
    return Job(prepare(Config(**TINY | values)))


def drain(backlog, cause_of):
    """Take runs one at a time, failing those with a cause, and return the configs tried."""
    tried = []
    while backlog and not backlog.hopeless:
        taken = backlog.take()
        tried.append(taken.setup.config)
        if cause := cause_of(taken.setup.config):
            backlog.note_failure(taken, cause, rounds_made=0)
        else:
            backlog.note_success()
    return tried


def test_most_work_left_goes_first_and_earlier_failures_last():
    short, costly = job(rounds=10), job(rounds=10, local_steps=500)
    nearly_done, failed = job(rounds=100), job(rounds=10_000)
    nearly_done.round, failed.failed_before = 99, True
    backlog = Backlog([failed, nearly_done, short, costly])
    assert backlog.rounds_left == 10_021
    assert [backlog.take() for _ in range(4)] == [costly, short, nearly_done, failed]


def test_one_broken_scheme_does_not_stop_the_others():
    jobs = [job(scheme="blue", seed=seed, rounds=99) for seed in range(5)] + [job(scheme="genie")]
    assert len(drain(Backlog(jobs), lambda config: config.scheme == "blue" and "Bug")) == 6


def test_a_bug_in_all_runs_stops_the_sweep_once_each_scheme_has_met_it():
    schemes = ["blue", "genie", "sum-same", "sum-diff"]
    jobs = [job(scheme=scheme, seed=seed) for scheme in schemes for seed in range(5)]
    tried = drain(Backlog(jobs), lambda config: f"Traceback\nIndexError: index {config.seed}")
    assert sorted(config.scheme for config in tried) == sorted(schemes)


def test_failures_of_different_kinds_do_not_stop_the_sweep():
    jobs = [job(seed=seed) for seed in range(6)]
    assert len(drain(Backlog(jobs), lambda config: "AB"[config.seed == 0])) == 6


def test_a_run_that_gets_further_lifts_the_early_stop():
    backlog = Backlog(job(seed=seed) for seed in range(6))
    drain(backlog, lambda _: "Bug")
    backlog.note_progress(1)
    assert backlog.hopeless
    backlog.note_progress(10)
    assert not backlog.hopeless


@pytest.mark.parametrize(
    ("loads", "limit", "threads"),
    [
        ([("a", 30, 20), ("a", 10, 20)], None, [3, 1]),  # both then end after 10
        ([("a", 30, 2), ("a", 10, 20)], None, [2, 2]),  # no more threads than clients
        ([("a", 1, 20), ("b", 99, 20)], None, [4, 2]),  # cores do not cross nodes
        ([("a", 1, 20), ("b", 99, 20)], 3, [1, 2]),
        ([("b", 5, 20)] * 2, None, [1, 1]),
        ([("vanished", 5, 20)], None, [1]),
    ],
)
def test_spare_cores_go_to_the_runs_that_would_end_last(loads, limit, threads):
    assert share_cores([Load(*load) for load in loads], {"a": 4, "b": 2}, limit) == threads


@pytest.mark.parametrize(("gpus_per_run", "slots"), [(0, 32), (1, 3), (0.1, 30), (0.4, 6)])
def test_gpus_limit_the_runs_on_a_node(gpus_per_run, slots):
    assert Node("a", cpus=32, cores=32, gpus=3, memory=1e9).slots(gpus_per_run) == slots


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "50000 100000",
                "job/memory.max": "12345",
                "job/step/cpu.max": "max 100000",
                "job/step/memory.max": "max",
            },
        ),
        (
            "3:memory:/job\n2:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "12345",
            },
        ),
    ],
)
def test_control_groups_limit_cores_and_memory(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(ray_setup, "_CGROUPS", tmp_path)
    monkeypatch.setattr(ray_setup, "_MEMBERSHIP", tmp_path / "membership")
    assert (ray_setup.usable_cpus(), ray_setup.usable_memory()) == (1, 12345)


def test_the_affinity_mask_limits_cores():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert ray_setup.usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_long_temporary_folder_is_passed_over(tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 50)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(long))
    with ray_setup.private_folder() as folder:
        assert len(str(folder)) < 40 and folder.stat().st_mode & 0o777 == 0o700
    assert not folder.exists()


def test_an_early_signal_is_kept_for_an_inner_block_and_only_ctrl_c_insists():
    before = signal.getsignal(signal.SIGUSR1)
    with catching():
        signal.raise_signal(signal.SIGUSR1)
        signal.raise_signal(signal.SIGTERM)
        with catching() as stop:
            with pytest.raises(Stopped), stop.interrupting():
                pytest.fail("it should not have begun")
            assert (stop.signal, stop.insisted) == (signal.SIGUSR1, False)
            signal.raise_signal(signal.SIGINT)
            assert stop.insisted
    assert signal.getsignal(signal.SIGUSR1) == before


def test_a_sigterm_that_meets_rays_handler_is_still_a_request_to_stop():
    def like_rays(number, _frame):
        raise SystemExit(number)

    with catching() as stop:
        with pytest.raises(Stopped), stop.interrupting():
            signal.signal(signal.SIGTERM, like_rays)
            signal.raise_signal(signal.SIGTERM)
        assert stop.signal == signal.SIGTERM
        assert signal.getsignal(signal.SIGTERM) is not like_rays
