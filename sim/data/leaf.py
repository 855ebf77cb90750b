"""Examples and their clients from the JSON files of the LEAF benchmark (Caldas et al., 2018)."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sim.data.account import Account
from sim.data.named_arrays import as_array, examples_of
from sim.data.reading import Examples, Reading, as_integers_if_whole, check_size
from sim.data.text_files import read_text
from sim.errors import InputError

_FORM = '{"users": [...], "num_samples": [...], "user_data": {user: {"x": [...], "y": [...]}}}'


def files_in(root: Path) -> list[list[Path]]:
    """Those of each split, if `root` holds them in train/ and test/, or itself, with no folders."""
    folders = [root / "train", root / "test"] if (root / "train").is_dir() else [root]
    found = [sorted(folder.glob("[!.]*.json")) for folder in folders]
    return [] if any(folders[0].glob("[!.]*/")) else [each for each in found if each]


def read_leaf(files: list[Path], reading: Reading, account: Account) -> Examples:
    """One split. The clients come in the order of the files, and then of `users`."""
    parts: list[Examples] = []
    promised = idle = size = 0
    for file in files:
        try:
            for user, count, data in _users(read_text(file, reading.encoding, account)):
                promised, idle = promised + count, idle + (not count)
                if count or data["x"] != []:
                    parts.append(_examples(user, count, data, type(reading)()))
                    check_size("its examples take", size := size + parts[-1].inputs.nbytes)
        except InputError as error:
            raise InputError(f"{file.name}: " * (len(files) > 1) + str(error)) from None
    if len({(x.inputs.shape[1:], x.labels.shape[1:]) for x in parts}) != 1:
        raise InputError("its users' examples differ in size" if parts else "has no examples")
    inputs, labels, ids = (np.concatenate(each) for each in [*zip(*parts, strict=True)][:3])
    account.count(promised, "samples by num_samples", len(inputs), {})
    account.note("format: LEAF" + f"; users without examples: {idle:,}" * bool(idle))
    return Examples(as_integers_if_whole(inputs), labels, ids)


def _users(text: str) -> list[tuple[str, int, dict[str, Any]]]:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not one JSON value ({error}). It must be LEAF's {_FORM}") from None
    try:
        data, names = found["user_data"], list(map(str, found["users"]))
        counts = found.get("num_samples") or [len(data[name]["y"]) for name in names]
        if sorted(names) != sorted(data) or len(counts) != len(names):
            raise InputError("its users, num_samples and user_data do not have the same users")
        return [
            (name, int(count), {key: data[name][key] for key in "xy"})
            for name, count in zip(names, counts, strict=True)
        ]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError):
        raise InputError(f"is JSON, but not LEAF's {_FORM}. Save a table as CSV") from None


def _examples(user: str, count: int, data: dict[str, Any], reading: Reading) -> Examples:
    try:
        if as_array("x", data["x"]).dtype.kind == "U":
            raise InputError("x holds text: turn it into tokens or pixels in code of your own")
        inputs, labels, *_ = examples_of("", data["x"], data["y"], reading, Account(""))
        if len(inputs) != count:
            raise InputError(f"has {len(inputs):,} examples, and num_samples says {count:,}")
    except InputError as error:
        raise InputError(f"the user {user!r:.40}: {error}") from None
    with np.errstate(over="ignore"):
        return Examples(inputs.astype(np.float32), labels, np.full(count, user))
