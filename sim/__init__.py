"""One simulation of federated learning over the air.

The names in `__all__` are the public interface; the submodules are not. They load on first use,
so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.errors import InputError
    from sim.federation.participant import Client
    from sim.measures import Record
    from sim.own_metrics import log_metric
    from sim.parameters.config import Config
    from sim.radio.channels.base import Channel, Site
    from sim.radio.recovery.matrices import Matrix
    from sim.radio.transmitter import common_pilot, orthogonal_pilots
    from sim.radio.uplink import Uplink
    from sim.schemes.base import Estimate, Scheme, System
    from sim.schemes.blue import Blue
    from sim.schemes.sparse import SparseScheme
    from sim.schemes.sparse_sum import SumDiff, SumSame
    from sim.simulation import simulate

__all__ = [
    "Blue",
    "Channel",
    "Client",
    "Config",
    "Estimate",
    "InputError",
    "Matrix",
    "Record",
    "Scheme",
    "Site",
    "SparseScheme",
    "SumDiff",
    "SumSame",
    "System",
    "Uplink",
    "common_pilot",
    "log_metric",
    "orthogonal_pilots",
    "simulate",
]

_HOMES = {
    "Blue": "sim.schemes.blue",
    "Channel": "sim.radio.channels.base",
    "Client": "sim.federation.participant",
    "Config": "sim.parameters.config",
    "Estimate": "sim.schemes.base",
    "InputError": "sim.errors",
    "Matrix": "sim.radio.recovery.matrices",
    "Record": "sim.measures",
    "Scheme": "sim.schemes.base",
    "Site": "sim.radio.channels.base",
    "SparseScheme": "sim.schemes.sparse",
    "SumDiff": "sim.schemes.sparse_sum",
    "SumSame": "sim.schemes.sparse_sum",
    "System": "sim.schemes.base",
    "Uplink": "sim.radio.uplink",
    "common_pilot": "sim.radio.transmitter",
    "log_metric": "sim.own_metrics",
    "orthogonal_pilots": "sim.radio.transmitter",
    "simulate": "sim.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sim' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
