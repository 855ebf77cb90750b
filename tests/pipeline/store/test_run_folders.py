import json

import numpy as np
import pytest

from pipeline.errors import ClaimLostError, StorageError
from pipeline.store import metrics
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.files import FORMAT_VERSION
from pipeline.store.plan import Plan, runs_table
from pipeline.store.run import RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter
from sim.errors import InputError
from sim.measures import Record


def table_to(last, evaluated=()):
    return metrics.to_table([Record(n, 0.5 if n in evaluated else None) for n in range(last + 1)])


def checkpoint_at(last):
    return Checkpoint({"weights": np.arange(5, dtype=np.float32) + last}, table_to(last), 1.5)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "runs").mkdir()
    return SweepFolder(tmp_path)


@pytest.fixture
def writer(folder):
    return RunWriter(folder.run("a"), folder.claim())


def test_damage_to_a_checkpoint_is_noticed_or_harmless():
    sound = checkpoint_at(3)
    content = sound.to_bytes()
    assert all(Checkpoint.from_bytes(content[:n]) is None for n in range(0, len(content), 37))
    # The archive's directory is at its end, and no checksum covers that.
    for position in [*range(0, len(content), 41), *range(len(content) - 250, len(content))]:
        changed = bytearray(content)
        changed[position] ^= 0x40
        if found := Checkpoint.from_bytes(bytes(changed)):
            assert found.simulation.keys() == {"weights"}, position
            assert found.simulation["weights"].tolist() == [3, 4, 5, 6, 7]
            assert (found.metrics, found.seconds) == (sound.metrics, 1.5)


def test_the_only_sound_checkpoint_is_never_the_one_overwritten(folder, writer):
    for last in (1, 2, 3):
        writer.write_checkpoint(checkpoint_at(last))
    newer, older = writer.folder.checkpoint_files
    newer.write_bytes(b"")

    again = RunWriter(writer.folder, folder.claim())
    (found,), damaged = again.resume()
    assert (found.round, damaged) == (2, [newer])
    again.write_checkpoint(checkpoint_at(4))
    assert {p: c.round for p, c in writer.folder.checkpoints().items()} == {newer: 4, older: 2}


def test_a_revoked_claim_can_neither_write_nor_make_claims(folder):
    drivers = folder.claim()
    writer = RunWriter(folder.run("a"), folder.claim(drivers))
    writer.write_state(RunState("running"))
    folder.revoke()
    folder.claim()
    with pytest.raises(ClaimLostError):
        writer.write_state(RunState("failed"))
    with pytest.raises(StorageError):
        folder.claim(drivers)
    assert writer.folder.state().status == "running"


@pytest.mark.parametrize(
    ("stored", "rounds", "driven", "status"),
    [
        ("finished", 5, False, "finished"),
        ("finished", 4, False, "finished"),
        ("finished", 6, False, "pending"),
        ("interrupted", 6, False, "interrupted"),
        ("running", 6, True, "running"),
        ("running", 6, False, "interrupted"),
        ("diverged", 6, False, "diverged"),
        ("diverged", 5, False, "diverged"),
        ("diverged", 4, False, "finished"),
        ("failed", 6, False, "failed"),
        ("failed", 5, False, "finished"),
    ],
)
def test_a_run_stored_to_round_5_as_a_sweep_sees_it(folder, writer, stored, rounds, driven, status):
    writer.publish(table_to(5), RunState(stored, seconds=10.0))
    state = folder.state_of("a", rounds, driven)
    assert (state.status, state.round) == (status, min(rounds, 5))
    assert state.seconds == pytest.approx(2.0 * state.round)


def test_torn_metrics_are_read_from_the_checkpoint_and_the_run_is_not_done(folder, writer):
    writer.write_checkpoint(checkpoint_at(5))
    writer.publish(table_to(5), RunState("finished"))
    file = writer.folder.metrics_file
    file.write_bytes(file.read_bytes()[:-9])
    assert writer.folder.metrics() == table_to(5)
    assert folder.state_of("a", 5).status == "interrupted"


def test_an_evaluation_made_only_because_the_run_once_ended_there_is_hidden():
    stored = table_to(9, evaluated=(0, 3, 4, 6, 9))
    assert metrics.prefix(stored, 9, 3) == table_to(9, evaluated=(0, 3, 6, 9))
    assert metrics.prefix(stored, 4, 3) == table_to(4, evaluated=(0, 3, 4))


def test_a_later_format_is_refused_and_later_fields_are_ignored(writer):
    writer.write_state(RunState("running"))
    file = writer.folder.state_file
    stored = json.loads(file.read_text())
    file.write_text(json.dumps(stored | {"colour": "red"}))
    assert writer.folder.state().status == "running"
    file.write_text(json.dumps(stored | {"format": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="upgrade airsweep"):
        writer.folder.state()


@pytest.mark.parametrize("has_record", [True, False])
def test_the_stored_sweep_is_replaced_until_the_user_edits_it(tmp_path, has_record):
    folder, stored = SweepFolder(tmp_path), tmp_path / "sweep.toml"
    plan = Plan("a", runs_table([]))
    for text in ('name = "#1"', 'name = "#2"'):
        folder.write_plan(plan, text)
        assert stored.read_text() == text
        if not has_record:  # as the first release left it
            (tmp_path / ".sweep.sha256").unlink()
    stored.write_text("seed = 1  # mine")
    for text in ("seed = 2", "seed = 3"):
        folder.write_plan(plan, text)
        assert (stored.read_text(), folder.sweep_file.read_text()) == ("seed = 1  # mine", text)
