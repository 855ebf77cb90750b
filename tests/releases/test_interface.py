"""Names, arguments, flags, defaults and run ids, none of which needs a run.

The last tests check that each release's sweep uses all that the release has.
"""

import json
import re
import shutil
import tomllib

import numpy as np
import pytest
import tomli_w

from tests.releases.releases import DOWNLOADED
from tests.releases.stored import assert_none

pytestmark = pytest.mark.releases

# What a built-in needs beside the defaults in order to be possible, or to have an effect.
NEEDS = {
    "selection": {"participation": 0.5},
    "model": {"matrices": "fourier"},
    "cifar100": {"matrices": "fourier"},
    "natural": {"dataset": "table.csv", "model": "mlp", "clients": 4},
}
# A file's reader has options too.
FILES = {"dataset": "digits.npz", "channel": "channels.npz", "updates": "updates.npy"}
FOR_FILES = {"clients": 4, "antennas": 8, "batch_size": 8}


@pytest.fixture(scope="module")
def offered(old, new, study):
    """By the release, and today."""
    packages = [name for name in ("airsweep", "sim") if (old.source / name).is_dir()]
    return [tree.script("public_names.py", *packages, cwd=study) for tree in (old, new)]


@pytest.fixture(scope="module")
def built_ins(offered):
    names = {key: names for key, names in offered[0]["names"].items() if names}
    assert names.keys() == offered[0]["names"].keys() and "genie" in names["scheme"]
    return [(key, name) for key in names for name in names[key]]


@pytest.fixture(scope="module")
def plans(release, old, new, built_ins, study):
    """By the release and today, the rows of `plan --json` for each of many sweeps."""
    cases = [{key: name, **NEEDS.get(key, {}), **NEEDS.get(name, {})} for key, name in built_ins]
    cases += [{key: FILES[key], **FOR_FILES} for key in FILES if key in dict(built_ins)]
    (study / "defaults.toml").write_text(tomli_w.dumps({"cases": cases}))
    # A stand-in for what `airsweep record` makes, since a plan needs only its shape.
    np.savez(study / "recorded.npz", updates=np.load(study / "updates.npy"))
    examples = shutil.copytree(old.source / "examples", study / "examples")

    files = [study / "defaults.toml", study / release.sweep, *examples.glob("*.toml")]
    sweeps = {file.name: str(file) for file in files}
    # A script may name a ready-made sweep, which must then still have its runs.
    sweeps |= {file.stem: file.stem for file in (old.source / "sweeps").glob("*.toml")}
    commands = {name: ["plan", sweep, "--json"] for name, sweep in sweeps.items()}
    return [
        {name: json.loads(out) for name, out in tree.commands(commands, study).items()}
        for tree in (old, new)
    ]


def test_no_parameter_has_another_default(offered):
    before, now = (each["defaults"] for each in offered)
    assert {key: repr(now.get(key)) for key in before} == {k: repr(v) for k, v in before.items()}


def test_sweeps_give_the_same_ids_parameters_and_options(plans):
    """defaults.toml has each built-in alone, so it shows the defaults of all their options."""
    before, now = plans
    found = []
    for name, rows in before.items():
        new_rows = now[name]
        if not name.endswith(".toml"):
            # A ready-made sweep may gain runs, as `baselines` does with each new scheme.
            ids = {row["run_id"] for row in rows}
            new_rows = [row for row in new_rows if row["run_id"] in ids]
        if len(rows) != len(new_rows):
            found.append(f"{name} has {len(new_rows)} runs in place of the release's {len(rows)}")
            continue
        for old_row, new_row in zip(rows, new_rows, strict=True):
            found += [
                f"{name}, run {old_row['run_id']}: {key} is {new_row.get(key)!r}, not {value!r}"
                for key, value in old_row.items()
                if key not in new_row or repr(new_row[key]) != repr(value)
            ]
    assert_none(found)


def test_every_call_still_fits(old, offered):
    before, now = (each["signatures"] for each in offered)
    manual = "".join(page.read_text(encoding="utf-8") for page in old.source.glob("docs/*.md"))
    found = []
    for path, arguments in before.items():
        _, _, *method = path.split(".")
        if method and not re.search(rf"[`.]{method[0]}\(", manual):
            continue  # a method is public if the release's manual shows it
        if path not in now:
            found.append(f"{path} is gone")
        elif not accepts_the_same_calls(now[path], arguments):
            found.append(f"{path} takes {now[path]}, not {arguments}")
    assert_none(found)


def accepts_the_same_calls(new, old):
    by_position = [[a["name"] for a in each if a["positional"]] for each in (new, old)]
    new, old = ({a["name"]: a for a in each} for each in (new, old))
    return (
        by_position[0][: len(by_position[1])] == by_position[1]
        and old.keys() <= new.keys()
        and all(a["required"] or new[name]["default"] == a["default"] for name, a in old.items())
        and not any(a["required"] for name, a in new.items() if name not in old)
    )


@pytest.fixture(scope="module")
def flags(old, new, study):
    """By the release and today: for each command and flag, the words of its `--help`."""
    listing = old.airsweep("--help", cwd=study).partition("Commands:")[2]
    commands = {name: [name, "--help"] for name in re.findall(r"^  (\w+)", listing, re.MULTILINE)}
    return [
        {
            f"{command} {flag}": " ".join(entry.split())
            for command, text in tree.commands(commands, study).items()
            for entry in re.split(r"\n  (?=-)", text)[1:]
            for flag in re.findall(r"--?[\w-]+", re.split(r"  |\n", entry)[0])
        }
        for tree in (old, new)
    ]


def choices(words):
    listed = re.match(r"\S+ \[(\S+)\]", words)
    return set(listed[1].split("|")) if listed else set()


def test_every_flag_remains_with_its_choices_and_default(flags):
    before, now = flags
    assert "run --engine" in before and before.keys() - now.keys() == set()
    for flag, words in before.items():
        assert choices(words) <= choices(now[flag]), flag
        # Only a value: a default that is told in words may be told in others.
        if default := re.search(r"\[default: [^ ;\]]+[;\]]", words):
            assert default[0][:-1] in now[flag], flag


@pytest.fixture(scope="module")
def swept(release, plans):
    """The runs of the release's sweep. A parameter is None where it has no effect."""
    return plans[0][release.sweep]


def test_the_sweep_runs_every_built_in(built_ins, swept):
    unused = {(key, name) for key, name in built_ins if all(run[key] != name for run in swept)}
    assert unused == {("dataset", name) for name in DOWNLOADED} & set(built_ins)


def test_the_sweep_runs_a_users_part_of_every_kind(offered, swept):
    kinds = [key.removesuffix("_options") for key in offered[0]["defaults"] if "_options" in key]
    assert [kind for kind in kinds if not any(".py:" in str(run[kind]) for run in swept)] == []


def test_the_sweep_changes_every_parameter_and_option(release, offered, swept, study):
    """Or it could come to be ignored, and no run would show it."""
    defaults = {key: value for key, value in offered[0]["defaults"].items() if value != {}}
    left = [k for k, v in defaults.items() if all(run[k] in (None, v) for run in swept)]
    assert left == ["rounds"]  # which the tests set
    cases = tomllib.loads((study / release.sweep).read_text(encoding="utf-8"))["cases"]
    given = {f"{k}.{name}" for case in cases for k in case if "_options" in k for name in case[k]}
    assert {key for run in swept for key in run if "_options." in key} == given
