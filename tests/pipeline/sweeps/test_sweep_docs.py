"""docs/sweeps.md says what the code does."""

import hashlib
import re
from pathlib import Path

from pipeline.sweeps.source import MAX_FILE_BYTES
from pipeline.sweeps.spec import MAX_RUNS
from sim.errors import InputError
from sim.parameters.config import DEFAULTS, Config, check_value
from sim.planning.checks import MEMORY_LIMIT

PAGE = (Path(__file__).parents[3] / "docs/sweeps.md").read_text(encoding="utf-8")
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
POWERS = {10**9: "10⁹", 10**6: "10⁶", 2**63: "2⁶³"}


def allowed(key, schema):
    schema = schema.get("anyOf", [schema])[0]
    if schema["type"] == "string":
        try:
            check_value(key, 0)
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
        meaning = Config.model_fields[key].description
        yield f"| `{key}` | `{shown}` | {allowed(key, schemas[key])} | {meaning} |"


def test_the_parameter_table_is_that_of_config():
    section = PAGE.partition("\n## Parameters\n")[2].partition("\n## ")[0]
    assert re.findall(r"(?m)^\| `.*", section) == list(parameter_rows())


def test_the_first_example_has_as_many_runs_as_the_page_says(load):
    example = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    assert f"This is {len(load(example).runs)} runs" in PAGE


def test_the_example_id_is_right(load):
    identity, run_id = re.search(r"printf '(.*)' \| sha256sum.*# (\w+)", PAGE).groups()
    assert run_id == hashlib.sha256(identity.encode()).hexdigest()[:16]
    assert run_id == load("[base]", "seed=1", "snr_db=20").runs[0].run_id


def test_the_limits_are_stated():
    for limit in (f"{MAX_FILE_BYTES >> 20} MiB", f"{MAX_RUNS:,}", f"{MEMORY_LIMIT >> 30} GiB"):
        assert f"| {limit} |" in PAGE
