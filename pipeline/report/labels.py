"""What the report calls parameters, values and metrics, from their declarations."""

from typing import NamedTuple

from pipeline.parameters import option_of
from pipeline.scores import SCORES, TO_TARGET, Score
from sim.hints import Naming
from sim.measures import CONVERSIONS, METRICS, Metric
from sim.parameters.config import NAMINGS
from sim.parts.registry import KINDS

SUMMARY_WORDS = {
    "mean": "mean",
    "last": "last value",
    "sum": "sum",
    "max": "maximum",
    "final": "final",
}
_ENDINGS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "deg": "degrees"}


class Quantity(NamedTuple):
    """How a number is shown."""

    label: str
    scale: float = 1.0  # from the stored value to the one shown
    pattern: str = ".3g"


def _capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def _of_a_metric(metric: Metric, label: str = "", unit: str = "") -> Quantity:
    unit = unit or metric.unit
    label = (label or metric.label) + (f" ({unit})" if unit else "")
    return Quantity(label, metric.scale, metric.pattern)


def _of_a_score(name: str, score: Score) -> Quantity:
    """One with a name of its own is called by that, as in "Final accuracy"."""
    label = "" if name == score.of else _capitalised(name.replace("_", " "))
    if score.summary == "variability":
        return _of_a_metric(score.metric, label, "points")._replace(pattern=".2f")
    return _of_a_metric(score.metric, label)


def _of_a_target(name: str) -> Quantity:
    cost = name.removesuffix("_to_target")
    if cost in CONVERSIONS:
        return _of_a_metric(METRICS[cost], f"{METRICS[cost].label} to target")
    return Quantity(_capitalised(name.replace("_", " ")), pattern=",.0f")


QUANTITIES = {
    "round": Quantity("Round"),
    "class": Quantity("Class"),
    "client": Quantity("Client"),
    "sinr_db": Quantity("Measured SINR (dB)"),
    **{name: _of_a_metric(metric) for name, metric in METRICS.items()},
    **{name: _of_a_score(name, score) for name, score in SCORES.items()},
    **{name: _of_a_target(name) for name in TO_TARGET},
}


def shorten(text: str, length: int) -> str:
    """Cuts the middle, since names tend to differ at their ends."""
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"


def built_in_name(key: str, value: str) -> str:
    built_in = KINDS[key].built_in.get(value) if key in KINDS else None
    return (built_in and built_in.naming.label) or value


def axis_label(key: str, name: str | None = None) -> str:
    """`name` stands in for the parameter's own, and keeps its unit unless it has one."""
    unit = None if (name or "").endswith((")", "]")) else unit_of(key) or _naming(key).unit
    return (name or _capitalised(name_of(key))) + (f" ({unit})" if unit else "")


def unit_of(key: str) -> str | None:
    return _ENDINGS.get(key.rpartition("_")[2]) if "_" in key.rpartition(".")[2] else None


def name_of(key: str) -> str:
    words = key.removeprefix("scheme_options.").replace("_options.", " ")
    words = words.rpartition("_")[0] if unit_of(key) else words
    return _naming(key).label or words.replace("_", " ")


def _naming(key: str) -> Naming:
    if option := option_of(key):
        owner, name = option
        declared = (each.option_namings.get(name) for each in KINDS[owner].built_in.values())
        return next(filter(None, declared), Naming())
    return NAMINGS.get(key, Naming())
