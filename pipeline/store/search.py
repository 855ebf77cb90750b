"""Successive halving, as a pure function of what the stored runs have scored.

It keeps no state, so a resume, a requeue and any number of workers make the same choices.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

_ONE_IN = 3  # goes on from a rung


class Candidate(NamedTuple):
    """One combination of the tuned values, as the ids of its runs."""

    choosing: tuple[str, ...]  # none if it has no rival
    reporting: tuple[str, ...]


@dataclass(frozen=True)
class Search:
    seeds: list[int]  # those that choose. If there are none, the seeds that report do
    rungs: list[int]
    contests: list[list[Candidate]]  # each has one winner

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Search":
        contests = [[Candidate(*map(tuple, x)) for x in each] for each in stored["contests"]]
        return cls(stored["seeds"], stored["rungs"], contests)

    def run_ids(self) -> set[str]:
        candidates = (each for contest in self.contests for each in contest)
        return {run_id for each in candidates for run_id in (*each.choosing, *each.reporting)}


class Showing(NamedTuple):
    """How one run did up to some round."""

    end: str  # finished, diverged or failed
    score: float = math.nan
    sign: int = 1  # -1 where a lower score is better


@dataclass(slots=True)
class Standing:
    """What the sweep wants of one run."""

    goal: int = 0  # the round that it is to reach now, which is 0 while it must wait
    expected: int = 0  # and in the end, by a guess at the choices that are still open
    is_pruned: bool = False
    leads: bool = False  # its candidate has won, or is the best so far
    number: int = 0  # of its candidate, from the best at the first rung
    showings: dict[int, Showing] = field(default_factory=dict)  # by rung
    notes: list[str] = field(default_factory=list)  # on the contests that it leads

    @classmethod
    def in_full(cls, rounds: int) -> "Standing":
        return cls(rounds, rounds)


Look = Callable[[str, int], Showing | None]  # at a run's id and a round. None until it gets there


def decide(
    search: Search, rounds: Mapping[str, int], look: Look, name: Callable[[str], str]
) -> dict[str, Standing]:
    """By run id. Of the runs that only report, it has the leaders' alone."""
    standings: dict[str, Standing] = defaultdict(Standing)
    may_go_on: set[str] = set()
    for candidates in search.contests:
        contest = _Contest(candidates, search.rungs, rounds, look, name, standings)
        may_go_on.update(contest.play())
    for run_id, standing in standings.items():
        standing.is_pruned = standing.goal < rounds[run_id] and run_id not in may_go_on
    return dict(standings)


@dataclass
class _Contest:
    candidates: list[Candidate]
    rungs: list[int]
    rounds: Mapping[str, int]
    look: Look
    name: Callable[[str], str]  # of the setting that a run has
    standings: dict[str, Standing]
    notes: list[str] = field(default_factory=list)

    def play(self) -> list[str]:
        """Enters its runs in `standings`. Returns those whose fate is still open."""
        last = max(self.rounds[run_id] for run_id in self.candidates[0].reporting)
        rungs = [*(rung for rung in self.rungs if rung < last), last]
        field, reserve = self.candidates, list[Candidate]()
        leaders: dict[int, Candidate] = {}
        for index, rung in enumerate(rungs if len(field) > 1 else ()):
            if not self._fill(field := [*field], reserve, rung):
                self._guess(field, rungs[index:])
                leader = field[0] if index else self._best_so_far(field, rung)
                self.notes.append(
                    f"The search has not ended. Until it does, {self._name(leader)} is shown in "
                    "place of the winner."
                )
                self._crown(leader, is_final=False)
                return [run_id for each in field for run_id in (*each.choosing, *each.reporting)]
            ranked = sorted(field, key=functools.partial(self._rank, rung=rung))
            self._record(ranked, rung)
            sound = [each for each in ranked if not self._troubles(each, rung)]
            if not sound:
                self.notes.append(
                    f"Every candidate has diverged or failed by round {rung}, and "
                    f"{self._name(ranked[0])} is shown for them: try other values."
                )
                field = ranked
                break
            leaders |= {rung: sound[0]} if len(field) > 1 else {}
            going_on = _going_on(len(field))
            field, reserve = sound[:going_on], sound[going_on:] + reserve
        self.notes = self.notes or [*self._late_changes(leaders)]
        self._crown(field[0], is_final=True)
        return []

    def _fill(self, field: list[Candidate], reserve: list[Candidate], rung: int) -> bool:
        """Asks the field for this rung, and says whether all have got there.

        While the whole field has come to grief, the best of the reserve joins it.
        """
        self._ask(field, rung)
        while all(self.look(run_id, rung) for each in field for run_id in each.choosing):
            falls = [self._fall(each, rung) for each in field]
            if not (all(falls) and reserve):
                return True
            self.notes.append(
                f"{self._name(field[0])} led the search, but {falls[0]} by round {rung}, "
                f"so the next candidate is tried: {self._name(reserve[0])}."
            )
            field.insert(0, reserve.pop(0))
            self._ask(field[:1], rung)
        return False

    def _best_so_far(self, field: list[Candidate], rung: int) -> Candidate:
        there = (each for each in field if len(self._showings(each, rung)) == len(each.choosing))
        return min(there, key=functools.partial(self._rank, rung=rung), default=field[0])

    def _showings(self, candidate: Candidate, rung: int) -> list[Showing]:
        return [found for run_id in candidate.choosing if (found := self.look(run_id, rung))]

    def _troubles(self, candidate: Candidate, rung: int) -> list[str]:
        return [each.end for each in self._showings(candidate, rung) if each.end != "finished"]

    def _merit(self, candidate: Candidate, rung: int) -> float:
        """The mean over the seeds that have a score. Higher is better."""
        merits = [x.sign * x.score for x in self._showings(candidate, rung) if x.end == "finished"]
        return fmean(merits) if merits else math.nan

    def _rank(self, candidate: Candidate, rung: int) -> tuple[int, float, tuple[str, ...]]:
        """A seed that diverges counts first, or a rate would win by its lucky seeds."""
        merit = self._merit(candidate, rung)
        behind = math.inf if math.isnan(merit) else -merit
        return len(self._troubles(candidate, rung)), behind, candidate.choosing

    def _fall(self, candidate: Candidate, rung: int) -> str | None:
        """What has gone wrong with it. A model can collapse and still be finite."""
        if troubles := self._troubles(candidate, rung):
            return troubles[0]
        start, now = self._merit(candidate, 0), self._merit(candidate, rung)
        best = max((self._merit(candidate, x) for x in self.rungs if x < rung), default=start)
        has_collapsed = best > start and now < (start + best) / 2
        return "lost over half of what it had learned" if has_collapsed else None

    def _late_changes(self, leaders: dict[int, Candidate]) -> Iterator[str]:
        """Whether the last rung of halving, or the end, overturned the rung before it."""
        halved = [rung for rung in leaders if rung in self.rungs]
        order = [rung for rung in leaders if rung >= min(halved[-2:], default=0)]
        for before, after in reversed([*itertools.pairwise(order)]):
            if leaders[before] != leaders[after] and not self._fall(leaders[before], after):
                yield (
                    f"The ranking was still changing at round {after}, where "
                    f"{self._name(leaders[after])} passed {self._name(leaders[before])}. A pruned "
                    "candidate may be better still: try later rungs."
                )
                return

    def _ask(self, field: Iterable[Candidate], rung: int, is_a_guess: bool = False) -> None:
        for run_id in (run_id for each in field for run_id in each.choosing):
            standing, last = self.standings[run_id], min(rung, self.rounds[run_id])
            standing.expected = max(standing.expected, last)
            standing.goal = max(standing.goal, 0 if is_a_guess else last)

    def _guess(self, field: list[Candidate], rungs: list[int]) -> None:
        """As if the order stayed as it is."""
        for rung in rungs[1:]:
            self._ask(field := field[: _going_on(len(field))], rung, is_a_guess=True)

    def _record(self, ranked: list[Candidate], rung: int) -> None:
        for number, candidate in enumerate(ranked, 1):
            for run_id, found in zip(
                candidate.choosing, self._showings(candidate, rung), strict=True
            ):
                standing = self.standings[run_id]
                standing.number, standing.showings[rung] = standing.number or number, found

    def _crown(self, leader: Candidate, is_final: bool) -> None:
        for run_id in leader.reporting:
            standing, last = self.standings[run_id], self.rounds[run_id]
            standing.leads, standing.expected = True, last
            standing.goal = last if is_final else standing.goal
        self.standings[leader.reporting[0]].notes += self.notes

    def _name(self, candidate: Candidate) -> str:
        return self.name(candidate.reporting[0])


def _going_on(candidates: int) -> int:
    return math.ceil(candidates / _ONE_IN)
