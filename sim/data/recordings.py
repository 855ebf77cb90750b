"""Files of channels and of updates. Planning needs only a summary of each, which is cached."""

import fnmatch
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Complex, Real
from sim.data.array_files import FileArrays, finite, per_version, pick, read_arrays
from sim.data.checksum import checksum
from sim.data.damage import blaming
from sim.data.path_loss import changing_path_loss_db
from sim.errors import InputError

_ROLES = ("drop", "draw", "antenna", "client")
_WORDS = {word: word for word in (*_ROLES[1:], "first", "path", "drop")}
_WORDS |= {"user": "client", "tap": "path"}
_WORDS |= dict.fromkeys(("batch", "time", "snapshot", "subcarrier", "carrier"), "draw")
_NAMING = (
    'name each axis, as in channel_options.axes = "draw antenna client". The words are antenna '
    "(the base station's), client, draw (further realisations of the fading), path (an impulse "
    "response's paths, which are summed), drop (other positions of the clients) and first (only "
    "the axis's first entry is used)"
)


@dataclass(frozen=True)
class Recording:
    shape: tuple[int, ...]  # (draws, antennas, clients), or (rounds, clients, d)
    checksum: str  # of the values, however they were packed
    nbytes: int  # that reading it takes
    # The rest is of channels.
    power: Real | None = None  # (drops, antennas, clients), the mean square over the draws
    drops: int = 1  # `shape` is that of one
    account: str = ""  # how the file was read, and what of it is left out
    doubts: tuple[str, ...] = ()  # why its axes seem to be named wrongly

    def drop_of(self, seed: int) -> int:
        return seed % self.drops


Axes = list[tuple[str, int]]  # each one's role and length, in the file's order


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
    """(drops, draws, antennas, clients). Axes of one role are joined in the file's order."""
    return _read_channels(path, variable, axes)[0]


def _read_channels(
    path: Path, variable: str | None, axes: str | None
) -> tuple[Complex, Axes, list[str]]:
    """Also the file's axes, and the names of its other arrays."""
    with blaming(path):
        arrays = read_arrays(path)
        array = pick(arrays, variable := variable or _the_complex_one(arrays))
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
        named = list(zip(roles, array.shape, strict=True))
        array = array[tuple(slice(1 if role == "first" else None) for role in roles)]
        gone = tuple(axis for axis, role in enumerate(roles) if role not in _ROLES)
        # The sum of the paths is the response at the carrier, which is the flat channel.
        array = array.sum(gone, complex) if "path" in roles else array.squeeze(gone)
        array = finite(array, np.complex64)
    roles = [role for role in roles if role in _ROLES]
    groups = [[axis for axis, role in enumerate(roles) if role == wanted] for wanted in _ROLES]
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    array = np.ascontiguousarray(array.transpose(np.concatenate(groups).astype(int)))
    read = {variable, "axes", *fnmatch.filter(arrays, variable)}
    return array.reshape(shape), named, [name for name in arrays if name not in read]


@per_version
def describe_channels(path: Path, variable: str | None, axes: str | None) -> Recording:
    drops, named, others = _read_channels(path, variable, axes)
    sizes = np.abs(drops)
    power = np.einsum("pdmk,pdmk->pmk", sizes, sizes, dtype=float) / drops.shape[1]
    doubts = _doubts(np.einsum("pdmk,pdmk->dpk", sizes, sizes, dtype=float), named)
    return Recording(
        drops.shape[1:],
        checksum(drops if len(drops) > 1 else drops[0]),
        _bytes_to_read(path, drops),
        power,
        len(drops),
        "; ".join(_account(named, ~power.any(axis=1), others)),
        tuple(doubts),
    )


def _account(named: Axes, silent: NDArray[np.bool_], others: list[str]) -> Iterator[str]:
    """`silent` is (drops, clients)."""
    roles, shape = zip(*named, strict=True)
    yield f'its shape {shape} is read as "{" ".join(roles)}"'
    for number, (role, length) in enumerate(named, 1):
        if role == "first" and length > 1:
            yield f"axis {number} gives only the first of its {length:,} entries"
        if role == "path" and length > 1:
            yield f"the {length:,} paths of axis {number} are summed"
    if most := silent.sum(axis=1).max():
        share = f"{most:,} of {silent.shape[1]:,}"
        share = f"up to {share} in a drop" if len(silent) > 1 else share
        yield f"clients whose channels are all zero are passed over ({share})"
    if others:
        yield f"not used: {', '.join(others[:5])}{', …' * (len(others) > 5)}"


def _doubts(power: Real, named: Axes) -> Iterator[str]:
    """`power` is (draws, drops, clients). Each axis of draws is judged on its own."""
    roles = [role for role, _ in named]
    drawn = {axis: length for axis, (role, length) in enumerate(named) if role == "draw"}
    power = power.reshape(*drawn.values(), -1)
    for place, axis in enumerate(drawn):
        rest = tuple(other for other in range(len(drawn)) if other != place)
        if gap := changing_path_loss_db(power.mean(rest)):
            mended = " ".join([*roles[:axis], "drop", *roles[axis + 1 :]])
            yield (
                f"its path loss changes from draw to draw along axis {axis + 1}, as in a batch "
                "from Sionna's topology generator. That is taken for fading, so a client's β is "
                f"up to {gap:.0f} dB above its typical draw. To take each entry as one seed's "
                f'drop, set channel_options.axes = "{mended}"'
            )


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


def _the_complex_one(arrays: FileArrays) -> str:
    names = [name for name, array in arrays.items() if array.dtype.kind == "c"]
    if len(names) > 1:
        raise InputError(
            f"holds the complex arrays {', '.join(names)}: choose with channel_options.variable, "
            'where a pattern such as "H*" stacks those that match along a new first axis'
        )
    if not names:
        held = ", ".join(f"{name} is {array.dtype}" for name, array in arrays.items())
        raise InputError(
            "holds no complex array" + f": {held}" * bool(held), *list(arrays.unread.values())[:5]
        )
    return names[0]


def _stored_roles(arrays: FileArrays, shape: tuple[int, ...]) -> str:
    """Sizes never settle it: a file may have more antennas or clients than a run takes."""
    if "axes" not in arrays:
        raise InputError(f"its array of shape {shape} can be read in several ways: {_NAMING}")
    try:
        return axis_roles(arrays["axes"].astype(str).ravel().tolist())
    except ValueError as error:
        raise InputError(f"its variable axes: {error}") from None
