"""The kernel cache, seen from real processes that import a tiny package of kernels."""

import os
import subprocess
import sys

import pytest

KERNELS = """
from sim.jit import kernel
from toy.helper import scaled

@kernel(fastmath=True)
def answer(x):
    return scaled(x) + 1
"""
HELPER = """
import numba
from .constants import FACTOR

@numba.njit
def scaled(x):
    return FACTOR * x
"""
# These processes do little but import, and a quarter of that would go to collecting no garbage.
START = "import gc; gc.disable(); import toy.kernels as k; gc.freeze()\n"
REPORT = "print(k.answer(2), sum(k.answer.stats.cache_misses.values()))"
COMPILED, LOADED = "21 1", "21 0"

pytestmark = pytest.mark.slow  # each test compiles in processes of its own


class Installation:
    def __init__(self, folder, checkout):
        self.package, self.cache = folder / "toy", folder / "cache"
        self.package.mkdir()
        files = {"__init__": "", "kernels": KERNELS, "helper": HELPER, "constants": "FACTOR = 10"}
        for name, text in files.items():
            (self.package / f"{name}.py").write_text(text)
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(folder), str(checkout)]),
            "NUMBA_CACHE_DIR": str(self.cache),
            "PYTHONDONTWRITEBYTECODE": "1",
        }

    def start(self, code=REPORT, **variables):
        command = [sys.executable, "-W", "error", "-c", START + code]
        environment = self.environment | variables
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, code=REPORT, **variables):
        return finish(self.start(code, **variables))


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0
    return output.strip()


@pytest.fixture
def toy(tmp_path, pytestconfig):
    return Installation(tmp_path, pytestconfig.rootpath)


def test_one_of_many_processes_compiles_and_the_install_is_left_alone(toy):
    before = set(toy.package.rglob("*"))
    processes = [toy.start() for _ in range(4)]
    assert sorted(map(finish, processes)) == [LOADED] * 3 + [COMPILED]
    assert set(toy.package.rglob("*")) == before


def test_an_edit_two_imports_away_or_another_processor_compiles_anew(toy):
    assert toy.run() == COMPILED
    assert toy.run(NUMBA_CPU_NAME="generic") == COMPILED
    assert toy.run(NUMBA_LOOP_VECTORIZE="0") == COMPILED
    assert toy.run(NUMBA_NUM_THREADS="1") == LOADED
    (toy.package / "constants.py").write_text("FACTOR = 20")
    assert toy.run() == "41 1"


def test_a_reloaded_module_does_not_get_its_old_code(toy):
    edit = (
        "import importlib, pathlib; k.answer(2); file = pathlib.Path(k.__file__)\n"
        "file.write_text(file.read_text().replace('+ 1', '+ 2')); importlib.reload(k)\n"
    )
    assert toy.run(edit + REPORT) == "22 1"


def test_a_damaged_file_is_replaced(toy):
    toy.run()
    (file,) = toy.cache.rglob("*.bin")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert [toy.run(), toy.run()] == [COMPILED, LOADED]


def test_kernels_work_without_a_writable_folder(toy):
    # Permissions do not stop root, but a file in the folder's place does.
    toy.cache.write_text("")
    assert toy.run() == COMPILED
