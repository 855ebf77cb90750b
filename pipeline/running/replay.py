"""Resuming the user's code: the last stored rounds are made again, and must come out the same.

That finds memory which starts after the rounds of a rehearsal. The run then goes on from the
replay, so whatever its code has gathered in those rounds is there too.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from pipeline.running import evidence
from pipeline.running.evidence import without_parts
from pipeline.running.provenance import computes_alike
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.metrics import of_evaluations, row_of
from pipeline.store.verdicts import CHEAP_SECONDS, Verdict, readers_of_rounds
from sim.arrays import State
from sim.own_code import UNSAVED
from sim.parts.memory import changes
from sim.parts.saving import StateError
from sim.planning.prepare import Setup
from sim.simulation import Simulation

REPLAYED_ROUNDS = 4  # a run saves this long before its end too, which keeps the replay short
_LONGEST_REPLAY_SECONDS = 150.0
_SHORT_REPLAY_SECONDS = 10.0  # which even the shortest time limit has room for


class StartAgain(Exception):
    """The stored rounds cannot be continued."""

    def __init__(self, reason: str, is_a_fault: bool) -> None:
        self.reason = reason
        self.is_a_fault = is_a_fault  # of the code, so that no run of it can ever be resumed


@dataclasses.dataclass
class Resumption:
    setup: Setup
    verdict: Verdict
    older: Checkpoint | None  # without one, the replay is from the start
    newer: Checkpoint
    attempts: list[dict[str, Any]]  # from provenance.json, with this one last

    def resume(self, simulation: Simulation, must_stop: Callable[[], bool]) -> list[str]:
        """Take `simulation` to the newer checkpoint, unless stopped. Returns warnings.

        Raises StartAgain.
        """
        if self._has_new_horizon and self.newer.seconds <= _LONGEST_REPLAY_SECONDS:
            self.older = None  # any of its rounds may depend on that
        is_replayed = self._is_possible()
        if not self._reach_newer(simulation, is_replayed, must_stop):
            return []
        warnings = list(self._doubts(simulation))
        if self._has_new_horizon and (self.older or not is_replayed):
            warnings.append(f"goes on to another number of rounds. {evidence.IF_ROUNDS_MATTER}")
        return warnings

    @property
    def _has_new_horizon(self) -> bool:
        """For code that reads it."""
        made_for = {each.get("rounds") for each in self._makers()[-1:]}
        return bool(readers_of_rounds(self.setup)) and made_for != {self.setup.config.rounds}

    def _makers(self, start: int | None = None) -> list[dict[str, Any]]:
        """The attempts that made the stored rounds after `start`, by default the last one."""
        start = self.newer.round - 1 if start is None else start
        earlier = [
            each for each in self.attempts[:-1] if each.get("from_round", 0) < self.newer.round
        ]
        before = [each for each in earlier if each.get("from_round", 0) <= start]
        return earlier[earlier.index(before[-1]) :] if before else []

    def _reach_newer(
        self, simulation: Simulation, by_replay: bool, must_stop: Callable[[], bool]
    ) -> bool:
        try:
            if not by_replay:
                simulation.restore(self.newer.simulation)
                return True
            if self.older:
                simulation.restore(self.older.simulation)
        except StateError as error:
            raise StartAgain(str(error), True) from None
        lost = self._lost(self.older, simulation) if self.older else []
        rows = []
        while simulation.round < self.newer.round and not simulation.diverged:
            if must_stop():
                return False
            try:
                rows.append(row_of(simulation.step()))
            except Exception as error:
                if not lost:  # then it would fail in the same way from the start
                    raise
                raise StartAgain(evidence.memory_fault(self.setup, lost), True) from error
        self._compare(rows, simulation, lost)
        simulation.restore_all_but_parts(self.newer.simulation)
        return True

    def _is_possible(self) -> bool:
        """Not if the bits may rightly differ, or if a replay has used up an attempt before."""
        start, seconds = (self.older.round, self.older.seconds) if self.older else (0, 0.0)
        if not (makers := self._makers(start)):
            return False
        was_stopped_in_one = self.attempts[-2].get("from_round") == self.newer.round
        longest = _SHORT_REPLAY_SECONDS if was_stopped_in_one else _LONGEST_REPLAY_SECONDS
        is_alike = all(computes_alike(each, self.attempts[-1]) for each in makers)
        return is_alike and self.newer.seconds - seconds <= longest

    def _compare(self, rows: list[dict[str, Any]], simulation: Simulation, lost: list[str]) -> None:
        stored_rows = self.newer.metrics.slice(self.older.round + 1 if self.older else 0)
        stored = self._digests(stored_rows.to_pylist(), self.newer.simulation)
        made = self._digests(rows, simulation.state())
        differing = {*changes(stored, made)}.difference(self.verdict.noisy)
        if any(each and UNSAVED not in each.simulation for each in (self.older, self.newer)):
            differing &= stored.keys()  # an earlier release had fewer columns
        if not differing:
            return
        if lost:
            raise StartAgain(evidence.memory_fault(self.setup, lost), True)
        if self._has_new_horizon:
            raise StartAgain(evidence.horizon_fault(self.setup), True)
        raise StartAgain(
            "its last rounds come out differently when they are made again. Something that your "
            "code reads may have changed, or it remembers something outside `state`",
            False,
        )

    def _digests(self, rows: list[dict[str, Any]], state: State) -> evidence.Digests:
        """Without what the user's evaluation reported only because a run ended in that round."""
        extra = dict.fromkeys(of_evaluations(self.newer.metrics.schema))
        every = self.setup.config.eval_every
        regular = (row | extra if row["round"] % every else row for row in rows)
        return evidence.digests_of(regular, without_parts(state))

    def _doubts(self, simulation: Simulation) -> Iterator[str]:
        """What is lost has changed nothing so far, but may later, as a count of rounds would."""
        if UNSAVED not in self.newer.simulation or not (lost := self._lost(self.newer, simulation)):
            return
        found = f"{evidence.describe_variables(self.setup, lost)}, which no checkpoint saves"
        if self.newer.seconds <= CHEAP_SECONDS:
            raise StartAgain(found, False)
        yield (
            f"goes on, although {found}. If that matters to later rounds, they will be wrong: "
            "keep it in `state`"
        )

    def _lost(self, checkpoint: Checkpoint, simulation: Simulation) -> list[str]:
        return changes(evidence.unsaved_in(checkpoint.simulation), simulation.own_code.unsaved())
