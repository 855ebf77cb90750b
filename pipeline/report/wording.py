"""What one report calls things: the user's labels, else ours."""

import ast
import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pipeline.markup import marked
from pipeline.parameters import Columns, comparable, option_of, value_text
from pipeline.report import labels
from pipeline.report.labels import Quantity
from sim.parts.references import is_code
from sim.parts.registry import KINDS

_MOST_NAMED = 4


def first_few(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return "; ".join(items[:_MOST_NAMED]) + f"; and {more:,} more" * (more > 0)


class Wording:
    def __init__(
        self,
        given: Mapping[str, str] | None = None,
        runs: Iterable[Mapping[str, Any]] = (),
        own: Iterable[Mapping[str, str]] = (),
    ) -> None:
        """`given` is the [labels] table, `runs` the parameters, and `own` the parts' summaries."""
        self._summaries: dict[str, dict[str, None]] = defaultdict(dict)
        for name, summary in (item for each in own for item in each.items()):
            self._summaries[name][labels.SUMMARY_WORDS[summary]] = None
        self._given = {_loosely(key): marked(text) for key, text in (given or {}).items()}
        parts = {(key, run[key]) for run in runs for key in KINDS if run.get(key)}
        self._schemes = {value for key, value in parts if key == "scheme"}
        names = Counter((key, _short(key, value).lower()) for key, value in parts)
        self._short = {
            (key, value): _short(key, value)
            for key, value in parts
            if names[key, _short(key, value).lower()] == 1
        }

    def value(self, key: str, value: Any, whole: bool = False) -> str:
        """Unless it is wanted `whole`, as for a table, it is short and has a real minus sign."""
        if label := self._label(key, value):
            return label
        value = _listed(key, value)
        if isinstance(value, str):
            value = self._short.get((key, value)) or labels.built_in_name(key, value)
        text = value_text(value)
        if whole:
            return text
        return labels.shorten(text if isinstance(value, str) else text.replace("-", "−"), 36)

    def metric(self, name: str) -> Quantity:
        usual = labels.QUANTITIES.get(name) or Quantity(labels.axis_label(name.partition(".")[2]))
        return usual._replace(label=self._given.get(_loosely(name), usual.label))

    def score(self, name: str) -> Quantity:
        """Of a whole run. A part's own metric says how its rounds were summed up."""
        usual, words = self.metric(name), " or ".join(self._summaries.get(name, ()))
        return usual._replace(label=f"{usual.label} ({words})") if words else usual

    def mixed_summaries(self) -> Iterator[str]:
        for name, words in self._summaries.items():
            if len(words) > 1:
                yield (
                    f"Tables have the {' of some runs and the '.join(words)} of others for {name}, "
                    "so those cannot be compared: give it one summary in all parts."
                )

    def axis(self, key: str) -> str:
        if key in labels.QUANTITIES:
            return self.metric(key).label
        return labels.axis_label(key, self._given.get(_loosely(key)))

    def name(self, key: str) -> str:
        return self._given.get(_loosely(key)) or labels.name_of(key)

    def describe(self, values: Mapping[str, Any]) -> str:
        """As in "BLUE, SNR 30 dB, pilot length 20"."""
        return ", ".join(self._phrase(*item) for item in values.items() if item[1] is not None)

    def position(self, axis: list[str], text: str) -> str:
        """A place on an axis as the table of differences has it, such as "blue snr_db=30"."""
        for scheme in self._schemes if "scheme" in axis else ():
            if f"{text} ".startswith(f"{scheme} "):
                return self.value("scheme", scheme, whole=True) + value_text(text[len(scheme) :])
        return self.value(axis[0], text, whole=True) if len(axis) == 1 else value_text(text)

    def _phrase(self, key: str, value: Any) -> str:
        text = self.value(key, value)
        if key == "scheme" or self._label(key, value):
            return text
        if isinstance(value, str | bool):
            return f"{self.name(key)}: {text}"
        return f"{self.name(key)} {text}" + (f" {unit}" if (unit := labels.unit_of(key)) else "")

    def _label(self, key: str, value: Any) -> str | None:
        if not self._given:
            return None
        names = _names(key, value)
        if (
            key != "scheme" and isinstance(value, str) and value in self._schemes
        ):  # blue is a combiner too
            names = names[:1]
        return next(filter(None, map(self._given.get, names)), None)


def unused_labels(given: Mapping[str, str], columns: Columns, own: list[str]) -> list[str]:
    """`columns` are the runs' parameters, and `own` their parts' own metrics."""
    if not given:
        return []
    values = {(key, x) for key in columns for x in comparable(columns, key)}
    known = {name for each in values for name in _names(*each)}
    known |= set(map(_loosely, [*columns, *own, *labels.QUANTITIES]))
    return [key for key in given if _loosely(key) not in known]


def _names(key: str, value: Any) -> list[str]:
    """By which the user may mean this value, the most exact first."""
    text = value_text(value)
    bare = [text, text.rpartition(":")[2]] if isinstance(value, str) else []
    return [_loosely(name) for name in (f"{key}={text}", *bare)]


def _loosely(name: str) -> str:
    """As a sweep file is read: in any case and spelling, and a file without its folders."""
    key, equals, text = name.partition("=")
    name = key + equals + value_text(_listed(key, text), exact=True)
    name = re.sub(r"^[^=]*/(?=.)", "", name).rstrip("/")
    return re.sub(r"(?<=\w)[-_ ](?=\w)", "_", name.lower()).replace("iz", "is").replace(" ", "")


def _listed(key: str, value: Any) -> Any:
    """An option's list is stored as Python prints it, which is not how a sweep file has it."""
    if option_of(key) and isinstance(value, str) and value.startswith(("(", "[")):
        with contextlib.suppress(ValueError, TypeError, SyntaxError):
            if isinstance(items := ast.literal_eval(value), list | tuple):
                return items
    return value


def _short(key: str, value: str) -> str:
    """The user's code goes by its own name, without its file's."""
    return value.rpartition(":")[2] if is_code(value) else labels.built_in_name(key, value)
