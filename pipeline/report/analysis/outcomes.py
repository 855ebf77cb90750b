"""What the tables and figures keep of a run: far less than its metrics."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.report.analysis.statistics import Floats, late_mean, variability
from pipeline.scores import COSTS, CURVES, SCORES, TO_TARGET, Score
from pipeline.store.metrics import numbers, own_summaries, reported_rows
from pipeline.store.search import Standing
from pipeline.store.sweep import Run
from sim.arrays import Indices
from sim.measures import EVALUATED, HEADLINE, conversion_factor
from sim.own_metrics import SUMMARIES

CURVE_ROWS = tuple(dict.fromkeys((*COSTS, *CURVES)))
UNEVALUATED = "unevaluated"  # has all its rounds, but none after round 0 was evaluated
_ENDED_EARLY = ("diverged", "failed")
_NOTHING = np.empty(0)


@dataclass(slots=True)
class Outcome:
    run_id: str
    parameters: dict[str, Any]
    status: str
    curve: Floats  # (CURVE_ROWS and then `own`, evaluations)
    stride: int = 1  # the curve has one evaluation in this many, and the last
    own: dict[str, str] = field(default_factory=dict)  # the summary of each part's own metric
    # Like `curve`, but not only at the evaluations. It is kept where those would hide too much.
    between: Floats | None = None
    standing: Standing | None = None  # in a search
    # The rest is known for finished runs only.
    scores: dict[str, float] = field(default_factory=dict)
    reached: dict[float, list[float]] = field(default_factory=dict)  # the COSTS of each target
    class_accuracy: Floats = field(default_factory=lambda: _NOTHING)
    client_nmse: Floats = field(default_factory=lambda: _NOTHING)
    predicted_sinr: Floats = field(default_factory=lambda: _NOTHING)

    @property
    def run_status(self) -> str:
        return "finished" if self.status == UNEVALUATED else self.status

    @property
    def evaluated_round(self) -> int:
        return int(self.curve[0, -1]) if self.curve.size else -1

    def row(self, name: str, between: bool = False) -> Floats:
        """Of the curve. It is NaN for another run's own metric."""
        names = (*CURVE_ROWS, *self.own)
        curve = self.between if between and self.between is not None else self.curve
        return curve[names.index(name)] if name in names else np.full_like(curve[0], np.nan)

    def is_hidden_by_evaluations(self, name: str) -> bool:
        """Whether a metric of every round must be drawn from `between`."""
        if self.between is None or name in EVALUATED:
            return False
        return self.status in _ENDED_EARLY or bool(np.isnan(self.row(name)[1:]).all())

    def score(self, name: str, target: float | None = None) -> float:
        if target is None:
            return self.scores.get(name, math.nan)
        return self.reached[target][TO_TARGET.index(name)] if target in self.reached else math.nan


class Tally(NamedTuple):
    """Runs by state. Only the finished ones, `seeds`, enter a mean."""

    seeds: int
    unfinished: int
    failed: int
    diverged: int

    @classmethod
    def of(cls, outcomes: Iterable[Outcome]) -> "Tally":
        counts = Counter(outcome.status for outcome in outcomes)
        finished, failed, diverged = counts["finished"], counts["failed"], counts["diverged"]
        return cls(finished, counts.total() - finished - failed - diverged, failed, diverged)

    def left_out(self) -> str:
        counts = zip(self._fields[1:], self[1:], strict=True)
        return ", ".join(f"{count:,} {state}" for state, count in counts if count)


def outcome_of(run: Run, table: pa.Table, targets: Sequence[float], max_points: int) -> Outcome:
    """Scores come from every evaluation, even where the curve that is kept is thinned."""
    own = own_summaries(table.schema)
    names = (*CURVE_ROWS, *own)
    rows = {name: numbers(table, name) for name in {*names, *(x.of for x in SCORES.values())}}
    evaluated = reported_rows(table, run.parameters)
    whole = np.array([rows[name] for name in names])
    planned = run.parameters["rounds"] // run.parameters["eval_every"]
    stride = max(1, math.ceil(planned / max_points))
    curve = _thinned(whole[:, evaluated], stride)
    outcome = Outcome(run.run_id, run.parameters, run.state.status, curve, stride, own)
    outcome.standing = run.standing
    unseen = (np.isnan(outcome.row(name)[1:]).all() for name in own)
    if outcome.status in _ENDED_EARLY or any(unseen):
        outcome.between = _thinned(whole, max(1, math.ceil(len(table) / max_points)))
    if outcome.status == "finished" and outcome.evaluated_round < 1:
        outcome.status = UNEVALUATED
    if outcome.status != "finished":
        return outcome

    every = run.parameters["eval_every"]
    outcome.scores = {name: _score(x, rows, evaluated, every) for name, x in SCORES.items()}
    outcome.scores |= {name: _summed_up(rows[name], summary) for name, summary in own.items()}
    if not np.isnan(rows[HEADLINE][evaluated]).any():
        firsts = np.searchsorted(np.maximum.accumulate(rows[HEADLINE][evaluated]), targets)
        outcome.reached = {
            target: whole[: len(COSTS), evaluated[first]].tolist()
            for target, first in zip(targets, firsts, strict=True)
            if first < len(evaluated)
        }
    outcome.class_accuracy = np.array(table["class_accuracy"][evaluated[-1]].as_py() or [], float)
    _add_link_quality(outcome, run, table["symbol_nmse"].combine_chunks())
    return outcome


def units_of_energy(outcomes: Iterable[Outcome]) -> set[float | None]:
    """What 1 of `energy` is in joules, in the runs that have spent any. None is for `snr_db`."""
    spenders = (run for run in outcomes if (run.row("energy") > 0).any())
    return {conversion_factor("energy_j", run.parameters) for run in spenders}


def _thinned(curve: Floats, stride: int) -> Floats:
    kept = np.arange(curve.shape[1]) % stride == 0
    kept[-1:] = True
    return curve[:, kept]


def _score(score: Score, rows: dict[str, Floats], evaluated: Indices, eval_every: int) -> float:
    values, rounds = rows[score.of], rows["round"][evaluated]
    if score.summary == "late":
        return late_mean(rounds, values[evaluated])
    if score.summary == "variability":
        return variability(rounds, values[evaluated], eval_every)
    if predicted := score.metric.predicts:  # NaN unless it holds wherever there is a measurement
        values = values[~np.isnan(rows[predicted])]
        return float(values.mean()) if values.size else math.nan
    if score.summary == "last" and (score.metric.evaluated or score.of in COSTS):
        return float(values[evaluated[-1]])  # so that a result and its cost are of one round
    return _summed_up(values, score.summary)


def _summed_up(values: Floats, summary: str) -> float:
    """Over the rounds that have a value."""
    if summary == "mean":
        return float(_mean_where_known(values))
    known = values[~np.isnan(values)]
    return float(SUMMARIES[summary](known)) if known.size else math.nan


def _add_link_quality(outcome: Outcome, run: Run, symbol_nmse: pa.ListArray) -> None:
    """Only for schemes that estimate each client's symbols."""
    clients = run.parameters["clients"]
    measured_rounds = len(symbol_nmse) - symbol_nmse.null_count
    values = symbol_nmse.flatten().to_numpy(zero_copy_only=False)
    if not measured_rounds or len(values) != measured_rounds * clients:
        return
    predicted = (run.folder.config() or {}).get("predicted_sinr")
    if predicted:
        outcome.predicted_sinr = np.array(predicted, float)
    if predicted or clients > 1:
        outcome.client_nmse = _mean_where_known(values.reshape(-1, clients))


def _mean_where_known(values: Floats) -> Floats:
    """Over the first axis; NaN, without a warning, where there is no value at all."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
