"""What a rehearsal finds, and what then becomes of stored runs. Ray is not needed for that."""

import json
from pathlib import Path

import numpy as np
import pytest

from pipeline.running import rehearsal
from pipeline.running.mailbox import Mailbox
from pipeline.running.options import RunOptions
from pipeline.running.session import open_session
from pipeline.running.worker import WorkerSettings, attempt_run
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import combination_of
from pipeline.sweeps import load_sweep
from sim import simulate

pytestmark = pytest.mark.slow

START = """
import os, time, airsweep, numpy as np
AT_IMPORT = np.random.rand()
def plain(channels): return np.linalg.pinv(channels)
class Mine(airsweep.Blue):
    def __init__(self, system, *, rate=1.0, mode="a"):
        super().__init__(system)
        self.count = 0
    def merge(self, recovered, uplink):
        n = uplink.round
"""
LINK = {"updates": "gaussian", "update_size": 40, "clients": 2, "scheme": "mine.py:Mine"}


def write(lines):
    lines = lines.replace("rounds", "self.system.config.rounds")
    Path("mine.py").write_text(f"{START}        {lines}\n        return x * recovered[0]\n")


def sweep_of(name="s", **values):
    return load_sweep({"name": name, "base": LINK | values})


def run(name="s", revised=None, **values):
    """As the driver does, with one attempt for the run. Returns that run, and how it ended."""
    sweep, folder = sweep_of(name, **values), SweepFolder(Path("out", name).absolute())
    end, settings = None, WorkerSettings("auto", "cpu", 60, None, Path.cwd(), [])
    with open_session(sweep, folder) as session:
        session.survey({}, RunOptions(revised=revised))
        session.write_plan("")
        for each in session.open_runs:
            mailbox, stored = (
                Mailbox.create(folder.claim(session.claim)),
                folder.run(each.setup.run_id),
            )
            end = attempt_run(each.setup, None, settings, stored, mailbox, "here", each.verdict)
    return next(folder.runs()), end


def errors(stored):
    return stored.metrics()["aggregation_nmse"].to_pylist()


def unbroken(rounds):
    return [each.aggregation_nmse for each in simulate(sweep_of(rounds=rounds).runs[0].config)]


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ("self.count += 1; x = 1 / self.count", "changes self.count from round to round"),
        ("x = 1 - n / (rounds + 1)", "another number of rounds"),
        ("x = 0.1 if n > 0.8 * rounds else 1", "another number of rounds"),
        ("x = 1 if n < 50 else 1 - n / (rounds + 1)", "another number of rounds"),
        ("x = np.random.default_rng().random()", "other results each time"),
        ("x = AT_IMPORT", "other results each time"),
        ("x = hash('noise') % 1000", "other results each time"),
        ("x = next(self.state.setdefault('n', iter(range(9))))", "range_iterator in `state`"),
    ],
)
def test_a_fault_is_found_and_its_part_alone_is_named(own_folder, monkeypatch, lines, fault):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    write(lines)
    (setup,) = sweep_of(rounds=30, combiner="mine.py:plain").runs
    found = rehearsal.rehearse(setup, None).fault
    assert fault in found and found.startswith("scheme = 'mine.py:Mine' ") and "plain" not in found


def test_a_timing_among_the_metrics_is_no_fault(own_folder, capsys):
    write("x = 1; self.state['t'] = time.time(); airsweep.log_metric('t', time.time())")
    run(rounds=6)
    stored, _ = run(rounds=9)
    assert [each["from_round"] for each in stored.folder.provenance()] == [0, 6]
    assert (
        capsys.readouterr().err
        == "Rehearsing mine.py:Mine, to check that it can be stopped and resumed\n"
    )


def test_a_schedule_is_neither_extended_nor_cut_short_nor_copied_and_nothing_is_lost(
    own_folder, capsys
):
    write("x = 1 - n / (rounds + 1)")
    for rounds in (5, 8, 6):
        stored, _ = run(rounds=rounds)
        assert errors(stored) == unbroken(rounds) and not stored.folder.has_checkpoint()
    assert capsys.readouterr().err.count("start again from round 0, since they were") == 2
    assert len(list(own_folder.glob("out/s/superseded/*/*/metrics.parquet"))) == 2
    assert run(rounds=6)[1] is None
    assert run("other", rounds=6)[1][0].end == "finished"


# It counts rounds itself, so no rehearsal can skip to where its schedule begins.
COUNTED = "t = self.state['t'] = self.state.get('t', 0) + 1; x = 1 + (t > max(6, rounds // 2))"


def test_a_schedule_that_rehearsal_misses_is_found_when_rounds_change(own_folder, capsys):
    write(COUNTED)
    run(rounds=20)
    assert "warning" not in capsys.readouterr().err
    for name in ("other", "s"):
        assert errors(run(name, rounds=16)[0]) == unbroken(16)
    result, _ = run("other", rounds=22)[1]
    assert result.end == "cannot resume" and "another number of rounds" in result.detail


def test_long_runs_of_code_that_reads_rounds_are_kept_with_a_warning(
    own_folder, monkeypatch, capsys
):
    write("print(n, 'of', rounds); x = 1")
    run(rounds=10)
    assert run(rounds=12)[1][1].warnings == []  # a short one is checked from its start
    monkeypatch.setattr("pipeline.running.replay._LONGEST_REPLAY_SECONDS", 0)
    monkeypatch.setattr("pipeline.store.verdicts.CHEAP_SECONDS", 0)
    result, report = run(rounds=14)[1]
    assert result.end == "finished" and "reads config.rounds" in report.warnings[0]
    assert run(rounds=5)[1] is None and "reads config.rounds" in capsys.readouterr().err


def as_a_release_left_it(stored):
    """With no `rounds` in its provenance, and the state as flat arrays under texts."""
    attempts = [{**each, "revisions": {}} for each in stored.folder.provenance()]
    for each in attempts:
        del each["rounds"]
    stored.folder.provenance_file.write_text(json.dumps(attempts))
    for path, saved in stored.folder.checkpoints().items():
        arrays = {k: x for k, x in saved.simulation.items() if "/." not in k and k != "unsaved"}
        arrays["scheme/0"] = np.array(saved.round)
        path.write_bytes(Checkpoint(arrays, saved.metrics, saved.seconds).to_bytes())


def test_a_run_that_a_release_resumed_wrongly_is_made_again_unless_it_is_to_be_kept(
    own_folder, capsys
):
    write("x = self.state[0] = self.state.get(0, 0) + 1")
    run(rounds=5)
    as_a_release_left_it(run(rounds=8)[0])
    assert run(rounds=8, revised="keep")[1] is None
    stored, _ = run(rounds=8)
    assert "a checkpoint of an earlier airsweep" in capsys.readouterr().err
    (attempt,) = stored.folder.provenance()
    assert attempt["revisions"]["resuming your own code"] == 2 and errors(stored) == unbroken(8)

    as_a_release_left_it(stored)
    assert run(rounds=8)[1] is None  # made in one go, and so right


def test_a_replay_finds_memory_that_starts_after_the_rehearsal(own_folder):
    write("self.count += n > 5; x = 1 + self.count")
    run(rounds=12)
    result, _ = run(rounds=14)[1]
    assert result.end == "cannot resume" and "self.count" in result.detail


def test_a_long_run_goes_on_with_a_warning_if_what_it_lost_has_not_mattered(
    own_folder, monkeypatch
):
    write("self.count += 1; x = 1")
    run(rounds=12)
    assert run(rounds=14)[1][0].end == "start again"
    monkeypatch.setattr("pipeline.running.replay.CHEAP_SECONDS", 0)
    result, report = run(rounds=14)[1]
    assert result.end == "finished" and "changes self.count" in report.warnings[0]


@pytest.mark.parametrize(
    ("lines", "reason", "tries"),
    [
        ("x = 1 / (n - 2)", "since it raised ZeroDivisionError", 2),
        ("os._exit(3)", "since its process ended with the status 3", 2),
        ("x = np.nan", "since it diverged in round 1", 2),
        ("time.sleep(600)", "since that takes over", 1),
    ],
)
def test_code_that_cannot_be_rehearsed_gets_a_note_and_is_not_refused(
    own_folder, monkeypatch, capsys, lines, reason, tries
):
    monkeypatch.setattr(rehearsal, "_LONGEST_SECONDS", 1 if "sleep" in lines else 120)
    write(lines)
    for _ in range(2):
        with open_session(sweep_of(), SweepFolder(own_folder / "out" / "s")) as session:
            session.survey({}, RunOptions())
            assert len(session.open_runs) == 1
    assert capsys.readouterr().err.count(reason) == tries


def test_one_rehearsal_stands_for_all_numbers_but_not_for_a_switch_or_an_edit(own_folder):
    def combination(**values):
        return combination_of(sweep_of(**values).runs[0])

    write("x = 1")
    usual = combination()
    assert usual == combination(seed=1, snr_db=3, rounds=7, scheme_options={"rate": 0.5})
    others = [combination(scheme_options=each) for each in ({"rate": 0}, {"mode": "b"})]
    write("x = 2")
    assert len({usual, *others, combination()}) == 4 and combination(scheme="blue") is None
