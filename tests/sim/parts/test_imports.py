"""Habits of importing, in a process that lives through edits as a notebook does."""

import importlib
import sys
import time

import pytest

from sim import Config, InputError
from sim.errors import InputWarning
from sim.planning.prepare import prepare
from tests.helpers import write_files
from tests.sim.building import part_of

pytestmark = pytest.mark.usefixtures("own_folder")
PART = "\ndef part(matrix, symbols, sparsity):\n    return "


def id_of(part):
    return prepare(Config(recovery=part)).run_id


def result_of(part):
    config = prepare(Config(recovery=part)).config
    return part_of(config, "recovery").target(None, None, None)


@pytest.mark.parametrize("module", ["net", "models.small", "loose.small"])
def test_a_module_is_found_from_the_working_folder(module):
    write_files(".", {"models/__init__.py": "", f"{module.replace('.', '/')}.py": PART + "7"})
    assert result_of(f"{module}:part") == 7


@pytest.mark.parametrize(
    "importing",
    [
        "import runpy; X = runpy.run_path('far/x.py')['X']",
        "from importlib import util\nspec = util.spec_from_file_location('x', 'far/x.py')\n"
        "x = util.module_from_spec(spec); exec(spec.loader.source_to_code(open('far/x.py').read(), "
        "'far/x.py'), vars(x)); X = x.X",
        "import paths\nfrom x import X",
        "X = __import__('far.' + 'x').x.X",
        "from far import *\nX = x.X",
    ],
)
def test_other_ways_to_import_are_hashed_and_follow_edits(importing):
    files = {f"lab/{name}.py": importing + PART + "X" for name in ("one", "two")}
    files |= {"lab/paths.py": "import sys; sys.path.append('far')"}
    write_files(".", files | {"far/__init__.py": "__all__ = ['x']", "far/x.py": "X = 1"})
    before = id_of("lab/one.py:part")
    assert id_of("lab/two.py:part") != before and result_of("lab/two.py:part") == 1
    write_files(".", {"far/x.py": "X = 2"})
    assert id_of("lab/one.py:part") != before
    assert result_of("lab/one.py:part") == result_of("lab/two.py:part") == 2


def test_code_in_the_package_above_a_module_counts_and_an_empty_one_does_not():
    write_files(".", {"lab/mine.py": PART + "1"})
    loose = id_of("lab.mine:part")
    write_files(".", {"lab/__init__.py": '"""Our lab."""'})
    assert id_of("lab.mine:part") == loose
    write_files(".", {"lab/__init__.py": "X = 1"})
    assert id_of("lab.mine:part") != loose


def test_what_pip_put_in_a_folder_of_the_users_stays_out(own_folder):
    files = {"mine.py": "import gadget" + PART + "1", "deps/gadget.py": "X = 1"}
    files |= {"deps/gadget-1.dist-info/RECORD": "gadget.py,,\n"}
    write_files(".", files)
    sys.path.append(str(own_folder / "deps"))
    before = id_of("mine.py:part")
    write_files(".", {"deps/gadget.py": "X = 2", "mine.py": files["mine.py"]})
    assert id_of("mine.py:part") == before


def test_a_neighbour_comes_before_other_code_of_its_name_but_not_before_a_library():
    files = {"helpers.py": "X = 'far'", "v/helpers.py": "X = 'near'", "v/colorsys.py": "X = 0"}
    write_files(
        ".", files | {"v/mine.py": "import colorsys, helpers" + PART + "helpers.X, colorsys"}
    )
    sys.path.insert(0, "")
    callers = importlib.import_module("helpers")
    value, library = result_of("v/mine.py:part")
    assert value == "near" and hasattr(library, "rgb_to_hls")
    assert importlib.import_module("helpers") is callers

    write_files(".", {"v/mine.py": "import colorsys" + PART + "colorsys.X"})
    with pytest.warns(InputWarning, match="gets the installed module colorsys, not .*v/colorsys"):
        id_of("v/mine.py:part")


def test_two_parts_share_the_helper_that_they_both_mean():
    files = {f"{name}/{name}.py": "import common" + PART + "common" for name in "ab"}
    write_files(".", files | {"common.py": "SEEN = []"})
    assert result_of("a/a.py:part") is result_of("b/b.py:part")


def test_a_module_that_the_caller_has_imported_is_shared_until_it_is_edited(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    write_files(".", {"knobs.py": "X = 1", "mine.py": "import knobs" + PART + "knobs.X"})
    time.sleep(0.02)  # file times are coarse
    sys.path.insert(0, "")
    importlib.import_module("knobs").X = 5
    assert result_of("mine:part") == 5
    write_files(".", {"knobs.py": "X = 2"})
    assert result_of("mine:part") == 2


def test_an_edit_before_airsweep_first_sees_the_callers_module_is_followed_too():
    write_files(".", {"mine.py": PART + "1"})
    sys.path.insert(0, "")
    importlib.import_module("mine")
    time.sleep(0.02)
    write_files(".", {"mine.py": PART + "2"})
    assert result_of("mine:part") == 2


def test_a_late_import_runs_the_source_that_was_hashed():
    write_files(".", {"mine.py": "def late():\n    import x\n    return x.X" + PART + "late()"})
    write_files(".", {"x.py": "X = 1"})
    part = part_of(prepare(Config(recovery="mine.py:part")).config, "recovery")
    write_files(".", {"x.py": "X = 2"})
    assert part.target(None, None, None) == 1


def test_an_import_that_shows_only_in_a_run_gets_its_own_module_and_a_warning():
    for side in "ab":
        source = "import importlib" + PART + "importlib.import_module('X'.lower()).X"
        write_files(side, {"mine.py": source, "x.py": f"X = {side!r}"})
    for side in "ab":
        with pytest.warns(InputWarning, match=rf"{side}/x\.py is not in the run id.*`import x`"):
            assert result_of(f"{side}/mine.py:part") == side


@pytest.mark.parametrize("name", ["'nets.small'", "f'nets.{\"small\"}'", "'nets.' + 'small'"])
def test_a_name_that_a_function_spells_out_or_begins_is_hashed(name):
    source = "from importlib import import_module" + PART + f"import_module({name}).X"
    write_files(".", {"mine.py": source, "nets/small.py": "X = 1"})
    before = id_of("mine.py:part")
    write_files(".", {"nets/small.py": "X = 2"})
    assert id_of("mine.py:part") != before and result_of("mine.py:part") == 2


def test_an_object_whose_file_was_edited_is_refused_until_it_is_reloaded():
    write_files(".", {"mine.py": PART + "1"})
    sys.path.insert(0, "")
    mine = importlib.import_module("mine")
    assert result_of(mine.part) == 1
    write_files(".", {"mine.py": PART + "22"})
    with pytest.raises(InputError, match=r"mine changed after it was imported.*importlib.reload"):
        result_of(mine.part)
    assert result_of(importlib.reload(mine).part) == 22


@pytest.mark.parametrize(
    ("own", "importing"),
    [
        ("pipeline/__init__.py", "from pipeline import simulate"),
        ("pipeline.py", "def late():\n    import pipeline"),
        ("sim.py", "from sim import simulate"),
        ("sim.py", "import sim as s\ndef late():\n    s.simulate()"),
        ("sim/cell.py", "import sim.cell"),
    ],
)
def test_a_module_with_a_name_of_ours_is_not_silently_replaced(own, importing):
    write_files(".", {own: "def simulate(): ...", "mine.py": importing + PART + "1"})
    with pytest.raises(InputError, match=r"the name (sim|pipeline) is taken .* rename it"):
        id_of("mine.py:part")
    write_files(".", {"mine.py": "from sim import Scheme\nimport airsweep" + PART + "1"})
    assert result_of("mine.py:part") == 1


def test_a_part_in_a_module_with_a_name_of_ours_works_as_a_file_only():
    write_files(".", {"sim.py": "from sim import Matrix" + PART + "1"})
    assert result_of("sim.py:part") == 1
    with pytest.raises(InputError, match="the name sim is taken"):
        id_of("sim:part")


def test_a_failed_import_gives_the_line_and_a_relative_one_the_way_out():
    write_files(".", {"lab/a.py": "import b", "lab/b.py": "\n1 / 0", "lab/c.py": "from . import a"})
    with pytest.raises(InputError, match=r"ZeroDivisionError.*line 2 of .*lab/b\.py"):
        id_of("lab/a.py:part")
    with pytest.raises(InputError, match=r"named as a module, as in lab\.mine"):
        id_of("lab/c.py:part")


def test_in_a_package_a_bare_name_keeps_its_usual_meaning():
    files = {"utils.py": "X = 'top'", "lab/utils.py": "X = 'inner'", "lab/__init__.py": ""}
    write_files(".", files | {"lab/mine.py": "import utils" + PART + "utils.X"})
    sys.path.insert(0, "")
    assert result_of("lab/mine.py:part") == "top"


def test_what_a_library_generates_and_imports_for_itself_stays_out(own_folder):
    library = "import sys; sys.path.append('scratch'); import made"
    files = {"site-packages/maker.py": library, "scratch/made.py": "X = 1"}
    write_files(".", files | {"mine.py": "import maker" + PART + "1"})
    sys.path.append(str(own_folder / "site-packages"))
    before = id_of("mine.py:part")
    write_files(".", {"scratch/made.py": "X = 2"})
    assert id_of("mine.py:part") == before


def test_reloading_works_in_a_part_and_after_one():
    source = "import importlib, knobs\nimportlib.reload(knobs)" + PART + "knobs.X"
    write_files(".", {"one.py": source, "two.py": source, "knobs.py": "X = 1"})
    assert result_of("one:part") == result_of("two:part") == 1

    write_files(".", {"knobs.py": "X = 22"})
    sys.path.insert(0, "")
    with pytest.raises(InputError, match="knobs changed after it was imported"):
        result_of(sys.modules["two"].part)
    assert result_of(importlib.reload(sys.modules["two"]).part) == 22
