"""One driver's tenure of a sweep's folder: the lock, the runs left to do, the states it sets."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from pipeline.console import say, warn
from pipeline.errors import PipelineError, StorageError
from pipeline.host.slurm_client import ThisJob
from pipeline.parameters import describe_values
from pipeline.report.build import refuse_to_overwrite
from pipeline.running.backlog import OpenRun
from pipeline.running.options import RunOptions
from pipeline.running.snapshot import Snapshot
from pipeline.running.validity import (
    refuse_changed_data,
    settle_lacking_files,
    settle_own_code,
    settle_revisions,
    warn_of_changed_variables,
)
from pipeline.store.lock import Lock, hold, holder
from pipeline.store.metrics import was_evaluated
from pipeline.store.reuse import copy_run, find_reusable_runs
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.search import Standing
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import IN_ONE_GO, Verdicts, combination_of
from pipeline.store.writer import RunWriter
from pipeline.sweeps import Sweep
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.planning.prepare import Setup


class Session:
    def __init__(self, sweep: Sweep, folder: SweepFolder, lock: Lock, claim: Path) -> None:
        self.folder = folder
        self.claim = claim
        self.open_runs: list[OpenRun] = []  # all that it has handed out
        # These four are as of the last look at the folder.
        self.at_rest: Counter[str] = Counter()  # the runs that are not open, by status
        self.total_rounds = 0
        self.rounds_to_come, self.work_to_come = 0, 0.0  # that a search has yet to ask for
        self.rounds_gained = 0
        self.cut_short = 0  # runs stored beyond the sweep's last round, without evaluating that one
        self.sweep = sweep
        self.snapshot = Snapshot(sweep, folder)
        self._lock = lock
        self._plan = sweep.as_plan()
        self._axes = self._plan.axes()
        self._referee = folder.referee(self._plan)
        self._verdicts = Verdicts(folder.path.parent)
        self._checksums: Mapping[DataName, str] = {}
        self._options = RunOptions()
        self._met: set[str] = set()  # the runs that have been asked for
        self._failed: set[str] = set()  # in this session

    def survey(self, datasets: Mapping[DataName, Dataset], options: RunOptions) -> None:
        """Find out what is left to do. Refuses results that were made from other data."""
        self._checksums = {name: data.checksum for name, data in datasets.items()}
        self._options = options
        folder, runs = self.folder, self.sweep.runs
        states = {x.run_id: folder.state_of(x.run_id, x.config.rounds, driven=True) for x in runs}
        refuse_changed_data(folder, runs, states, self._checksums)
        warn_of_changed_variables(states.values())
        settle_revisions(folder, runs, options.revised)
        settle_own_code(folder, runs, datasets, options, self._verdicts)
        self.open_more()

    def open_more(self, under_way: Collection[str] = ()) -> list[OpenRun]:
        """The runs that can start now. In a search, the results so far decide which those are."""
        standings, new = self._meet()
        self.at_rest, self.rounds_to_come, self.work_to_come = Counter(), 0, 0.0
        self.total_rounds = sum(each.expected for each in standings.values())
        asked = [(x, standings[x.run_id]) for x in self.sweep.runs if x.run_id in standings]
        states = {
            x.run_id: self.folder.state_of(x.run_id, x.config.rounds, True, standing)
            for x, standing in asked
        }
        ended = (x for x in new if states[x.run_id].status in ("finished", "diverged"))
        to_mend = settle_lacking_files(self.folder, ended, self._verdicts)
        self.cut_short += sum(
            states[x.run_id].status == "finished"
            and _ends_unevaluated(x, self.folder.run(x.run_id))
            for x in new
        )
        opened = []
        for setup, standing in asked:
            run_id, state = setup.run_id, states[setup.run_id]
            if state.status not in DONE:
                later = max(standing.expected - max(standing.goal, state.round), 0)
                self.rounds_to_come += later
                self.work_to_come += later * setup.round_cost
            if run_id in under_way:
                continue
            if run_id in to_mend or self._is_short_of(setup, standing, state):
                opened.append(self._open(setup, standing, state))
            else:
                self.at_rest[state.status] += 1
        self.open_runs += opened
        return opened

    def _meet(self) -> tuple[dict[str, Standing], list[Setup]]:
        """With the runs that are asked for at last. Copies of those may decide further rungs."""
        met: list[Setup] = []
        while True:
            standings = self._referee.standings()
            wanted = {run_id for run_id, each in standings.items() if each.goal} - self._met
            self._met |= wanted
            met += (new := [setup for setup in self.sweep.runs if setup.run_id in wanted])
            if not (new and self._borrow(new)):
                return standings, [setup for setup in met if setup.run_id in standings]

    def _is_short_of(self, setup: Setup, standing: Standing, state: RunState) -> bool:
        if not standing.goal or setup.run_id in self._failed or state.status in DONE:
            return False
        is_at_a_rung = standing.goal < setup.config.rounds
        state = self.folder.state_of(setup.run_id, standing.goal) if is_at_a_rung else state
        return state.status not in DONE

    def _open(self, setup: Setup, standing: Standing, state: RunState) -> OpenRun:
        verdict, failed_before = self._verdicts.of(setup), state.status == "failed"
        run = OpenRun(setup, 0 if verdict.fault else state.round, failed_before, verdict=verdict)
        run.needs_fresh_worker = bool(verdict.fault)
        run.rung = standing.goal if standing.goal < setup.config.rounds else None
        if state.status == "running":  # under a driver that died
            self.mark_interrupted(run)
        return run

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

    def _borrow(self, setups: list[Setup]) -> bool:
        """Copy what other sweeps have finished. Returns whether there was any."""
        folder, options = self.folder, self._options
        runs = ((x, folder.state_of(x.run_id, x.config.rounds, driven=True)) for x in setups)
        found = find_reusable_runs(folder, runs, self._checksums, options.engine, options.device)
        taken = Counter(
            other.path.name
            for run_id, other in found.items()
            if copy_run(other.run(run_id), folder.run(run_id), self.claim)
        )
        for name, count in taken.items():
            say(f"{count:,} of the runs are copied from the sweep {name}")
        return bool(taken)

    def write_plan(self, command: str) -> None:
        plan = dataclasses.replace(self._plan, command=command)
        self.folder.write_plan(plan, self.snapshot.take())

    def name(self, run: OpenRun) -> str:
        values = describe_values(run.setup.parameters(), self._axes)
        return f"run {run.setup.run_id}" + (f" ({values})" if values else "")

    def check_lock(self) -> None:
        if self._lock.lost():
            other = holder(self.folder.lock_file)
            fate = f"was taken over by {other}" if other else "was taken over, moved or removed"
            raise PipelineError(
                f"{self.folder.path} {fate}, so this command stops. `airsweep status` shows who "
                "is running the sweep"
            )

    def mark_interrupted(self, run: OpenRun) -> None:
        stored = self.folder.run(run.setup.run_id)
        if (state := stored.state()).status == "running":
            RunWriter(stored, self.claim).write_state(
                dataclasses.replace(state, status="interrupted")
            )

    def mark_failed(self, run: OpenRun, cause: str) -> None:
        self._failed.add(run.setup.run_id)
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
