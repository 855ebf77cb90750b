"""Federated learning over the air.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from airsweep._home import claim

if TYPE_CHECKING:
    from pipeline.python.launch import run as run
    from pipeline.python.results import Results as Results
    from pipeline.python.results import load as load
    from sim import *  # noqa: F403

_sim = claim("sim")
_HOMES = {"Results": "results", "load": "results", "run": "launch"}  # in pipeline.python
__all__ = sorted([*_sim.__all__, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        claim("pipeline")
        return getattr(importlib.import_module(f"pipeline.python.{_HOMES[name]}"), name)
    if name not in __all__:
        raise AttributeError(f"module 'airsweep' has no attribute {name!r}")
    return getattr(_sim, name)


def __dir__() -> list[str]:
    return __all__
