"""The numbers that parts report themselves, which become the columns `metrics.NAME`."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, Literal, get_args

import numpy as np

from sim.arrays import State
from sim.errors import InputError, InputWarning

METRIC_NAME = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)
MOST_METRICS = 32  # in one run
Summary = Literal["mean", "last", "sum", "max"]
_CHOICES = get_args(Summary)
# The summary of what an `evaluation` reports, which only the evaluated rounds have.
OF_AN_EVALUATION = "final"
# Each makes one number of several.
SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "mean": np.mean,
    "last": lambda values: values[-1],
    "sum": np.sum,
    "max": np.max,
    OF_AN_EVALUATION: lambda values: values[-1],
}


def log_metric(name: str, value: float, summary: Summary = "mean") -> None:
    """Report a number from one of your parts. It becomes the column `metrics.NAME` of this round.

    Args:
        name: Up to 40 letters, digits and _, starting with a letter. A run may have 32 names.
        value: One real number. NaN stands for no value.
        summary: What tables show of a run's rounds: their "mean", "last" value, "sum" or "max".
            Several values in one round are combined in the same way.

    Raises:
        InputError: If the name or the value cannot be stored.
    """
    if (collector := _COLLECTOR.get()) is not None:
        collector.add(name, value, summary, "log_metric")
        return
    warnings.warn(
        f"the metric {name!r} is not stored: log_metric was called outside a run's own thread, or "
        "from a model, a data set or a covariance, which do not run once for each round. Call it "
        "from a part that runs in each round",
        InputWarning,
        stacklevel=2,
    )


class OwnMetrics:
    """Collects those of one run."""

    def __init__(self) -> None:
        self.summaries: dict[str, str] = {}  # of every name so far
        self._values: dict[str, list[float]] = {}  # of this round
        self.is_evaluating = False

    def add_from_estimate(self, given: Any) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError('Estimate.metrics must be a dict, as in metrics={"hits": 3}')
        for name, value in (given or {}).items():
            self.add(name, value, "mean", "Estimate.metrics")

    def add(self, name: Any, value: Any, summary: Any, origin: str) -> None:
        value = value.detach().cpu() if hasattr(value, "detach") else value  # as a loss needs
        if problem := self._problem(name, value, summary):
            raise InputError(f"{origin} {problem}")
        self.summaries[name] = self._stored(summary)
        if not (np.isnan(number := float(np.asarray(value))) or np.ma.is_masked(value)):
            self._values.setdefault(name, []).append(number)

    def end_round(self) -> dict[str, float]:
        values, self._values = self._values, {}
        return {name: float(SUMMARIES[self.summaries[name]](x)) for name, x in values.items()}

    def state(self) -> State:
        names = sorted(self.summaries)
        state = {"metric_names": np.array(names)} if names else {}
        if set(self.summaries.values()) - {"mean"}:
            state["metric_summaries"] = np.array([self.summaries[name] for name in names])
        return state

    def restore(self, state: State) -> None:
        """What the parts reported as they were built again is in the stored round 0 already."""
        names = list(map(str, state.get("metric_names", ())))
        summaries = map(str, state.get("metric_summaries", ["mean"] * len(names)))
        self.summaries.clear()
        self.summaries.update(zip(names, summaries, strict=True))
        self._values = {}

    def _stored(self, summary: str) -> str:
        return OF_AN_EVALUATION if self.is_evaluating else summary

    def _problem(self, name: Any, value: Any, summary: Any) -> str | None:
        if not (isinstance(name, str) and METRIC_NAME.fullmatch(name)):
            return (
                f"has the name {name!r:.60}, which cannot be a column: use up to 40 letters, "
                "digits and _, starting with a letter"
            )
        if (number := np.asarray(value)).ndim or number.dtype.kind not in "buif":
            return f"has {value!r:.60} for {name}, which must be one real number"
        if not (isinstance(summary, str) and summary in _CHOICES):
            return f"has summary = {summary!r:.60} for {name}: use one of {', '.join(_CHOICES)}"
        if name in self.summaries:
            earlier, summary = self.summaries[name], self._stored(summary)
            changed = f"has the summary {summary!r} for {name}, which had {earlier!r}: keep to one"
            return changed if summary != earlier else None
        if alike := [each for each in self.summaries if each.lower() == name.lower()]:
            return f"has {alike[0]} and {name}, which differ only in case: rename one"
        if len(self.summaries) >= MOST_METRICS:
            return (
                f"has had more than {MOST_METRICS} names in this run, the last being {name}: "
                "keep to the same few in every round"
            )
        return None


_COLLECTOR: ContextVar[OwnMetrics | None] = ContextVar("own metrics", default=None)


def current_collector() -> OwnMetrics:
    """That of the run that is being built or stepped, or else one that nobody reads."""
    return _COLLECTOR.get() or OwnMetrics()


@contextlib.contextmanager
def collecting(collector: OwnMetrics | None) -> Iterator[None]:
    """Where `log_metric` puts its values meanwhile. With None, it warns."""
    token = _COLLECTOR.set(collector)
    try:
        yield
    finally:
        _COLLECTOR.reset(token)
