"""The manual's tables that follow from declarations. Run as a module, this rewrites them."""

import re
from pathlib import Path

from sim.errors import InputError
from sim.parameters.config import DEFAULTS, Config, check_value
from sim.parts.registry import KINDS

DOCS = Path(__file__).parents[1] / "docs"
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
POWERS = {10**9: "10⁹", 10**6: "10⁶", 2**63: "2⁶³"}


def allowed(key, schema):
    schema = schema.get("anyOf", [schema])[0]
    if schema["type"] == "boolean":
        return "`true`, `false`"
    if schema["type"] == "string":
        try:
            check_value(key, "?")
        except InputError as error:
            names, _, custom = str(error).partition("one of ")[2].partition(", or ")
        return ", ".join(f"`{name}`" for name in names.split(", ")) + (
            ", or your own" * bool(custom)
        )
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


TABLES = {
    "sweeps.md": ("| parameter | default | values | meaning |", parameter_rows),
    "extending.md": ("| part | is handed | may ask for | returns |", part_rows),
}


def up_to_date(page):
    """The page's text with its table as the declarations give it."""
    header, rows = TABLES[page]
    before, table, after = re.split(
        rf"({re.escape(header)}\n(?:\|.*\n)+)", (DOCS / page).read_text(encoding="utf-8")
    )
    return before + "\n".join([*table.splitlines()[:2], *rows(), after])


if __name__ == "__main__":
    for page in TABLES:
        (DOCS / page).write_text(up_to_date(page), encoding="utf-8")
