"""What all readers of the user's data share: their options, their limit and what they return."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from sim.errors import InputError
from sim.parameters.values import IN_PERCENT, Number, Whole, as_list

GIB = 2**30
LARGEST_DATA = 8 * GIB  # once loaded
ONLY_CLASSES = "airsweep does classification only"
# What a column or an array is taken for, by its `plain` name.
LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")
CLIENT_NAMES = ("client", "clients", "clientid", "clientids")

Column = str | Whole  # a name, or a place from 1, or from -1 at the end
Side = Annotated[Whole, Field(ge=1, le=2**20)]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The `dataset_options` of a file or a folder. docs/data.md explains them."""

    label: Column | None = None
    client: Column | None = None
    inputs: str | None = None
    ignore: Annotated[tuple[Column, ...], BeforeValidator(as_list)] = ()
    shape: Annotated[tuple[Side, ...], Field(max_length=3), BeforeValidator(as_list)] = ()
    test: str | None = None
    test_fraction: Annotated[Number, Field(gt=0, lt=1), IN_PERCENT] = 0.2
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    examples: Literal["first", "last"] | None = None


class Examples(NamedTuple):
    """One split, or all of the data, as it is stored but with the examples first."""

    inputs: NDArray[Any]
    labels: NDArray[Any]
    client_ids: NDArray[Any] | None = None
    columns: tuple[str, ...] = ()  # the features' names, if a table gives them
    remarks: tuple[str, ...] = ()


def plain(name: str) -> str:
    return re.sub(r"[\s_.#-]", "", name.casefold())


def check_size(what: str, nbytes: int, limit: int = LARGEST_DATA) -> None:
    if nbytes > limit:
        raise InputError(f"{what} {nbytes / GIB:,.2f} GiB, and the limit is {limit / GIB:.3g} GiB")
