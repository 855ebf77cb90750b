"""Generated parts, with and without hidden memory, in sweeps that are stopped and extended.

AIRSWEEP_EVERY_FORM=1 tries every form on every kind of part.
"""

import itertools
import json
import os
import random
import re
import subprocess
import sys

import pytest

from pipeline.store.sweep import SweepFolder
from tests.helpers import TINY, airsweep, results_of, write_sweep
from tests.pipeline.running.remembering import END, HIDDEN, KINDS, SOUND, STOP, can_have, source

pytestmark = pytest.mark.faults

# Each run straight through, in a process that has never seen the user's code.
UNBROKEN = """
import json, os, sys
from pipeline.store.metrics import row_of
from sim import Config, simulate
import sim.simulation
for values in json.load(sys.stdin):
    if not os.fork():
        print(json.dumps([repr(row_of(each)) for each in simulate(Config(**values))]), flush=True)
        os._exit(0)
    os.wait()
"""


def chosen(forms, seed):
    """Every form and every kind, paired at random."""
    pairs = [pair for pair in itertools.product(KINDS, forms) if can_have(*pair)]
    if os.environ.get("AIRSWEEP_EVERY_FORM"):
        return pairs
    random.Random(seed).shuffle(pairs)
    taken = []
    for wanted in (2, 1):  # first those that are new in both
        for kind, form in pairs:
            new = [kind not in dict(taken), form not in {each for _, each in taken}]
            taken += [(kind, form)] * (sum(new) >= wanted)
    return taken


def stopped_and_extended(folder, pairs):
    """Returns what the commands said, and the runs, once those equal the unbroken ones."""
    cases = []
    for kind, form in pairs:
        file = folder / (re.sub(r"\W+", "_", f"{kind} {form}") + ".py")
        file.write_text(source(kind, form))
        cases.append({kind: f"{file.name}:Mine"})
    base = {key: value for key, value in TINY.items() if key != "partition"}
    cases = [{"partition": "iid"} | case for case in cases]
    sweep = write_sweep(folder, grid={"seed": [0, 1]}, cases=cases)
    said = ""
    for rounds in (STOP, END):
        command = airsweep("run", sweep, "--no-mlflow", f"--set=rounds={rounds}", cwd=folder)
        said += command.stderr

    stored = SweepFolder(folder / "results" / "tiny")
    runs, found = list(stored.runs()), results_of(stored.path)
    configs = [
        base | {k: x for k in (*KINDS, "seed", "rounds") if (x := run.parameters[k]) is not None}
        for run in runs
    ]
    printed = subprocess.check_output(
        [sys.executable, "-c", UNBROKEN], input=json.dumps(configs), cwd=folder, text=True
    )
    assert len(runs) == 2 * len(pairs)
    for run, config, line in zip(runs, configs, printed.splitlines(), strict=True):
        expected = json.loads(line)
        if config["model"] != "cnn" and found[run.run_id]["metrics"] != expected:
            # `simulate` tries a model more often than a worker does, which moves a global count.
            flags = (f"--set={key}={config[key]}" for key in ("model", "seed", "rounds"))
            alone = write_sweep(folder, "alone")
            airsweep("run", alone, "--no-mlflow", "--out", run.run_id, *flags, cwd=folder)
            expected = results_of(folder / run.run_id / "alone")[run.run_id]["metrics"]
        assert found[run.run_id]["metrics"] == expected, f"{config}\n{said}"
    return said, runs


def in_groups(pairs, size=12):
    return [pairs[start : start + size] for start in range(0, len(pairs), size)]


@pytest.mark.parametrize("pairs", in_groups(chosen(HIDDEN, seed=0)))
def test_hidden_memory_gives_the_unbroken_result_and_a_restart_has_its_reason(tmp_path, pairs):
    said, runs = stopped_and_extended(tmp_path, pairs)
    for run in runs:
        (part,) = (
            run.parameters[kind] for kind in KINDS if str(run.parameters[kind]).endswith("Mine")
        )
        if run.folder.provenance()[-1]["from_round"] != STOP:
            reasons = (line for line in said.splitlines() if f"{part}'" in line)
            assert any("in one go" in line or "starts again" in line for line in reasons), said


@pytest.mark.parametrize("pairs", in_groups(chosen(SOUND, seed=0)))
def test_sound_parts_are_extended_without_a_word(tmp_path, pairs):
    said, runs = stopped_and_extended(tmp_path, pairs)
    assert not re.search("warning|note:|again", said), said
    assert {run.folder.provenance()[-1]["from_round"] for run in runs} == {STOP}
    assert said.count("Rehearsing") == len(pairs)  # and so none in the second command
