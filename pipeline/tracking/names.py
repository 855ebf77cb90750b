"""Naming runs by what varies between them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from sim.parameters.config import DEFAULTS

_LONGEST = 250  # MLflow's limit

Columns = Mapping[str, list[Any]]


def as_text(value: Any) -> str:
    """A parameter as a user would type it in a filter: 30, not 30.0."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def axes_of(columns: Columns) -> list[str]:
    """The parameters, besides the scheme, that take several values."""
    return [key for key in _keys(columns) if len(_distinct(columns[key]) - {None}) > 1]


def run_names(columns: Columns, axes: list[str]) -> list[str]:
    """One name a row, such as `blue snr_db=20 seed=1`. None is a parameter without effect."""
    keys = _keys(columns)
    names = [_name(columns, row, axes) for row in range(len(columns["scheme"]))]
    # A parameter with one value can still be all that tells two runs apart, by being unset in one.
    for rows in _namesakes(names):
        telling = {
            key
            for key in keys
            if len(values := _distinct(columns[key][row] for row in rows)) > 1
            and values != {None, DEFAULTS.get(key)}
        }
        shown = [key for key in keys if key in axes or key in telling]
        for row in rows:
            names[row] = _name(columns, row, shown)
    return names


def _keys(columns: Columns) -> list[str]:
    keys = (key for key in columns if key not in ("run_id", "scheme", "rounds"))
    return sorted(keys, key=lambda key: key == "seed")


def _distinct(values: Iterable[Any]) -> set[Any]:
    return {tuple(value) if isinstance(value, list) else value for value in values}


def _name(columns: Columns, row: int, keys: list[str]) -> str:
    pairs = [f"{key}={as_text(columns[key][row])}" for key in keys if columns[key][row] is not None]
    name = " ".join([columns["scheme"][row], *pairs])
    if len(name) <= _LONGEST:
        return name
    ending = f"… {columns['run_id'][row]}"
    return name[: _LONGEST - len(ending)] + ending


def _namesakes(names: list[str]) -> list[list[int]]:
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[name].append(row)
    return [group for group in rows.values() if len(group) > 1]
