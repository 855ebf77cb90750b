"""The runs that wait, the order they start in, and whether starting more makes sense."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from pipeline.errors import last_line
from pipeline.store.verdicts import Verdict
from sim.planning.prepare import Setup

_ALIKE_FAILURES = 3


@dataclass(slots=True)
class OpenRun:
    """A run that is not done."""

    setup: Setup
    round: int = 0  # as far as the driver knows
    failed_before: bool = False
    setbacks: int = 0  # attempts in a row that were cut short before they saved a round
    verdict: Verdict = field(default_factory=Verdict)
    needs_fresh_worker: bool = False
    round_before_restart: int = 0  # making those rounds again is no progress
    rung: int | None = None  # the round at which a search has it stop

    @property
    def last_round(self) -> int:
        return self.rung or self.setup.config.rounds

    @property
    def rounds_left(self) -> int:
        return max(self.last_round - self.round, 0)

    @property
    def work_left(self) -> float:
        return self.setup.round_cost * self.rounds_left


class Backlog:
    """Longest runs first, since a sweep ends when its slowest run does.

    While every run so far has failed in one way, the run least like those goes next. So one
    broken scheme does not pass for a bug in all runs, and a bug in all runs is found early.
    """

    def __init__(self, runs: Iterable[OpenRun]) -> None:
        self._runs: deque[OpenRun] = deque()
        self.rounds_left, self.work_left = 0, 0.0
        self.add(runs)
        self._cleared = False  # of the suspicion that every run has the same bug
        self._causes: list[str] = []
        self._failed_values: set[tuple[str, str]] = set()
        self._furthest_failure = 0
        self._names_untried = True

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def hopeless(self) -> bool:
        """Nothing more should start, unless a run that is under way turns out to be sound."""
        enough = len(self._causes) >= _ALIKE_FAILURES and not self._names_untried
        return enough and not self._cleared

    def add(self, runs: Iterable[OpenRun]) -> None:
        for run in sorted(runs, key=lambda run: (run.failed_before, -run.work_left)):
            self._runs.append(run)
            self.rounds_left += run.rounds_left
            self.work_left += run.work_left

    def take(self) -> OpenRun:
        run = self._runs.popleft()
        self.rounds_left -= run.rounds_left
        self.work_left -= run.work_left
        return run

    def put_back(self, run: OpenRun) -> None:
        self._runs.appendleft(run)
        self.rounds_left += run.rounds_left
        self.work_left += run.work_left

    def note_success(self) -> None:
        self._cleared = True

    def note_progress(self, rounds_made: int) -> None:
        """A run that gets well past the point where the others failed does not have their bug."""
        if self._causes and rounds_made > self._furthest_failure + 1:
            self._cleared = True

    def note_failure(self, run: OpenRun, cause: str, rounds_made: int) -> None:
        if self._cleared:
            return
        self._causes.append(re.sub(r"0x[0-9a-f]+|\d+", "#", last_line(cause)))
        self._cleared = len(set(self._causes)) > 1
        self._furthest_failure = max(self._furthest_failure, rounds_made)
        self._failed_values |= {(k, repr(v)) for k, v in vars(run.setup.config).items()}
        if self._runs and not self._cleared:
            self._bring_most_different_forward()

    def _bring_most_different_forward(self) -> None:
        novelties = [self._novelty(run) for run in self._runs]
        index = novelties.index(max(novelties))
        self._names_untried = novelties[index][0] > 0
        run = self._runs[index]
        del self._runs[index]
        self._runs.appendleft(run)

    def _novelty(self, run: OpenRun) -> tuple[int, int]:
        """How many of its names (of a scheme, say), and of all its values, no failed run had."""
        values = vars(run.setup.config).items()
        new = [value for key, value in values if (key, repr(value)) not in self._failed_values]
        return sum(isinstance(value, str) for value in new), len(new)
