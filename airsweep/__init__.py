"""Federated learning over the air.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts quickly.
"""

from typing import TYPE_CHECKING, Any

from airsweep._home import claim

if TYPE_CHECKING:
    from sim import *  # noqa: F403

_sim = claim("sim")
__all__ = list(_sim.__all__)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'airsweep' has no attribute {name!r}")
    return getattr(_sim, name)


def __dir__() -> list[str]:
    return __all__
