"""The keys of a [[figures]] table that say how a figure looks, and not what it shows."""

import functools
import typing
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from pipeline.markup import checked_label
from pipeline.scores import COSTS
from sim.errors import explain
from sim.parameters.values import Number, Whole


def _rising(limits: list[float]) -> tuple[float, ...]:
    if len(limits) != 2 or not -1e100 < limits[0] < limits[1] < 1e100:
        raise ValueError("must be [LOW, HIGH], with the lower first")
    return tuple(limits)


_WORD = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Text = Annotated[str, AfterValidator(checked_label)]
Limits = Annotated[list[Number], AfterValidator(_rising)]
Scale = Annotated[Literal["linear", "log"], _WORD]
Band = Annotated[Literal["interval", "deviation", "range", "none"], _WORD]


@dataclass(frozen=True)
class Look:
    """None leaves the choice to the report."""

    title: Text | None = None
    xlabel: Text | None = None
    ylabel: Text | None = None
    xlim: Limits | None = None  # as the axis shows them, so accuracy in percent
    ylim: Limits | None = None
    xscale: Scale | None = None
    yscale: Scale | None = None
    smooth: Annotated[Whole, Field(ge=1, le=10**6)] = 1  # evaluations in a moving average
    band: Band = "interval"
    footer: bool = True


def read_look(table: dict[str, Any], found: list[str], is_curve: bool, in_percent: bool) -> Look:
    """What is wrong goes to `found`."""
    values = {}
    for key, adapter in _adapters().items():
        if key in table:
            try:
                values[key] = adapter.validate_python(table[key])
            except ValidationError as error:
                found.append(explain(key, table[key], error))
    look = Look(**values)
    if look.smooth > 1 and not is_curve:
        curves = f"{', '.join(COSTS[:-1])} or {COSTS[-1]}"
        found.append(f"smooth = {look.smooth}: goes only with x = {curves}")
    if in_percent and look.ylim and look.ylim[1] <= 1.05:
        found.append(f"ylim = {table['ylim']}: accuracy is drawn in percent, as in [50, 100]")
    for axis, limits, scale in (("x", look.xlim, look.xscale), ("y", look.ylim, look.yscale)):
        if limits and scale == "log" and limits[0] <= 0:
            found.append(f"{axis}lim = {table[f'{axis}lim']}: a log axis must start above 0")
    return look


@functools.cache
def _adapters() -> dict[str, TypeAdapter[Any]]:
    hints = typing.get_type_hints(Look, include_extras=True)
    return {key: TypeAdapter(hint) for key, hint in hints.items()}
