"""`sim` and `pipeline` are common names, so ours are imported by their place, not by a search."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def claim(name: str) -> ModuleType:
    """Import the package of this name that is beside `airsweep`, whatever is on the path."""
    file = Path(__file__).resolve().parents[1] / name / "__init__.py"
    if module := sys.modules.get(name):
        other = getattr(module, "__file__", None)
        if other is None or Path(other).resolve() != file:
            raise ImportError(f"the name {name} is taken by airsweep: rename {other or module}")
        return module
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
