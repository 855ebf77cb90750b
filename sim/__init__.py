"""One simulation of federated learning over the air.

The names in `__all__` are the public interface; the submodules are not. They load on first use,
so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.errors import InputError
    from sim.measures import Record
    from sim.parameters.config import Config
    from sim.radio.channels.base import Channel, Site
    from sim.radio.recovery.matrices import Matrix
    from sim.radio.uplink import Uplink
    from sim.schemes.base import Estimate, Scheme, System
    from sim.simulation import simulate

__all__ = [
    "Channel",
    "Config",
    "Estimate",
    "InputError",
    "Matrix",
    "Record",
    "Scheme",
    "Site",
    "System",
    "Uplink",
    "simulate",
]

_HOMES = {
    "Channel": "sim.radio.channels.base",
    "Config": "sim.parameters.config",
    "Estimate": "sim.schemes.base",
    "InputError": "sim.errors",
    "Matrix": "sim.radio.recovery.matrices",
    "Record": "sim.measures",
    "Scheme": "sim.schemes.base",
    "Site": "sim.radio.channels.base",
    "System": "sim.schemes.base",
    "Uplink": "sim.radio.uplink",
    "simulate": "sim.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sim' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
