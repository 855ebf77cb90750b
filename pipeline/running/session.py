"""One driver's tenure of a sweep's folder: the lock, the runs left to do, the states it sets."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from pipeline.console import say, warn
from pipeline.errors import PipelineError, StorageError
from pipeline.host.slurm_client import ThisJob
from pipeline.parameters import describe_values
from pipeline.report.build import refuse_to_overwrite
from pipeline.running.backlog import OpenRun
from pipeline.running.options import RunOptions
from pipeline.running.validity import (
    refuse_changed_data,
    settle_lacking_files,
    settle_own_code,
    settle_revisions,
    warn_of_changed_variables,
)
from pipeline.store.lock import Lock, hold, holder
from pipeline.store.metrics import was_evaluated
from pipeline.store.plan import Plan, runs_table
from pipeline.store.reuse import copy_run, find_reusable_runs
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import IN_ONE_GO, Verdicts, combination_of
from pipeline.store.writer import RunWriter
from pipeline.sweeps import Sweep
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.parameters.resolved import default_sparsity
from sim.planning.prepare import Setup


class Session:
    def __init__(self, sweep: Sweep, folder: SweepFolder, lock: Lock, claim: Path) -> None:
        self.folder = folder
        self.claim = claim
        self.open_runs: list[OpenRun] = []
        self.done: Counter[str] = Counter()  # before this session
        self.total_rounds = sum(setup.config.rounds for setup in sweep.runs)
        self.rounds_gained = 0
        self.cut_short = 0  # runs stored beyond the sweep's last round, without evaluating that one
        self._sweep = sweep
        self._lock = lock
        self._axes: list[str] = []
        self._verdicts = Verdicts(folder.path.parent)

    def survey(self, datasets: Mapping[DataName, Dataset], options: RunOptions) -> None:
        """Find out what is left to do. Refuses results that were made from other data."""
        checksums = {name: data.checksum for name, data in datasets.items()}
        states = {
            setup.run_id: self.folder.state_of(setup.run_id, setup.config.rounds, driven=True)
            for setup in self._sweep.runs
        }
        folder, runs = self.folder, self._sweep.runs
        refuse_changed_data(folder, runs, states, checksums)
        warn_of_changed_variables(states.values())
        set_aside = settle_revisions(folder, runs, options.revised)
        set_aside += settle_own_code(folder, runs, datasets, options, self._verdicts)
        states |= dict.fromkeys(set_aside, RunState())
        states |= self._borrow(checksums, states, options)
        done = (setup for setup in runs if states[setup.run_id].status in DONE)
        to_mend = settle_lacking_files(folder, done, self._verdicts)
        for setup in self._sweep.runs:
            stored, state = self.folder.run(setup.run_id), states[setup.run_id]
            if state.status in DONE and setup.run_id not in to_mend:
                self.done[state.status] += 1
                self.cut_short += state.status == "finished" and _ends_unevaluated(setup, stored)
                continue
            verdict, failed_before = self._verdicts.of(setup), state.status == "failed"
            run = OpenRun(
                setup, 0 if verdict.fault else state.round, failed_before, verdict=verdict
            )
            run.needs_fresh_worker = bool(verdict.fault)
            self.open_runs.append(run)
            if state.status == "running":  # under a driver that died
                self.mark_interrupted(run)

    def start_again(self, run: OpenRun, reason: str, is_a_fault: bool) -> None:
        """For what a worker has found as it resumed the run."""
        setup, event = run.setup, f"{self.name(run)} starts again from round 0"
        if is_a_fault and (combination := combination_of(setup)):
            run.verdict = dataclasses.replace(run.verdict, fault=reason)
            self._verdicts.store(combination, run.verdict)
            warn(f"{event}: {reason}. {IN_ONE_GO}")
        else:
            say(f"{event}, to be safe: {reason}")
        self.folder.set_aside([setup.run_id])
        run.round_before_restart, run.round, run.needs_fresh_worker = run.round, 0, True

    def faults_of_unfinished_runs(self) -> list[str]:
        """Why some of the runs that are still not done can never be resumed."""
        faulty = (run for run in self.open_runs if run.verdict.fault)
        left = (
            run for run in faulty if self.folder.run(run.setup.run_id).state().status not in DONE
        )
        return list(dict.fromkeys(str(run.verdict.fault) for run in left))

    def _borrow(
        self, checksums: Mapping[DataName, str], states: Mapping[str, RunState], options: RunOptions
    ) -> dict[str, RunState]:
        """Copy what other sweeps have finished. Returns the new states of those runs."""
        runs = [(setup, states[setup.run_id]) for setup in self._sweep.runs]
        found = find_reusable_runs(self.folder, runs, checksums, options.engine, options.device)
        taken = {}
        for setup, _ in runs:
            other, run_id = found.get(setup.run_id), setup.run_id
            if other and copy_run(other.run(run_id), self.folder.run(run_id), self.claim):
                taken[run_id] = self.folder.state_of(run_id, setup.config.rounds, driven=True)
        for name, count in Counter(found[run_id].path.name for run_id in taken).items():
            say(f"{count:,} of the runs are copied from the sweep {name}")
        return taken

    def write_plan(self, command: str) -> None:
        sweep = self._sweep
        runs = runs_table(sweep.runs)
        sparsities = sorted({default_sparsity(setup.size) for setup in sweep.runs})
        plan = Plan(
            sweep.name,
            runs,
            sweep.case_keys,
            sweep.figures,
            command,
            sweep.labels,
            sweep.tuned,
            sparsities,
        )
        self.folder.write_plan(plan, sweep.text)
        self._axes = plan.axes()

    def name(self, run: OpenRun) -> str:
        values = describe_values(run.setup.parameters(), self._axes)
        return f"run {run.setup.run_id}" + (f" ({values})" if values else "")

    def check_lock(self) -> None:
        if self._lock.lost():
            other = holder(self.folder.lock_file)
            fate = f"was taken over by {other}" if other else "was taken over, moved or removed"
            raise PipelineError(f"{self.folder.path} {fate}, so this driver stops")

    def mark_interrupted(self, run: OpenRun) -> None:
        stored = self.folder.run(run.setup.run_id)
        if (state := stored.state()).status == "running":
            RunWriter(stored, self.claim).write_state(
                dataclasses.replace(state, status="interrupted")
            )

    def mark_failed(self, run: OpenRun, cause: str) -> None:
        stored = self.folder.run(run.setup.run_id)
        writer = RunWriter(stored, self.claim)
        if stored.config() is None:
            writer.write_config(run.setup.parameters(), None)
        writer.write_state(dataclasses.replace(stored.state(), status="failed", error=cause))


@contextlib.contextmanager
def open_session(sweep: Sweep, folder: SweepFolder) -> Iterator[Session]:
    """Take the folder, and shut out whatever is left of earlier drivers and their workers."""
    refuse_to_overwrite(folder, sweep.figures)
    with hold(folder.lock_file, ThisJob()) as lock:
        folder.revoke()
        session = Session(sweep, folder, lock, folder.claim())
        try:
            yield session
        except PipelineError:
            session.check_lock()  # the truer cause of a write that failed
            raise
        finally:
            with contextlib.suppress(StorageError):
                folder.revoke(session.claim if lock.lost() else None)


def _ends_unevaluated(setup: Setup, run: RunFolder) -> bool:
    rounds = setup.config.rounds
    if rounds % setup.config.eval_every == 0 or not setup.dataset:
        return False
    state = run.state()
    if state.round == rounds and state.status == "finished":
        return False
    return not was_evaluated(run.metrics().slice(rounds, 1)).all()
