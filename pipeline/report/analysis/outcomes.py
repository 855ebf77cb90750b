"""What the tables and figures keep of a run: far less than its metrics."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.report.analysis.statistics import Floats, late_accuracy, variability
from pipeline.store.metrics import is_trained, mean_symbol_nmse, own_columns, reported_rows
from pipeline.store.sweep import Run
from pipeline.sweeps.figure_table import COSTS, CURVES, NMSES, SCORES, TO_TARGET

CURVE_ROWS = (*COSTS, *CURVES)
# Those that came after format 1 are the tables' last columns, so that no other moves.
LATER_SCORES = ("symbol_nmse", "predicted_nmse", "energy", "final_validation_accuracy")
FIRST_SCORES = tuple(name for name in SCORES if name not in LATER_SCORES)
UNEVALUATED = "unevaluated"  # has all its rounds, but none after round 0 was evaluated
_NOTHING = np.empty(0)


@dataclass(slots=True)
class Outcome:
    run_id: str
    parameters: dict[str, Any]
    status: str
    curve: Floats  # (CURVE_ROWS and then `own`, evaluations)
    stride: int = 1  # the curve has one evaluation in this many, and the last
    own: tuple[str, ...] = ()  # the columns of its scheme's own metrics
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

    def row(self, name: str) -> Floats:
        """Of the curve. It is NaN for another scheme's own metric."""
        names = (*CURVE_ROWS, *self.own)
        return (
            self.curve[names.index(name)] if name in names else np.full_like(self.curve[0], np.nan)
        )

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
    own = tuple(own_columns(table.column_names))
    rows = {name: _column(table, name) for name in (*CURVE_ROWS, *own, "predicted_nmse")}
    evaluated = reported_rows(table, run.parameters)
    curve = np.array([rows[name][evaluated] for name in (*CURVE_ROWS, *own)])
    planned = run.parameters["rounds"] // run.parameters["eval_every"]
    stride = max(1, math.ceil(planned / max_points))
    kept = np.arange(len(evaluated)) % stride == 0
    kept[-1:] = True
    outcome = Outcome(run.run_id, run.parameters, run.state.status, curve[:, kept], stride, own)
    if outcome.status == "finished" and outcome.evaluated_round < 1:
        outcome.status = UNEVALUATED
    if outcome.status != "finished":
        return outcome
    at = dict(zip(CURVE_ROWS, curve, strict=False))
    rounds, accuracy = at["round"], at["accuracy"]
    predicted = rows["predicted_nmse"][~np.isnan(rows["symbol_nmse"])]  # NaN unless it always holds
    outcome.scores = {
        "final_accuracy": float(accuracy[-1]),
        "final_loss": float(at["loss"][-1]),
        "final_validation_accuracy": float(at["validation_accuracy"][-1]),
        "late_accuracy": late_accuracy(rounds, accuracy),
        "variability": variability(rounds, accuracy, run.parameters["eval_every"]),
        **{name: float(at[name][-1]) for name in COSTS[1:]},
        **{name: float(_mean_where_known(rows[name])) for name in (*NMSES, *own)},
        "predicted_nmse": float(predicted.mean()) if predicted.size else math.nan,
    }
    if is_trained(run.parameters):
        firsts = np.searchsorted(np.maximum.accumulate(accuracy), targets)
        outcome.reached = {
            target: curve[: len(COSTS), first].tolist()
            for target, first in zip(targets, firsts, strict=True)
            if first < len(rounds)
        }
    outcome.class_accuracy = np.array(table["class_accuracy"][evaluated[-1]].as_py() or [], float)
    _add_link_quality(outcome, run, table["symbol_nmse"].combine_chunks())
    return outcome


def _column(table: pa.Table, name: str) -> Floats:
    return (
        mean_symbol_nmse(table) if name == "symbol_nmse" else table[name].to_numpy().astype(float)
    )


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
