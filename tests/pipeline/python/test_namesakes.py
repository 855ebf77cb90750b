"""A script beside its own sim.py or pipeline.py."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
OWN = "GAIN = 1\ndef simulate(): return GAIN\nclass Thing: pass"
UNRELATED = "from airsweep import InputError\nraise RuntimeError"
# What `airsweep.load` does first, without its heavy imports.
LOAD = "import airsweep._entry, pipeline.errors"
TAKEN = "ImportError: the name sim is taken by airsweep: rename"


@pytest.mark.parametrize(
    ("files", "script", "printed"),
    [
        ({"sim.py": OWN}, "import airsweep, sim; sim.GAIN = 2; print(sim.simulate())", "2"),
        ({"pipeline.py": OWN}, f"{LOAD}\nfrom pipeline import *\nprint(simulate())", "1"),
        ({"sim.py": "from a import *", "a.py": OWN}, "import airsweep, sim; print(sim.GAIN)", "1"),
        (
            {"sim.py": OWN, "pipeline.py": OWN},
            f"import pickle, sim, pipeline as own; {LOAD}; from pipeline import simulate\n"
            "print(pickle.loads(pickle.dumps(sim.Thing)).__name__, simulate is own.simulate, "
            "airsweep.InputError.__module__)",
            "Thing True sim.errors",
        ),
        ({"sim.py": "import airsweep\n" + OWN}, "import sim; print(sim.simulate())", "1"),
        ({"sim.py": UNRELATED}, "import airsweep; from sim import InputError; print('ok')", "ok"),
        ({"sim/data.py": "", "sim/__init__.py": ""}, "import airsweep; print('ok')", "ok"),
        ({"sim/data.py": "", "sim/__init__.py": ""}, "import airsweep, sim.data", TAKEN),
        ({"sim/__init__.py": OWN}, "import airsweep, sim; sim.simulate", TAKEN),
        ({"sim/__init__.py": OWN}, "import sim, airsweep", TAKEN),
        ({"sim.py": OWN}, "import airsweep, importlib, sim; importlib.reload(sim)", TAKEN),
    ],
)
def test_it_gets_its_own_module_or_is_told_of_the_clash(tmp_path, files, script, printed):
    for name, text in (files | {"script.py": script}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    command, env = [sys.executable, tmp_path / "script.py"], os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (ended.stdout + ended.stderr).splitlines()[-1].startswith(printed)
