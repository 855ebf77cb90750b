"""One attempt at one run: the body of a Ray task. It writes nothing but its own run's folder."""

import contextlib
import dataclasses
import os
import socket
import sys
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pyarrow as pa

from pipeline.errors import ClaimLostError, StorageError
from pipeline.host.signals import StopRequest, catching
from pipeline.running import provenance
from pipeline.running.mailbox import STOP, Mailbox, Report
from pipeline.store import metrics
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.origins import engine_for
from pipeline.store.run import RunFolder, RunState
from pipeline.store.writer import RunWriter
from sim.data import use_loaded_dataset
from sim.data.dataset import Dataset
from sim.errors import InputError
from sim.learning.engine import DISAGREEMENT
from sim.measures import Record
from sim.planning.prepare import Setup, engine_of
from sim.planning.revisions import revisions_of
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
    """How an attempt ended. `unseen` and `unwritable` say that the results folder is at fault."""

    end: Literal["finished", "diverged", "interrupted", "failed", "died", "unseen", "unwritable"]
    detail: str = ""
    error: type[StorageError] = StorageError  # if it is unwritable


def attempt_run(
    setup: Setup,
    dataset: Dataset | None,
    settings: WorkerSettings,
    folder: RunFolder,
    mailbox: Mailbox,
    node: str,
) -> tuple[Result, Report]:
    """Take the run from its last checkpoint to its end, unless told to stop."""
    report = Report(node)
    with catching() as stop:
        try:
            if mailbox.ordered_threads() == STOP:
                return Result("interrupted"), report
            writer = RunWriter(folder, mailbox.claim)
            return _Work(setup, settings, writer, mailbox, report).make(dataset, stop), report
        except ClaimLostError:
            return Result("unseen", socket.gethostname()), report
        except StorageError as error:
            return Result("unwritable", str(error), type(error)), report


class _Work:
    def __init__(
        self,
        setup: Setup,
        settings: WorkerSettings,
        writer: RunWriter,
        mailbox: Mailbox,
        report: Report,
    ) -> None:
        self._setup = setup
        self._settings = settings
        self._writer = writer
        self._mailbox = mailbox
        self._report = report
        self._state = writer.folder.state()
        self._table = metrics.SCHEMA.empty_table()
        self._records: list[Record] = []  # not yet in the table
        self._summaries: dict[str, str] = {}  # of the parts' own metrics
        self._seconds = 0.0
        self._saved_round = -1

    def make(self, dataset: Dataset | None, stop: StopRequest) -> Result:
        try:
            with use_loaded_dataset(self._setup.dataset, dataset):
                simulation = self._begin(dataset)
            self._advance(simulation, stop)
            return self._end(simulation)
        except (ClaimLostError, StorageError):
            raise
        except (Exception, SystemExit) as error:  # users' code may call sys.exit
            cause = str(error) if isinstance(error, InputError) else traceback.format_exc().strip()
        # With its last row, the run would read as finished.
        self._publish("failed", self._metrics().slice(0, self._setup.config.rounds), cause)
        return Result("failed", cause)

    def _begin(self, dataset: Dataset | None) -> Simulation:
        settings = self._settings
        _import_as_the_driver_does(settings)
        self._setup.check_unchanged()
        engine = engine_for(self._writer.folder, self._setup, settings.engine, settings.device)
        simulation = Simulation(self._setup, dataset, engine=engine, device=settings.device)
        if simulation.source.engine_name != engine_of(self._setup, engine, settings.device):
            self._report.warnings.append(f"trains with torch: the compiled engine {DISAGREEMENT}")
        self._summaries = simulation.own_metrics.summaries
        checksum = self._data_checksum(dataset)
        self._resume(simulation)
        self._writer.write_config(self._setup.parameters(), simulation.predicted_sinr)
        self._add_provenance(checksum, simulation.source.engine_name)
        self._state = dataclasses.replace(
            self._state, status="running", error=None, data_checksum=checksum
        )
        if not self._writer.folder.has_metrics_of(self._state):
            self._state = dataclasses.replace(self._state, round=0, metrics_bytes=None)
        self._writer.write_state(self._state)
        return simulation

    def _data_checksum(self, dataset: Dataset | None) -> str | None:
        sent = {name: dataset.checksum} if (name := self._setup.dataset) and dataset else {}
        return " ".join(self._setup.checksums(sent).values()) or None

    def _resume(self, simulation: Simulation) -> None:
        checkpoint, damaged = self._writer.resume()
        if checkpoint:
            simulation.restore(checkpoint.simulation)
            self._table, self._seconds = checkpoint.metrics, checkpoint.seconds
            self._saved_round = checkpoint.round
        report = self._report
        report.first_round = report.round = report.saved_round = max(self._saved_round, 0)
        if damaged:
            names = " and ".join(path.name for path in damaged)
            report.warnings.append(f"has a damaged {names}: it goes on from round {report.round}")

    def _add_provenance(self, checksum: str | None, engine: str | None) -> None:
        settings = self._settings
        entry = provenance.describe_attempt(
            from_round=self._report.first_round,
            engine=engine,
            device=settings.device if engine else "cpu",
            data_checksum=checksum,
            commit=settings.commit,
            revisions=revisions_of(self._setup, engine, settings.device),
        )
        if change := provenance.change_of_machinery(self._writer.folder.provenance(), entry):
            self._report.warnings.append(change)
        self._writer.add_provenance(entry)

    def _advance(self, simulation: Simulation, stop: StopRequest) -> None:
        now = next_mail = time.monotonic()
        next_publication = now + _PUBLISH_SECONDS
        next_checkpoint = now + self._settings.checkpoint_seconds
        while not (simulation.done or stop.signal):
            now = time.monotonic()
            if now >= next_checkpoint:
                self._checkpoint(simulation)
                next_checkpoint = time.monotonic() + self._settings.checkpoint_seconds
            if now >= next_publication:
                self._publish("running", self._metrics())
                cost = time.monotonic() - now
                next_publication = now + max(_PUBLISH_SECONDS, cost / _PUBLISH_SHARE)
            if now >= next_mail:
                self._mailbox.send(self._report)
                if (threads := self._mailbox.ordered_threads()) == STOP:
                    return
                simulation.source.threads = threads
                next_mail = now + _MAIL_SECONDS
            self._step(simulation)

    def _step(self, simulation: Simulation) -> None:
        started = time.perf_counter()
        self._records.append(simulation.step())
        self._seconds += time.perf_counter() - started
        self._report.round = simulation.round

    def _end(self, simulation: Simulation) -> Result:
        self._checkpoint(simulation)
        result = Result("interrupted")
        if simulation.done:
            result = Result("diverged" if simulation.diverged else "finished")
            if self._setup.dataset:
                self._writer.write_model(simulation.source.model_arrays(), simulation.round)
        self._publish(result.end, self._metrics())
        return result

    def _metrics(self) -> pa.Table:
        table = metrics.joined(self._table, metrics.to_table(self._records, self._summaries))
        self._table, self._records = table.combine_chunks(), []
        return self._table

    def _checkpoint(self, simulation: Simulation) -> None:
        if simulation.round == self._saved_round:
            return
        checkpoint = Checkpoint(simulation.state(), self._metrics(), self._seconds)
        self._writer.write_checkpoint(checkpoint)
        self._saved_round = self._report.saved_round = simulation.round
        self._mailbox.send(self._report)

    def _publish(self, status: str, table: pa.Table, error: str | None = None) -> None:
        state: RunState = dataclasses.replace(self._state, status=status, error=error)
        # Rounds published before a crash stay until this attempt has caught up with them.
        if status in ("finished", "diverged") or table.num_rows > state.round:
            state = dataclasses.replace(state, seconds=self._seconds)
            self._state = self._writer.publish(table, state)
        else:
            self._writer.write_state(state)


def _import_as_the_driver_does(settings: WorkerSettings) -> None:
    """The workers of an existing cluster start elsewhere, with a PYTHONPATH of their own."""
    with contextlib.suppress(OSError):
        os.chdir(settings.working_folder)
    sys.path += [entry for entry in settings.import_path if entry not in sys.path]
