"""One attempt at one run: the body of a task. It writes nothing but its own run's folder."""

import contextlib
import dataclasses
import os
import socket
import time
import traceback
from bdb import BdbQuit
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pyarrow as pa

from pipeline.errors import ClaimLostError, StorageError
from pipeline.host.signals import StopRequest, catching
from pipeline.running import provenance
from pipeline.running.mailbox import STOP, Mailbox, Report
from pipeline.running.replay import REPLAYED_ROUNDS, Resumption, StartAgain
from pipeline.store import metrics
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.origins import engine_for
from pipeline.store.own_inputs import checksums_of, frozen_weights_of, may_read_in_native_code
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.verdicts import Verdict
from pipeline.store.writer import RunWriter
from sim.data import use_loaded_dataset
from sim.data.dataset import Dataset
from sim.errors import InputError, slips_kept_in
from sim.learning.engine import DISAGREEMENT
from sim.measures import Record
from sim.parts.namespace import follow_callers_path
from sim.parts.opened import FileWatch
from sim.parts.stage import Stages
from sim.planning.prepare import Setup, engine_of
from sim.planning.revisions import RESUMING, revision_of, revisions_of
from sim.simulation import Simulation

_MAIL_SECONDS = 0.5
_PUBLISH_SECONDS = 5.0
_PUBLISH_SHARE = 0.01  # of the run's time at most, however long its table or slow the disk


@dataclass(frozen=True)
class WorkerSettings:
    """What all runs of a sweep share."""

    engine: str
    device: str
    checkpoint_seconds: float
    commit: str | None
    working_folder: Path
    import_path: list[str]


@dataclass(frozen=True)
class Result:
    """How an attempt ended."""

    end: Literal[
        "finished",
        "diverged",
        "interrupted",
        "failed",
        "died",
        "unseen",  # this and the next say that the results folder is at fault
        "unwritable",
        "used worker",  # in which other runs have left something that the user's code could meet
        "start again",  # this time
        "cannot resume",  # ever
    ]
    detail: str = ""
    error: type[StorageError] = StorageError  # if it is unwritable


def attempt_run(
    setup: Setup,
    dataset: Dataset | None,
    settings: WorkerSettings,
    folder: RunFolder,
    mailbox: Mailbox,
    node: str,
    verdict: Verdict = Verdict(),  # noqa: B008
    rung: int | None = None,
) -> tuple[Result, Report]:
    """Take the run from its last checkpoint to its end or to `rung`, unless told to stop."""
    report = Report(node)
    with catching() as stop:
        try:
            if mailbox.ordered_threads() == STOP:
                return Result("interrupted"), report
            writer = RunWriter(folder, mailbox.claim)
            work = _Work(setup, verdict, settings, writer, mailbox, report, stop, rung)
            return work.make(dataset), report
        except ClaimLostError:
            return Result("unseen", socket.gethostname()), report
        except StorageError as error:
            return Result("unwritable", str(error), type(error)), report


class _Work:
    def __init__(
        self,
        setup: Setup,
        verdict: Verdict,
        settings: WorkerSettings,
        writer: RunWriter,
        mailbox: Mailbox,
        report: Report,
        stop: StopRequest,
        rung: int | None,
    ) -> None:
        self._setup = setup
        self._last_round = rung or setup.config.rounds
        self._verdict = verdict
        self._stop = stop
        self._settings = settings
        self._writer = writer
        self._mailbox = mailbox
        self._report = report
        self._state = writer.folder.state()
        self._had_ended = self._state.status in DONE
        self._table = metrics.SCHEMA.empty_table()
        self._records: list[Record] = []  # not yet in the table
        self._summaries: dict[str, str] = {}  # of the parts' own metrics
        self._seconds = 0.0
        self._saved_round = -1
        self._next_mail = 0.0
        self._files = FileWatch()
        self._opened_before: dict[str, str] = {}  # for the rounds that this attempt goes on from

    def make(self, dataset: Dataset | None) -> Result:
        try:
            with self._watching_own_code(), slips_kept_in(self._report.slips):
                with use_loaded_dataset(self._setup.dataset, dataset), self._watching_calls():
                    simulation, checkpoints = self._begin(dataset)
                self._resume(simulation, checkpoints)
                if simulation.round < self._saved_round:  # stopped during a replay
                    self._publish("interrupted", self._metrics())
                    return Result("interrupted")
                self._advance(simulation)
                return self._end(simulation)
        except StartAgain as need:
            return Result("cannot resume" if need.is_a_fault else "start again", need.reason)
        except (ClaimLostError, StorageError, BdbQuit):  # the last is `quit` in a debugger
            raise
        except (Exception, SystemExit) as error:  # users' code may call sys.exit
            cause = str(error) if isinstance(error, InputError) else traceback.format_exc().strip()
        # With its last row, the run would read as finished.
        self._publish("failed", self._metrics().slice(0, self._last_round), cause)
        return Result("failed", cause)

    @contextlib.contextmanager
    def _watching_own_code(self) -> Iterator[None]:
        """For the files that it reads, and the variables that it leaves changed."""
        _import_as_the_driver_does(self._settings)
        is_there = self._setup.parts.own_in_the_rounds()
        with self._files.watching() if is_there else contextlib.nullcontext():
            unbuilt = Stages(self._setup.parts)
            before = unbuilt.memory()
            try:
                yield
            finally:
                self._report.left_traces = unbuilt.memory() != before

    def _watching_calls(self, is_early: bool = True) -> contextlib.AbstractContextManager[None]:
        return self._files.watching_calls(is_early and may_read_in_native_code(self._setup))

    def _begin(self, dataset: Dataset | None) -> tuple[Simulation, list[Checkpoint]]:
        settings = self._settings
        self._setup.check_unchanged()
        engine = engine_for(self._writer.folder, self._setup, settings.engine, settings.device)
        simulation = Simulation(self._setup, dataset, engine=engine, device=settings.device)
        if simulation.source.engine_name != engine_of(self._setup, engine, settings.device):
            self._report.warnings.append(f"trains with torch: the compiled engine {DISAGREEMENT}")
        self._summaries = simulation.own_metrics.summaries
        checksum = self._data_checksum(dataset)
        frozen = frozen_weights_of(self._setup)
        checkpoints = self._read_checkpoints()
        self._writer.write_config(self._setup.parameters(), simulation.predicted_sinr)
        self._add_provenance(checksum, simulation.source.engine_name)
        self._state = dataclasses.replace(
            self._state, status="running", error=None, data_checksum=checksum, frozen=frozen
        )
        if not self._writer.folder.has_metrics_of(self._state):
            self._state = dataclasses.replace(self._state, round=0, metrics_bytes=None)
        self._note_inputs()
        self._writer.write_state(self._state)
        return simulation, checkpoints

    def _note_inputs(self) -> None:
        """The first checksum of a file stays, so that a change in the middle of a run shows."""
        opened = checksums_of(self._setup, self._files) | self._opened_before
        self._state = dataclasses.replace(self._state, opened=opened or None)

    def _data_checksum(self, dataset: Dataset | None) -> str | None:
        sent = {name: dataset.checksum} if (name := self._setup.dataset) and dataset else {}
        return " ".join(self._setup.checksums(sent).values()) or None

    def _read_checkpoints(self) -> list[Checkpoint]:
        checkpoints, damaged = self._writer.resume()
        for newest in checkpoints[-1:]:
            self._table, self._seconds = newest.metrics, newest.seconds
            self._saved_round, self._opened_before = newest.round, self._state.opened or {}
        report = self._report
        report.first_round = report.round = report.saved_round = max(self._saved_round, 0)
        if damaged:
            names = " and ".join(path.name for path in damaged)
            report.warnings.append(f"has a damaged {names}: it goes on from round {report.round}")
        elif self._had_ended and not checkpoints:
            report.warnings.append("has no checkpoint: it starts again from round 0")
        return checkpoints

    def _resume(self, simulation: Simulation, checkpoints: list[Checkpoint]) -> None:
        if not checkpoints:
            return
        *older, newer = checkpoints
        if not self._setup.parts.own_in_the_rounds():
            simulation.restore(newer.simulation)
            return
        attempts = self._writer.folder.provenance()
        replay = Resumption(
            self._setup, self._verdict, older[0] if older else None, newer, attempts
        )
        self._report.warnings += replay.resume(simulation, lambda: self._must_stop(simulation))

    def _add_provenance(self, checksum: str | None, engine: str | None) -> None:
        settings = self._settings
        revisions = revisions_of(self._setup, engine, settings.device)
        revisions |= {RESUMING: revision_of(RESUMING)} if self._verdict.was_resumed_wrongly else {}
        entry = provenance.describe_attempt(
            from_round=self._report.first_round,
            rounds=self._setup.config.rounds,
            engine=engine,
            device=settings.device if engine else "cpu",
            data_checksum=checksum,
            commit=settings.commit,
            revisions=revisions,
        )
        if change := provenance.change_of_machinery(self._writer.folder.provenance(), entry):
            self._report.warnings.append(change)
        self._writer.add_provenance(entry)

    def _advance(self, simulation: Simulation) -> None:
        now = time.monotonic()
        next_publication = now + _PUBLISH_SECONDS
        next_checkpoint = now + self._settings.checkpoint_seconds
        has_replays = bool(self._setup.parts.own_in_the_rounds())
        near_the_end = self._last_round - REPLAYED_ROUNDS
        while not (self._is_done(simulation) or self._stop.signal):
            now = time.monotonic()
            if now >= next_checkpoint or (has_replays and simulation.round == near_the_end > 0):
                self._checkpoint(simulation)
                next_checkpoint = time.monotonic() + self._settings.checkpoint_seconds
            if now >= next_publication:
                self._publish("running", self._metrics())
                cost = time.monotonic() - now
                next_publication = now + max(_PUBLISH_SECONDS, cost / _PUBLISH_SHARE)
            if self._must_stop(simulation):
                return
            self._step(simulation)

    def _is_done(self, simulation: Simulation) -> bool:
        return simulation.done or simulation.round >= self._last_round

    def _must_stop(self, simulation: Simulation) -> bool:
        """This also sends the report, and takes the driver's orders."""
        if (now := time.monotonic()) >= self._next_mail:
            self._mailbox.send(self._report)
            if (threads := self._mailbox.ordered_threads()) == STOP:
                return True
            # Each thread has a copy of the model, and so of whatever that remembers.
            simulation.source.threads = 1 if self._verdict.fault else threads
            self._next_mail = now + _MAIL_SECONDS
        return self._stop.signal is not None

    def _step(self, simulation: Simulation) -> None:
        started = time.perf_counter()
        with self._watching_calls(simulation.round <= self._report.first_round):
            self._records.append(simulation.step())
        self._seconds += time.perf_counter() - started
        self._report.round = simulation.round

    def _end(self, simulation: Simulation) -> Result:
        self._checkpoint(simulation)
        result = Result("interrupted")
        if self._is_done(simulation):
            end: Literal["diverged", "finished"] = "diverged" if simulation.diverged else "finished"
            result = Result(end, simulation.cause_of_divergence or "")
            if self._setup.dataset:
                self._writer.write_model(simulation.source.model_arrays(), simulation.round)
            self._report.saved_round = simulation.round
        # One that was stopped past the last round now asked for has still not evaluated its own.
        was_stopped = simulation.round > self._setup.config.rounds and not self._had_ended
        status = "interrupted" if was_stopped and not simulation.diverged else result.end
        self._publish(status, self._metrics(), result.detail or None)
        return result

    def _metrics(self) -> pa.Table:
        table = metrics.joined(self._table, metrics.to_table(self._records, self._summaries))
        self._table, self._records = table.combine_chunks(), []
        return self._table

    def _checkpoint(self, simulation: Simulation) -> None:
        if simulation.round == self._saved_round or self._verdict.fault:
            return
        checkpoint = Checkpoint(simulation.state(), self._metrics(), self._seconds)
        self._writer.write_checkpoint(checkpoint)
        self._saved_round = self._report.saved_round = simulation.round
        self._mailbox.send(self._report)

    def _publish(self, status: str, table: pa.Table, error: str | None = None) -> None:
        if status != "failed":  # the code may be what has failed to load
            self._note_inputs()
        slips = [*dict.fromkeys([*(self._state.slips or ()), *self._report.slips])] or None
        state: RunState = dataclasses.replace(self._state, status=status, error=error, slips=slips)
        # Rounds published before a crash stay until this attempt has caught up with them.
        if status in ("finished", "diverged") or table.num_rows > state.round:
            state = dataclasses.replace(state, seconds=self._seconds)
            columns = metrics.for_tasks(table.schema, [self._setup.config.task]).names
            self._state = self._writer.publish(table.select(columns), state)
        else:
            self._writer.write_state(state)


def _import_as_the_driver_does(settings: WorkerSettings) -> None:
    """The workers of an existing cluster start elsewhere, with a PYTHONPATH of their own."""
    with contextlib.suppress(OSError):
        os.chdir(settings.working_folder)
    follow_callers_path(settings.import_path)
