"""What parts remember from round to round, as the arrays of a checkpoint: `<key>/<name>`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sim.arrays import State


def saved_state(parts: Mapping[str, Any]) -> State:
    saved = {}
    for key, part in parts.items():
        for name, value in getattr(part, "state", {}).items():
            array = saved[f"{key}/{name}"] = np.array(value)
            if array.dtype.hasobject:
                raise TypeError(f"state[{name!r}] must be an array of numbers")
    return saved


def restore_state(parts: Mapping[str, Any], saved: State) -> None:
    for key, part in parts.items():
        if hasattr(part, "state"):
            own = (name for name in saved if name.startswith(f"{key}/"))
            part.state.clear()
            part.state.update({name.partition("/")[2]: saved[name].copy() for name in own})
