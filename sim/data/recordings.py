"""Files of channels and of updates. Planning needs only a summary of each, which is cached."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sim.arrays import Complex, Real
from sim.data.array_files import Arrays, finite, per_version, pick, read_arrays
from sim.data.checksum import checksum
from sim.data.damage import blaming
from sim.errors import InputError

_ROLES = ("draw", "antenna", "client")
_WORDS = {word: word for word in (*_ROLES, "first")} | {"user": "client"}
_WORDS |= dict.fromkeys(("batch", "time", "snapshot", "subcarrier", "carrier"), "draw")
_NAMING = (
    'name each axis, as in channel_options.axes = "draw antenna client". antenna is the base '
    "station's, draw any that holds further draws, and first one of which only the first is used"
)


@dataclass(frozen=True)
class Recording:
    shape: tuple[int, ...]  # (draws, antennas, clients), or (rounds, clients, d)
    checksum: str  # of the values, however they were packed
    nbytes: int  # that reading it takes
    power: Real | None = None  # of channels: (antennas, clients), the mean square over the draws


def axis_roles(names: Any) -> str:
    """Canonical text for a list of axes' names, or for one text of them."""
    text = " ".join(map(str, names)) if isinstance(names, list | tuple) else str(names)
    words = [word.removesuffix("s") for word in re.findall(r"[^\s,;]+", text.lower())]
    if unknown := [word for word in words if word not in _WORDS]:
        raise ValueError(f"{unknown[0]!r} is not one of {', '.join(_WORDS)}")
    if "antenna" not in words or not {"client", "user"}.intersection(words):
        raise ValueError("must name an antenna axis and a client axis")
    return " ".join(_WORDS[word] for word in words)


def read_channels(path: Path, variable: str | None, axes: str | None) -> Complex:
    """(draws, antennas, clients). Several axes of one role are joined in the file's order."""
    with blaming(path):
        arrays = read_arrays(path)
        array = pick(arrays, variable or _the_complex_one(arrays))
        if array.dtype.kind != "c":
            raise InputError(f"{variable} has the type {array.dtype}: channels must be complex")
        roles = (axes or _stored_roles(arrays, array.shape)).split()
        missing = len(roles) - array.ndim
        # MATLAB drops the last axes if their length is 1.
        if missing < 0 or (missing and path.suffix.lower() != ".mat"):
            raise InputError(
                f"its array has the shape {array.shape}, and {len(roles)} axes are named: {_NAMING}"
            )
        array = finite(array, np.complex64).reshape(*array.shape, *[1] * missing)
    array = array[tuple(0 if role == "first" else slice(None) for role in roles)]
    roles = [role for role in roles if role != "first"]
    groups = [[axis for axis, role in enumerate(roles) if role == wanted] for wanted in _ROLES]
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return np.ascontiguousarray(array.transpose(np.concatenate(groups).astype(int))).reshape(shape)


@per_version
def describe_channels(path: Path, variable: str | None, axes: str | None) -> Recording:
    draws = read_channels(path, variable, axes)
    power = np.einsum("dmk,dmk->mk", *[np.abs(draws)] * 2, dtype=float) / len(draws)
    return Recording(draws.shape, checksum(draws), _bytes_to_read(path, draws), power)


def read_updates(path: Path) -> tuple[Real, Real]:
    """(rounds, clients, d), and each client's weight."""
    with blaming(path):
        arrays = read_arrays(path)
        array = pick(arrays, next(iter(arrays)) if len(arrays) == 1 else "updates")
        if array.dtype.kind not in "iuf" or array.ndim != 3:
            raise InputError(
                f"its array is {array.dtype} with the shape {array.shape}: updates must be real "
                "numbers, (rounds, clients, d), as `airsweep record` writes them"
            )
        weights = np.ravel(arrays.get("weights", np.ones(array.shape[1]))).astype(float)
        sound = weights.any() and ((weights >= 0) & (weights < np.inf)).all()
        if len(weights) != array.shape[1] or not sound:
            raise InputError(
                f"weights must be {array.shape[1]} numbers, one per client: above 0, or 0 for a "
                "client that sits out"
            )
        return finite(array, np.float32), weights


@per_version
def describe_updates(path: Path) -> Recording:
    updates, weights = read_updates(path)
    return Recording(updates.shape, checksum(updates, weights), _bytes_to_read(path, updates))


def _bytes_to_read(path: Path, kept: Real | Complex) -> int:
    """The file's own arrays, in double precision perhaps, and two copies of what is kept."""
    return max(path.stat().st_size, 2 * kept.nbytes) + 2 * kept.nbytes


def _the_complex_one(arrays: Arrays) -> str:
    names = [name for name, array in arrays.items() if array.dtype.kind == "c"]
    if len(names) > 1:
        raise InputError(
            f"holds the complex arrays {', '.join(names)}: choose with channel_options.variable, "
            'where a pattern such as "H*" stacks those that match along a new first axis'
        )
    if not names:
        held = ", ".join(f"{name} is {array.dtype}" for name, array in arrays.items())
        raise InputError(f"holds no complex array: {held or 'pickles and structs are not read'}")
    return names[0]


def _stored_roles(arrays: Arrays, shape: tuple[int, ...]) -> str:
    """Sizes never settle it: a file may have more antennas or clients than a run takes."""
    if "axes" not in arrays:
        raise InputError(f"its array of shape {shape} can be read in several ways: {_NAMING}")
    try:
        return axis_roles(arrays["axes"].astype(str).ravel().tolist())
    except ValueError as error:
        raise InputError(f"its variable axes: {error}") from None
