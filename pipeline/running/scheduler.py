"""The driver's loop: keep the cluster full, follow the attempts, retry, and stop in good order."""

import contextlib
import signal
import time
from collections import Counter

from pipeline.console import say, warn
from pipeline.errors import PipelineError, StorageError, last_line
from pipeline.host.signals import StopRequest
from pipeline.running.attempts import Attempt, Attempts
from pipeline.running.backlog import Backlog
from pipeline.running.display import Display
from pipeline.running.mailbox import STOP, Report
from pipeline.running.options import RunOptions
from pipeline.running.progress import Progress
from pipeline.running.session import Session
from pipeline.running.threads import Load, share_cores
from pipeline.running.worker import Result

RETRIES = 3  # in a row without a new checkpoint

_TICK_SECONDS = 0.25
_LOOK_SECONDS = 0.5
_NODES_SECONDS = 5.0
_CTRL_C_GRACE_SECONDS = 6.0
_GRACE_SECONDS = 20.0  # Slurm kills 30 s after its SIGTERM


class Scheduler:
    def __init__(
        self, session: Session, attempts: Attempts, options: RunOptions, stop: StopRequest
    ) -> None:
        self._session = session
        self._attempts = attempts
        self._options = options
        self._stop = stop
        self._backlog = Backlog(session.open_runs)
        self._display = Display()
        show = options.on_progress or self._display.update
        self._progress = Progress(session.total_rounds, session.folder.progress_file, show)
        self._ended = Counter(session.at_rest)
        self._has_news = False  # from which a search may learn what comes next
        self._nodes = attempts.nodes()
        self._work_done = 0.0
        self._slips: set[str] = set()
        self._stopping = False
        self._trouble: PipelineError | None = None  # it ends the sweep, once the others have saved

    def run(self) -> None:
        """Return when every run has ended, a signal has come or all runs share one bug."""
        with contextlib.closing(self._display):
            try:
                self._work()
            except StorageError as error:
                self._trouble = error
            self._wind_down()
        self._session.check_lock()
        if self._trouble:
            raise self._trouble

    def _work(self) -> None:
        next_look, next_nodes = 0.0, time.monotonic() + _NODES_SECONDS
        while not (self._stop.signal or self._trouble):
            self._fill()
            if not self._attempts:
                if self._backlog:
                    say(
                        f"Stopping early: the first {self._ended['failed']} runs all failed with "
                        "the same error."
                    )
                self._look()  # a notebook's bar stays, so it must show the end
                return
            self._collect()
            now = time.monotonic()
            if now >= next_look:
                self._look()
                next_look = now + max(_LOOK_SECONDS, 10 * (time.monotonic() - now))
            if now >= next_nodes:
                self._follow_nodes()
                next_nodes = now + _NODES_SECONDS

    def _fill(self) -> None:
        """No more tasks start than there are slots, so that the order stays ours."""
        options = self._options
        slots = sum(node.slots(options.gpus_per_run) for node in self._nodes)
        if options.address:
            slots += 1  # a waiting task makes an autoscaling cluster grow
        window = max(1, min(slots, options.workers or slots))
        if self._has_news and not (self._backlog or self._backlog.hopeless):
            self._ask_the_search()
        while self._backlog and len(self._attempts) < window and not self._backlog.hopeless:
            self._attempts.start(self._backlog.take())

    def _ask_the_search(self) -> None:
        under_way = {attempt.run.setup.run_id for attempt in self._attempts}
        self._backlog.add(self._session.open_more(under_way))
        self._ended, self._has_news = Counter(self._session.at_rest), False
        self._progress.rounds = self._session.total_rounds

    def _collect(self) -> None:
        for attempt, result, report in self._attempts.ended(_TICK_SECONDS, self._look):
            self._has_news = bool(self._session.sweep.search)
            self._hear(attempt, report)
            self._settle(attempt, result)

    def _look(self) -> None:
        self._session.check_lock()
        for attempt in self._attempts:
            self._hear(attempt, attempt.mailbox.receive())
        # On a shared cluster idle cores are not ours, and a share would replace an order to stop.
        if not (self._options.address or self._stopping):
            self._share_cores()
        runs = [attempt.run for attempt in self._attempts]
        running = sum(attempt.report is not None for attempt in self._attempts)
        waiting = len(self._backlog) + len(runs) - running
        session, backlog = self._session, self._backlog
        self._progress.update(
            self._ended + Counter(running=running, pending=waiting),
            session.rounds_to_come + backlog.rounds_left + sum(run.rounds_left for run in runs),
            self._work_done,
            session.work_to_come + backlog.work_left + sum(run.work_left for run in runs),
        )

    def _hear(self, attempt: Attempt, report: Report | None) -> None:
        if report is None:
            return
        run = attempt.run
        for warning in report.warnings[len(attempt.report.warnings) if attempt.report else 0 :]:
            warn(f"{self._session.name(run)} {warning}")
        for slip in report.slips:
            if slip not in self._slips:
                self._slips.add(slip)
                warn(slip)
        made, gained = attempt.rounds_made, attempt.rounds_gained
        attempt.report, run.round = report, report.round
        self._work_done += (attempt.rounds_made - made) * run.setup.round_cost
        self._session.rounds_gained += attempt.rounds_gained - gained
        self._backlog.note_progress(attempt.rounds_made)

    def _share_cores(self) -> None:
        started = [(attempt, attempt.report.node) for attempt in self._attempts if attempt.report]
        loads = [
            Load(node, attempt.run.work_left, attempt.run.setup.config.clients_per_round)
            for attempt, node in started
        ]
        cores = {node.id: node.cores for node in self._nodes}
        shares = share_cores(loads, cores, self._options.workers)
        for (attempt, _), threads in zip(started, shares, strict=True):
            attempt.order(threads)

    def _follow_nodes(self) -> None:
        self._nodes = self._attempts.nodes()
        if self._options.address:  # its nodes may come back
            return
        if not any(node.slots(self._options.gpus_per_run) for node in self._nodes):
            raise PipelineError("every node is lost. The work is kept: run the same command again")
        for attempt in self._attempts:
            setup = attempt.run.setup
            if not any(node.fits(setup, self._options.gpus_per_run) for node in self._nodes):
                self._attempts.abandon(attempt)
                self._fail(
                    attempt,
                    "no node that is left has the memory or the GPU for it: run the sweep again "
                    "when the nodes are back",
                )

    def _settle(self, attempt: Attempt, result: Result) -> None:
        run = attempt.run
        if result.end in ("finished", "diverged"):
            self._ended["pending" if run.rung and result.end == "finished" else result.end] += 1
            self._backlog.note_success()
            if result.end == "diverged":
                say(f"{self._session.name(run)} diverged in round {run.round}: {result.detail}")
        elif result.end == "used worker":
            run.needs_fresh_worker = True
            self._backlog.put_back(run)
        elif result.end in ("start again", "cannot resume"):
            self._session.start_again(run, result.detail, result.end == "cannot resume")
            self._backlog.put_back(run)
        elif result.end == "failed":
            self._fail(attempt, result.detail)
        elif result.end == "unwritable":
            self._trouble = self._trouble or result.error(result.detail)
        elif result.end == "unseen":
            self._trouble = self._trouble or PipelineError(
                f"the worker on {result.detail} cannot see {self._session.folder.path}: "
                "--out must name a folder that all nodes share"
            )
        elif not (self._stopping or self._stop.signal):
            self._retry(attempt, result)

    def _retry(self, attempt: Attempt, result: Result) -> None:
        run = attempt.run
        run.setbacks = 1 if attempt.rounds_saved else run.setbacks + 1
        event = f"died ({result.detail})" if result.end == "died" else "was told to stop"
        if run.setbacks > RETRIES:
            self._fail(
                attempt,
                f"its worker {event}, and {RETRIES} retries got no further; "
                "it may have run out of memory or crashed in native code",
            )
            return
        warn(f"the worker of {self._session.name(run)} {event}: trying again")
        self._session.mark_interrupted(run)
        self._backlog.put_back(run)

    def _fail(self, attempt: Attempt, cause: str) -> None:
        say(f"{self._session.name(attempt.run)} failed: {last_line(cause)}")
        self._ended["failed"] += 1
        self._session.mark_failed(attempt.run, cause)
        self._backlog.note_failure(attempt.run, cause, attempt.rounds_made)

    def _wind_down(self) -> None:
        """Have the attempts save, and wait a bounded time for those that have begun."""
        self._stopping = True
        for attempt in self._attempts:
            attempt.order(STOP)
        if self._attempts:
            say("Stopping: the runs are saving their work.")
        by_hand = self._stop.signal == signal.SIGINT
        deadline = time.monotonic() + (_CTRL_C_GRACE_SECONDS if by_hand else _GRACE_SECONDS)
        while time.monotonic() < deadline and not self._stop.insisted and self._any_started():
            self._collect()
        for attempt in self._attempts:
            if attempt.report:
                warn(
                    f"{self._session.name(attempt.run)} did not stop in time, so it will resume "
                    "from its last checkpoint"
                )

    def _any_started(self) -> bool:
        for attempt in self._attempts:
            self._hear(attempt, attempt.mailbox.receive())
        return any(attempt.report for attempt in self._attempts)
