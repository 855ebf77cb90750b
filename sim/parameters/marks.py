"""Marks that say when a parameter has an effect. `sim/planning/effect.py` applies them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Link:
    """It has an effect only in the schemes that say they use it."""


@dataclass(frozen=True)
class OnlyIf:
    """It has an effect only for some values of the parameter `key`."""

    key: str
    applies: Callable[[Any], bool]


@dataclass(frozen=True)
class ReadBy:
    """It belongs to some built-ins of the kind `key`: those whose traits say that they read it.

    It also has an effect on any run in which a part of the user's has its name in its code.
    """

    key: str
