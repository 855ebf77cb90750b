"""Generated layouts of a user's files. Each module has a VALUE, and gives those that it reaches.

So the graph that was generated says what must run, and which edits must change the id.
"""

import contextlib
import hashlib
import itertools
import shutil
import sys
from dataclasses import dataclass
from unittest import mock

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sim import Config
from sim.planning.prepare import prepare
from tests.helpers import write_files
from tests.sim.building import part_of

# The folder of a module, and its package. "{}" is the part's own folder.
PLACES = {
    "beside": ("{}", ""),
    "package": ("{}", "kit."),
    "no __init__": ("{}", "loose."),
    "inserted": ("{}/../lib-{}", ""),
    "PYTHONPATH": ("elsewhere", ""),
    "package on PYTHONPATH": ("elsewhere", "lab.inner."),
    "working folder": (".", ""),
    "installed": ("site-packages", ""),
}
STYLES = {
    "import": ("import {name}", "{name}.values()"),
    "import as": ("import {name} as {last}", "{last}.values()"),
    "from": ("from {name} import values as {last}", "{last}()"),
    "from package": ("{from_package}", "{last}.values()"),
    "in a function": (
        "def {last}_():\n    from {name} import values\n    return values()",
        "{last}_()",
    ),
    "computed": (
        "import importlib\n{last} = importlib.import_module(str({name!r}))",
        "{last}.values()",
    ),
    "by a call": (
        "def {last}_():\n    import importlib\n    return importlib.import_module({name!r})",
        "{last}_().values()",
    ),
    "never run": ("if __name__ == '__main__':\n    import {name}", "set()"),
}
INSERT = "import sys, pathlib\nsys.path.insert(0, str(pathlib.Path(__file__).parent / '../lib-{}'))"
SEEDED = settings(
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
_folders = itertools.count()


@dataclass
class Layout:
    places: list[str]  # module 0 is the part
    imports: dict[tuple[int, int], str]  # from a lower number to a higher

    def name(self, index):
        return f"{PLACES[self.places[index]][1]}m{index}"

    def file(self, index, side):
        folder = PLACES[self.places[index]][0].format(side, side).replace(f"{side}/../", "")
        return f"{folder}/{self.name(index).replace('.', '/')}.py"

    def value(self, index, side):
        return f"{side if '{}' in PLACES[self.places[index]][0] else 'common'} {index}"

    def source(self, index, side, value=None):
        lines, calls = (
            [INSERT.format(side)] * (index == 0 and "inserted" in self.places),
            ["{VALUE}"],
        )
        for (importer, other), style in self.imports.items():
            if importer == index:
                package, _, last = (name := self.name(other)).rpartition(".")
                relative = "." if self.places[index] == self.places[other] else package
                from_package = f"from {relative} import {last}" if package else f"import {last}"
                words = {"name": name, "last": last, "from_package": from_package}
                lines.append(STYLES[style][0].format(**words))
                calls.append(STYLES[style][1].format(**words))
        lines += [f"VALUE = {value or self.value(index, side)!r}"]
        lines += [f"def values():\n    return {' | '.join(calls)}"]
        return "\n".join([*lines, "def part(matrix, symbols, sparsity):\n    return values()\n"])

    def write(self, side):
        packages = (f"{side}/kit", "elsewhere/lab", "elsewhere/lab/inner")
        write_files(".", {f"{package}/__init__.py": "" for package in packages})
        write_files(
            ".", {self.file(i, side): self.source(i, side) for i in range(len(self.places))}
        )

    def reached(self):
        found = {0}
        for (importer, other), style in sorted(self.imports.items()):
            if importer in found and style != "never run":
                found.add(other)
        return found


@st.composite
def layouts(draw, places=tuple(PLACES), styles=tuple(STYLES)):
    where = ["beside", *draw(st.lists(st.sampled_from(places), min_size=1, max_size=6))]
    imports = {}
    for a, b in itertools.combinations(range(len(where)), 2):
        style = draw(st.sampled_from([None, *styles]) | st.none())
        beside = PLACES[where[b]][0] == "{}"
        # A library imports none of the user's code. A neighbour counts wherever it is named.
        if style and where[a] != "installed" and not (style == "never run" and beside):
            imports[a, b] = style
    # What a module computes as it loads is seen only if it is loaded with the part.
    if {"in a function", "by a call"} & {*imports.values()}:
        imports = {k: "from" if v == "computed" and k[0] else v for k, v in imports.items()}
    return Layout(where, imports)


@contextlib.contextmanager
def working_in(folder):
    folder.mkdir(exist_ok=True)
    path = [str(folder / "elsewhere"), *sys.path, str(folder / "site-packages")]
    with contextlib.chdir(folder), mock.patch.object(sys, "path", path):
        try:
            yield folder
        finally:
            for name in [f"m{index}" for index in range(7)]:
                if "site-packages" in repr(sys.modules.get(name)):
                    del sys.modules[name]


def config(side):
    return Config(recovery=f"{side}/m0.py:part")


def id_of(side):
    return prepare(config(side)).run_id


def values_of(side):
    return part_of(config(side), "recovery").target(None, None, None)


@pytest.mark.slow
@SEEDED
@given(layouts())
def test_the_id_changes_exactly_when_imported_source_does(own_folder, layout):
    with working_in(own_folder / str(next(_folders))) as folder:
        layout.write("a")
        first, reached = id_of("a"), layout.reached()
        expected = {layout.value(index, "a") for index in reached}
        assert values_of("a") == expected
        for index, place in enumerate(layout.places):
            counts = index in reached and place != "installed"
            file, old = layout.file(index, "a"), layout.value(index, "a")
            new = old.upper()  # of the same length, and written within the same second
            write_files(".", {file: layout.source(index, "a", new)})
            assert (id_of("a") != first) == counts, file
            if place != "installed":
                assert values_of("a") == (expected - {old} | {new} if counts else expected)
            write_files(".", {file: layout.source(index, "a")})
        assert id_of("a") == first
    with working_in(shutil.copytree(folder, folder.with_suffix(".moved"))):
        assert id_of("a") == first


@pytest.mark.slow
@SEEDED
@given(layouts(), st.permutations("aabb"))
def test_parts_whose_helpers_share_names_each_get_their_own(own_folder, layout, order):
    with working_in(own_folder / str(next(_folders))):
        layout.write("a"), layout.write("b")
        ids = {(side, id_of(side)) for side in order}
        assert len(ids) == len({run_id for _, run_id in ids}) == 2
        for side in order:
            assert values_of(side) == {layout.value(index, side) for index in layout.reached()}


@SEEDED
@given(layouts(("beside", "no __init__", "installed"), ("import", "from", "in a function")))
def test_the_hash_of_files_in_one_folder_is_that_of_format_1(own_folder, layout):
    with working_in(own_folder / str(next(_folders))):
        layout.write("a")
        own = (index for index in layout.reached() if layout.places[index] != "installed")
        hashes = sorted(hashlib.sha256(layout.source(i, "a").encode()).hexdigest() for i in own)
        id_of("a")
        found = part_of(config("a"), "recovery").fingerprint
        assert found == hashlib.sha256("".join(hashes).encode()).hexdigest()[:16]
