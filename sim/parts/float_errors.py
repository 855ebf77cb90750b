"""NumPy's floating-point errors: ignored in our code, and as the user has set them in theirs."""

import sys
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sim.parts.ownership import users_frame

_SETTINGS = {
    "divide by zero": "divide",
    "overflow": "over",
    "underflow": "under",
    "invalid value": "invalid",
}


def ignored_outside_the_users_code(at_import: Mapping[str, Any]) -> AbstractContextManager[object]:
    """Their code and ours call each other, so each error is judged by where it arises.

    `at_import` is what their files have set, which goes before the caller's settings.
    """
    wanted: dict[str, Any] = {**np.geterr(), **at_import}
    their_handler: Any = np.geterrcall()

    def handle(error: str, flags: int) -> None:
        if not (frame := users_frame(sys._getframe(1))):
            return
        setting, message = wanted[_SETTINGS[error]], f"{error} encountered"
        if setting == "raise":
            raise FloatingPointError(message)
        if setting == "call":
            their_handler(error, flags)
        else:
            shown = frame.f_globals.setdefault("__warningregistry__", {})
            place = frame.f_code.co_filename, frame.f_lineno
            warnings.warn_explicit(message, RuntimeWarning, *place, registry=shown)

    modes: dict[str, Any] = {k: "ignore" if v == "ignore" else "call" for k, v in wanted.items()}
    return np.errstate(call=handle, **modes)
