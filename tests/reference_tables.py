"""The manual's tables that follow from declarations. Run as a module, this rewrites them."""

import re
from pathlib import Path

from pipeline.scores import SCORES
from sim.errors import InputError
from sim.measures import Record
from sim.parameters.config import DEFAULTS, Config, check_value
from sim.parts.registry import KINDS

DOCS = Path(__file__).parents[1] / "docs"
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
POWERS = {10**9: "10⁹", 10**6: "10⁶", 2**63: "2⁶³"}
SUMMARIES = {
    "evaluated": "The value at the last evaluation.",
    "late": "The mean accuracy over the last tenth of the rounds. It is steadier than the final.",
    "variability": "How much the accuracy jumps: the standard deviation of its changes between "
    "evaluations, in the second half of the rounds.",
    "mean": "The mean over all rounds.",
    "last": "The total after the last round.",
}


def allowed(key, schema):
    schema = schema.get("anyOf", [schema])[0]
    if schema["type"] == "boolean":
        return "`true`, `false`"
    if schema["type"] == "string":
        try:
            check_value(key, "?")
        except InputError as error:
            names, _, custom = str(error).partition("one of ")[2].partition(", or ")
        listed = ", ".join(f"`{name}`" for name in names.partition(";")[0].split(", "))
        return listed + (", or your own" if key in KINDS else ", or a file" * bool(custom))
    kind = {"integer": "whole", "number": "number", "array": "list, each"}[schema["type"]]
    limits = schema.get("items", schema)
    found = [(sign, limits[name]) for name, sign in BOUNDS.items() if name in limits]
    found.sort(key=lambda pair: pair[1])
    return f"{kind} " + ", ".join(f"{sign} {POWERS.get(x) or f'{x:g}'}" for sign, x in found)


def parameter_rows():
    schemas = Config.model_json_schema()["properties"]
    for key, default in DEFAULTS.items():
        shown = {None: "default", 1 / 3: "1/3"}.get(default, str(default).removesuffix(".0"))
        shown = "false" if default is False else shown
        meaning = Config.model_fields[key].description
        yield f"| `{key}` | `{shown}` | {allowed(key, schemas[key])} | {meaning} |"


def part_rows():
    def listed(words):
        return "; ".join(f"`{name}`" + f", {text}" * bool(text) for name, text in words.items())

    for key, kind in KINDS.items():
        if kind.is_called:
            row = f"| `{key}` | {listed(kind.arguments)} | {listed(kind.extras)} | {kind.returns} |"
            yield row.replace("|  |", "| |")


def column_rows():
    """From the docstring of `Record`, where each metric's meaning is declared."""
    attributes = Record.__doc__.partition("Attributes:")[2]
    for name, meaning in re.findall(r"(?m)^ {8}(\w+): (.*(?:\n {12}.*)*)", attributes):
        yield f"| `{name}{'.NAME' * (name == 'metrics')}` | {' '.join(meaning.split())} |"


def measure_rows():
    def kind(score):
        return "evaluated" if score.summary == "last" and score.metric.evaluated else score.summary

    assert set(map(kind, SCORES.values())) == set(SUMMARIES)
    for summary, meaning in SUMMARIES.items():
        names = (f"`{name}`" for name, score in SCORES.items() if kind(score) == summary)
        yield f"| {', '.join(names)} | {meaning} |"


TABLES = {
    "sweeps.md": {"| parameter | default | values | meaning |": parameter_rows},
    "extending.md": {"| part | is handed | may ask for | returns |": part_rows},
    "reports.md": {
        "| column of metrics.parquet | meaning |": column_rows,
        "| measure | what it takes from a run's metrics |": measure_rows,
    },
}


def up_to_date(page):
    """The page's text with its tables as the declarations give them."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for header, rows in TABLES[page].items():
        before, table, after = re.split(rf"({re.escape(header)}\n(?:\|.*\n)+)", text)
        text = before + "\n".join([*table.splitlines()[:2], *rows(), after])
    return text


if __name__ == "__main__":
    for page in TABLES:
        (DOCS / page).write_text(up_to_date(page), encoding="utf-8")
