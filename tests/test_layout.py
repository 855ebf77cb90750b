"""The rules of CONTRIBUTING.md that import-linter cannot state."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for package in ("pipeline", "sim")
    for path in (ROOT / package).rglob("*.py")
}
PIPELINE = {name: text for name, text in SOURCES.items() if name.startswith("pipeline/")}


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_files_of_the_pipeline_share_a_name():
    files = (Path(name).name for name in PIPELINE if "/commands/" not in name)
    assert repeated(files) == ["__init__.py"]


def test_no_two_classes_share_a_name():
    nodes = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)))
    assert repeated(node.name.strip("_") for node in nodes if isinstance(node, ast.ClassDef)) == []


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (
            r"\bray\.(_|scripts)|\b(_temp_dir|_memory|_node_ip_address)=",
            "pipeline/cluster/ray_private.py",
        ),
        (
            r"(import|from|part\(\") ?mlflow\.(?!entities|exceptions)",
            "pipeline/tracking/mlflow_private.py",
        ),
        (r"\bnumba\.core\b", "sim/jit/numba_private.py"),
    ],
)
def test_a_librarys_private_parts_have_one_home(pattern, home):
    assert [name for name, text in SOURCES.items() if re.search(pattern, text)] == [home]
