"""Resuming the user's code: the last stored rounds are made again, and must come out the same.

That finds memory which starts after the rounds of a rehearsal. The run then goes on from the
replay, so whatever its code has gathered in those rounds is there too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from pipeline.running import evidence
from pipeline.running.evidence import without_parts
from pipeline.running.provenance import computes_alike
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.metrics import row_of
from pipeline.store.verdicts import Verdict
from sim.own_code import UNSAVED
from sim.parts.memory import changes
from sim.parts.saving import StateError
from sim.planning.prepare import Setup
from sim.simulation import Simulation

REPLAYED_ROUNDS = 4  # a run saves this long before its end too, which keeps the replay short
_LONGEST_REPLAY_SECONDS = 150.0
_CHEAP_SECONDS = 30.0  # of a run that is simply made again where there is doubt


class StartAgain(Exception):
    """The stored rounds cannot be continued."""

    def __init__(self, reason: str, is_a_fault: bool) -> None:
        self.reason = reason
        self.is_a_fault = is_a_fault  # of the code, so that no run of it can ever be resumed


@dataclasses.dataclass(frozen=True)
class Resumption:
    setup: Setup
    verdict: Verdict
    older: Checkpoint | None  # without one, the replay is from the start
    newer: Checkpoint
    attempts: list[dict[str, Any]]  # from provenance.json, with this one last

    def resume(self, simulation: Simulation, must_stop: Callable[[], bool]) -> str | None:
        """Take `simulation` to the newer checkpoint, unless stopped. May return a warning.

        Raises StartAgain.
        """
        try:
            if not self._is_possible():
                simulation.restore(self.newer.simulation)
                return self._doubt(simulation)
            if self.older:
                simulation.restore(self.older.simulation)
        except StateError as error:
            raise StartAgain(str(error), True) from None
        lost = self._lost(self.older, simulation) if self.older else []
        rows = []
        while simulation.round < self.newer.round and not simulation.diverged:
            if must_stop():
                return None
            try:
                rows.append(row_of(simulation.step()))
            except Exception as error:
                if not lost:  # then it would fail in the same way from the start
                    raise
                raise StartAgain(evidence.memory_fault(self.setup, lost), True) from error
        self._compare(rows, simulation, lost)
        simulation.restore_all_but_parts(self.newer.simulation)
        return self._doubt(simulation)

    def _is_possible(self) -> bool:
        """Not if the bits may rightly differ, or if a replay has used up an attempt before."""
        *earlier, now = self.attempts
        start, seconds = (self.older.round, self.older.seconds) if self.older else (0, 0.0)
        makers = [each for each in earlier if each.get("from_round", 0) > start]
        makers += [each for each in earlier if each.get("from_round", 0) <= start][-1:]
        return (
            bool(makers)
            and self.newer.seconds - seconds <= _LONGEST_REPLAY_SECONDS
            and all(computes_alike(each, now) for each in makers)
            and not (
                earlier[-1].get("from_round") == self.newer.round
                and self.newer.seconds > _CHEAP_SECONDS
            )
        )

    def _compare(self, rows: list[dict[str, Any]], simulation: Simulation, lost: list[str]) -> None:
        stored_rows = self.newer.metrics.slice(self.older.round + 1 if self.older else 0)
        stored = evidence.digests_of(stored_rows.to_pylist(), without_parts(self.newer.simulation))
        made = evidence.digests_of(rows, without_parts(simulation.state()))
        differing = {*changes(stored, made)}.difference(self.verdict.noisy)
        if any(each and UNSAVED not in each.simulation for each in (self.older, self.newer)):
            differing &= stored.keys()  # an earlier release had fewer columns
        if not differing:
            return
        if lost:
            raise StartAgain(evidence.memory_fault(self.setup, lost), True)
        has_new_horizon = self.attempts[-2].get("rounds") != self.setup.config.rounds
        if has_new_horizon and evidence.readers_of_rounds(self.setup):
            raise StartAgain(evidence.horizon_fault(self.setup), True)
        raise StartAgain(
            "its last rounds come out differently when they are made again. Something that your "
            "code reads may have changed, or it remembers something outside `state`",
            False,
        )

    def _doubt(self, simulation: Simulation) -> str | None:
        """What is lost has changed nothing so far, but may later, as a count of rounds would."""
        if UNSAVED not in self.newer.simulation or not (lost := self._lost(self.newer, simulation)):
            return None
        found = f"{evidence.describe_variables(self.setup, lost)}, which no checkpoint saves"
        if self.newer.seconds <= _CHEAP_SECONDS:
            raise StartAgain(found, False)
        return (
            f"goes on, although {found}. If that matters to later rounds, they will be wrong: "
            "keep it in `state`"
        )

    def _lost(self, checkpoint: Checkpoint, simulation: Simulation) -> list[str]:
        return changes(evidence.unsaved_in(checkpoint.simulation), simulation.own_code.unsaved())
