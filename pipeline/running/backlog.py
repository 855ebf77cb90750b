"""The runs that wait, the order they start in, and whether starting more makes sense."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from pipeline.errors import last_line
from sim.planning.prepare import Setup

_ALIKE_FAILURES = 3


@dataclass(slots=True)
class Job:
    """A run that is not done."""

    setup: Setup
    round: int = 0  # as far as the driver knows
    failed_before: bool = False
    setbacks: int = 0  # attempts in a row that were cut short before they saved a round

    @property
    def rounds_left(self) -> int:
        return max(self.setup.config.rounds - self.round, 0)

    @property
    def work_left(self) -> float:
        return self.setup.round_cost * self.rounds_left


class Backlog:
    """Longest runs first, since a sweep ends when its slowest run does.

    While every run so far has failed in one way, the run least like those goes next. So one
    broken scheme does not pass for a bug in all runs, and a bug in all runs is found early.
    """

    def __init__(self, jobs: Iterable[Job]) -> None:
        self._jobs = deque(sorted(jobs, key=lambda job: (job.failed_before, -job.work_left)))
        self.rounds_left = sum(job.rounds_left for job in self._jobs)
        self.work_left = sum(job.work_left for job in self._jobs)
        self._cleared = False  # of the suspicion that every run has the same bug
        self._causes: list[str] = []
        self._failed_values: set[tuple[str, str]] = set()
        self._furthest_failure = 0
        self._names_untried = True

    def __len__(self) -> int:
        return len(self._jobs)

    @property
    def hopeless(self) -> bool:
        """Nothing more should start, unless a run that is under way turns out to be sound."""
        enough = len(self._causes) >= _ALIKE_FAILURES and not self._names_untried
        return enough and not self._cleared

    def take(self) -> Job:
        job = self._jobs.popleft()
        self.rounds_left -= job.rounds_left
        self.work_left -= job.work_left
        return job

    def put_back(self, job: Job) -> None:
        self._jobs.appendleft(job)
        self.rounds_left += job.rounds_left
        self.work_left += job.work_left

    def note_success(self) -> None:
        self._cleared = True

    def note_progress(self, rounds_made: int) -> None:
        """A run that gets well past the point where the others failed does not have their bug."""
        if self._causes and rounds_made > self._furthest_failure + 1:
            self._cleared = True

    def note_failure(self, job: Job, cause: str, rounds_made: int) -> None:
        if self._cleared:
            return
        self._causes.append(re.sub(r"0x[0-9a-f]+|\d+", "#", last_line(cause)))
        self._cleared = len(set(self._causes)) > 1
        self._furthest_failure = max(self._furthest_failure, rounds_made)
        self._failed_values |= {(k, repr(v)) for k, v in vars(job.setup.config).items()}
        if self._jobs and not self._cleared:
            self._bring_most_different_forward()

    def _bring_most_different_forward(self) -> None:
        novelties = [self._novelty(job) for job in self._jobs]
        index = novelties.index(max(novelties))
        self._names_untried = novelties[index][0] > 0
        job = self._jobs[index]
        del self._jobs[index]
        self._jobs.appendleft(job)

    def _novelty(self, job: Job) -> tuple[int, int]:
        """How many of its names (of a scheme, say), and of all its values, no failed run had."""
        values = vars(job.setup.config).items()
        new = [value for key, value in values if (key, repr(value)) not in self._failed_values]
        return sum(isinstance(value, str) for value in new), len(new)
