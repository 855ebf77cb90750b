"""Naming runs by what varies between them."""

from pipeline.parameters import Columns, describe_values, varying

_LONGEST = 250  # MLflow's limit


def axes_of(columns: Columns) -> list[str]:
    """What a name shows after the scheme, with the seed last."""
    keys = (key for key in varying(columns) if key not in ("scheme", "rounds"))
    return sorted(keys, key=lambda key: key == "seed")


def run_name(columns: Columns, row: int, axes: list[str], dropped: bool = False) -> str:
    """Such as `blue snr_db=20 seed=1`."""
    values = describe_values({key: columns[key][row] for key in axes}, axes)
    mark = " (dropped)" if dropped else ""
    name = f"{columns['scheme'][row]} {values}".rstrip() + mark
    ending = f"… {columns['run_id'][row]}{mark}"
    return name if len(name) <= _LONGEST else name[: _LONGEST - len(ending)] + ending
