"""`sim` and `pipeline` are common names, so ours are imported by their place, not by a search."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from airsweep._namesakes import share_name


def claim(name: str) -> ModuleType:
    """Import the package of this name that is beside `airsweep`, whatever is on the path."""
    file = Path(__file__).resolve().parents[1] / name / "__init__.py"
    module = sys.modules.get(name)
    other = getattr(module, "__file__", None)
    if module and other and Path(other).resolve() == file:
        share_name(module, None)
        return module
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    ours = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(ours)
    share_name(ours, module)
    sys.modules[name] = ours
    return ours
