"""What all readers of the user's data share: their options, their limit and what they return."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from sim.errors import InputError
from sim.parameters.values import IN_PERCENT, Number, Whole, as_list

GIB = 2**30
LARGEST_DATA = 8 * GIB  # once loaded
FOR_AMOUNTS = 'To learn real targets and not classes, set task = "regression"'
# What a column or an array is taken for, by its `plain` name.
LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")
CLIENT_NAMES = ("client", "clients", "clientid", "clientids")

Array = NDArray[Any]
Column = str | Whole  # a name, or a place from 1, or from -1 at the end
End = Literal["first", "last"]  # of an array's axes
Side = Annotated[Whole, Field(ge=1, le=2**20)]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The `dataset_options` of a file or a folder. docs/data.md explains them."""

    real_targets: ClassVar[bool] = False

    label: Column | Annotated[tuple[Column, ...], Field(min_length=1)] | None = None
    client: Column | None = None
    inputs: str | None = None
    ignore: Annotated[tuple[Column, ...], BeforeValidator(as_list)] = ()
    shape: Annotated[tuple[Side, ...], Field(max_length=3), BeforeValidator(as_list)] = ()
    test: str | None = None
    test_fraction: Annotated[Number, Field(gt=0, lt=1), IN_PERCENT] = 0.2
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    examples: End | None = None
    order: Literal["rows", "columns"] | None = None
    pixels: bool | None = None

    @property
    def labels(self) -> tuple[Column | None, ...]:
        """`label` for each target. It is None where the usual names are to find it."""
        return self.label if isinstance(self.label, tuple) else (self.label,)


class RegressionReading(Reading):
    """The same options, where the labels are real targets."""

    real_targets = True


class Examples(NamedTuple):
    """One split, or all of the data, as it is stored but with the examples first."""

    inputs: Array
    labels: Array
    client_ids: Array | None = None
    columns: tuple[str, ...] = ()  # the features' names, if a table gives them
    from_matlab: bool = False
    optimum: Array | None = None


def plain(name: str) -> str:
    return re.sub(r"[\s_.#-]", "", name.casefold())


def as_integers_if_whole(inputs: Array) -> Array:
    """For float32 from a format with no types, so that rows of pixels are known for such."""
    pieces = np.array_split(inputs, 1 + inputs.size // 2**20)
    is_whole = all((np.abs(each) < 2**24).all() and not (each % 1).any() for each in pieces)
    return inputs.astype(np.int32) if is_whole else inputs


def check_size(what: str, nbytes: int, limit: int | None = None) -> None:
    if nbytes > (limit := limit or LARGEST_DATA):
        raise InputError(f"{what} {nbytes / GIB:,.2f} GiB, and the limit is {limit / GIB:.3g} GiB")
