"""Follows a recipe of docs/recipes.md as a reader would, and checks what it prints."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import PATIENCE

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8")
RECIPES = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])
ON_SLURM = "Go to a cluster"
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def follow(title, folder):
    commands = 0
    for language, block in re.findall(r"```(\w+)\n(.*?)```", RECIPES[title], re.DOTALL):
        if language != "console":
            (folder / re.match(r"# (\S+)\n", block)[1]).write_text(block, "utf-8")
            continue
        for step in re.split(r"(?m)^\$ ", block)[1:]:
            command, *shown = step.splitlines()
            printed = output_of(command, folder)
            assert missing(shown, printed.splitlines()) == [], printed
            commands += 1
    assert commands


def output_of(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command,
        shell=True,
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def missing(shown, printed):
    """The shown lines that were not printed, in their order."""
    rest = iter(printed)
    return [line for line in shown if not any(is_like(line, each) for each in rest)]


def is_like(shown, printed):
    """The words must agree. Training enlarges another processor's rounding, so numbers may vary."""
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", printed).split():
        return False
    if "Slurm job" in shown:  # its id and CPUs are the cluster's
        return True
    return _numbers(printed) == pytest.approx(_numbers(shown), rel=0.25)


def _numbers(line):
    """Without half-widths, which a few seeds hardly pin down."""
    return [float(each) for each in _NUMBER.findall(re.sub(r"± \S+", "", line))]
