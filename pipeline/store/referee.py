"""Reading from the run folders the scores that a search goes by."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pipeline.parameters import describe_values
from pipeline.scores import SCORES, deciding_score
from pipeline.store import metrics
from pipeline.store.plan import Plan
from pipeline.store.run import RunFolder, RunState
from pipeline.store.search import Showing, Standing, decide


class Referee:
    """One that is kept reads a run's metrics again only after they have changed."""

    def __init__(
        self,
        plan: Plan,
        folder_of: Callable[[str], RunFolder],
        state_of: Callable[[str, int], RunState],
    ) -> None:
        self._plan, self._folder_of, self._state_of = plan, folder_of, state_of
        ids = plan.runs["run_id"].to_pylist()
        self._rows = {run_id: row for row, run_id in enumerate(ids)}
        self._rounds = dict(zip(ids, plan.runs["rounds"].to_pylist(), strict=True))
        self._read: dict[str, tuple[float, dict[int, Showing]]] = {}

    def standings(self) -> dict[str, Standing]:
        """By id, the runs that the sweep asks for. Without a search that is all, in full."""
        if not (search := self._plan.search):
            return {run_id: Standing.in_full(last) for run_id, last in self._rounds.items()}
        # Workers may be writing, and one decision must see each run in one state.
        return decide(search, self._rounds, functools.cache(self._look), self._name)

    def _look(self, run_id: str, rung: int) -> Showing | None:
        last = min(rung, self._rounds[run_id])
        state = self._state_of(run_id, last)
        if state.status != "finished":
            return Showing(state.status) if state.status in ("diverged", "failed") else None
        if run_id not in self._read or self._read[run_id][0] != state.updated:
            self._read[run_id] = state.updated, self._showings(run_id)
        return self._read[run_id][1].get(last, Showing("failed"))  # if its metrics are damaged

    def _showings(self, run_id: str) -> dict[int, Showing]:
        assert self._plan.search
        score = SCORES[deciding_score(self._parameters(run_id))]
        table = self._folder_of(run_id).metrics()
        values, found = metrics.numbers(table, score.of), {}
        is_measured = table[score.of].is_valid().to_numpy()
        for last in (0, *self._plan.search.rungs, self._rounds[run_id]):
            known = values[: last + 1][is_measured[: last + 1]]
            used = known if score.summary == "mean" else known[-1:]
            value = float(used.mean()) if used.size else math.nan
            end = "finished" if np.isfinite(used).all() else "diverged"
            if last < len(table):
                found[last] = Showing(end, value, 1 if score.metric.better == "higher" else -1)
        return found

    def _parameters(self, run_id: str) -> dict[str, Any]:
        return self._plan.runs.slice(self._rows[run_id], 1).to_pylist()[0]

    @functools.cached_property
    def _axes(self) -> list[str]:
        return [key for key in self._plan.axes() if key != "seed"]

    def _name(self, run_id: str) -> str:
        return describe_values(self._parameters(run_id), self._axes)
