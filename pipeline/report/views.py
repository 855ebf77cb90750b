"""The tables as people read them: in the terminal, on the page and in LaTeX."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from pipeline.parameters import value_text
from pipeline.report.analysis.outcomes import Tally
from pipeline.report.wording import Wording
from pipeline.scores import LINK_SCORES, OWN, SCORES, TO_TARGET, score_name
from sim.measures import CONVERSIONS, HEADLINE, TASKS

CAPTIONS = {
    "results": "Means over the finished seeds, with the half-width of the 95% interval.",
    "differences": "A minus B, paired by seed, with the half-width of the 95% interval.",
    "targets": "The first evaluation at or above the target, with the half-width of the 95% "
    "interval. A mean is given only where every finished seed got there.",
    "tuned": "Each setting's best values, chosen by the mean over the tuning seeds. A diverged "
    "run counts as the worst there. The scores shown are from the reporting seeds.",
    "rungs": "What each candidate of the search scored at each rung that it reached, on the "
    "tuning seeds. Candidates are numbered from the best at the first rung.",
}
_ON_THE_PAGE = [name for name, score in SCORES.items() if "page" not in score.metric.left_out_of]
_HEADLINES = [name for name in _ON_THE_PAGE if SCORES[name].of == HEADLINE]
_FINALS = [score_name(task.headline) for task in TASKS.values()]
_IN_THE_TERMINAL_TOO = ("final_optimality_gap", "epsilon")  # where runs have them
_ALWAYS_SHOWN = [x for x in TO_TARGET if x.removesuffix("_to_target") not in CONVERSIONS]
_SHOWN = [
    x for x in dict.fromkeys([*_HEADLINES, *_ON_THE_PAGE, *TO_TARGET]) if x not in LINK_SCORES
]


@dataclass(frozen=True)
class View:
    table: pa.Table
    keys: list[str]  # the columns that say what a row is about
    metrics: list[str]
    shows_left_out: bool
    words: Wording
    short: bool  # for the terminal: the main metrics, and names as they are typed

    @classmethod
    def of(cls, table: pa.Table, words: Wording, short: bool = False) -> "View":
        names = table.column_names
        finals = [x for at, x in enumerate(_FINALS) if _stands_alone(table, x, _FINALS[:at])]
        metrics = [*finals, *_IN_THE_TERMINAL_TOO] if short else list(_SHOWN)
        metrics += [name for name in LINK_SCORES if _stands_alone(table, name, _FINALS)]
        metrics += [n for n in names if n.startswith(OWN) and f"{n}_low" in names and not short]
        later = (name for name in ("round", "target", "candidates", "at_edge") if name in names)
        keys = [*names[: names.index("seeds")], *later]
        keys = [key for key in keys if key != "axis" and _has_values(table, key)]
        shown = [m for m in metrics if m in names and (m in _ALWAYS_SHOWN or _has_values(table, m))]
        if "energy_j_to_target" in shown and _has_joules_throughout(table):
            shown.remove("energy_to_target")
        left_out = any(any(table[state].to_pylist()) for state in Tally._fields[1:])
        return cls(table, keys, shown, left_out, words, short)

    @property
    def is_paired(self) -> bool:
        return "a" in self.keys

    @property
    def header(self) -> list[str]:
        labels = [self.words.score(metric).label for metric in self.metrics]
        if self.is_paired:
            labels = [label.replace("%", "points") for label in labels]
        if self.short:
            labels = [label[0].lower() + label[1:] for label in labels]
        word = str if self.short else self.words.axis
        left_out = [word("left out")] if self.shows_left_out else []
        return [*map(word, self.keys), word("seeds"), *labels, *left_out]

    def rows(self, limit: int | None = None) -> Iterator[list[str]]:
        for batch in self.table.slice(0, limit).to_batches(1000):
            for row in batch.to_pylist():
                cells = [self._key_text(row, key) for key in self.keys] + [str(row["seeds"])]
                cells += [self._mean_text(row, metric) for metric in self.metrics]
                if self.shows_left_out:
                    cells.append(Tally(*(row[state] for state in Tally._fields)).left_out())
                yield cells

    def _key_text(self, row: dict[str, Any], key: str) -> str:
        value = row[key]
        if key == "target":
            return f"{100 * value:.8g}%"
        if self.short or value is None:
            return value_text(value)
        if key in ("a", "b"):
            return self.words.position(row["axis"].split(), value)
        return self.words.value(key, value, whole=True)

    def _mean_text(self, row: dict[str, Any], metric: str) -> str:
        mean, high = row[metric], row[f"{metric}_high"]
        if mean is None:
            if metric not in TO_TARGET or row["seeds"] == row["reached"]:
                return ""
            missing = row["seeds"] - row["reached"]
            return "not reached" + (f" by {missing} of {row['seeds']}" if row["reached"] else "")
        _, scale, pattern = self.words.metric(metric)
        pattern = ".2f" if self.is_paired and pattern.endswith("f") else pattern
        text = format(mean * scale, "+" * self.is_paired + pattern)
        if high is None:
            return text
        return f"{text} ± {format((high - mean) * scale, pattern)}"


def _stands_alone(table: pa.Table, name: str, others: Sequence[str]) -> bool:
    """Whether a row has it and none of the `others`, as the link alone has no accuracy."""
    if name not in table.column_names:
        return False
    beside = (table[each].to_pylist() for each in others if each in table.column_names)
    rows = zip(table[name].to_pylist(), *beside, strict=True)
    return any(value is not None and {*rest} <= {None} for value, *rest in rows)


def _has_joules_throughout(table: pa.Table) -> bool:
    """In each row of the targets that has spent any energy."""
    pairs = (table[f"{name}_to_target"].to_pylist() for name in ("energy", "energy_j"))
    return all(joules is not None for energy, joules in zip(*pairs, strict=True) if energy)


def _has_values(table: pa.Table, name: str) -> bool:
    return bool(table[name].null_count < len(table))
