"""The driver's decisions, without Ray."""

import pytest

from pipeline.cluster.connect import Node
from pipeline.running.backlog import Backlog, OpenRun
from pipeline.running.threads import Load, share_cores
from sim.parameters.config import Config
from sim.planning.prepare import prepare
from tests.helpers import TINY


def job(**values):
    return OpenRun(prepare(Config(**TINY | values)))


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
