"""Checks that a scheme keeps to the interface of `base.py`, where a slip could pass unnoticed."""

import functools
from collections.abc import Collection
from typing import cast

import numpy as np

from sim.errors import Conflict, InputError
from sim.parameters.config import LINK, Config, suggest_parameter
from sim.parts.code import describe_error
from sim.parts.loading import Part
from sim.schemes.base import Estimate, Scheme


@functools.lru_cache(maxsize=256)
def check_class(part: Part) -> type[Scheme]:
    """That it is a Scheme was checked as it was loaded."""
    scheme = cast(type[Scheme], part.target)
    uses = () if scheme.uses is None else scheme.uses
    if isinstance(uses, str) or not isinstance(uses, Collection):
        raise InputError(f'{part.label}: uses = {uses!r} must be a set, as in {{"snr_db"}}')
    # Other parameters and its options always count, so naming them does no harm.
    known = {*Config.model_fields, *part.options, *(f"scheme_options.{o}" for o in part.options)}
    if unknown := sorted(map(str, set(uses) - known)):
        listed = f"; those of the link are {', '.join(sorted(LINK))}"
        raise InputError(
            *(
                f"{part.label}: uses has {name!r}, which is not a parameter"
                + (suggest_parameter(name, sorted(LINK)) or listed)
                for name in unknown
            )
        )
    return scheme


def own_conflicts(scheme: type[Scheme], config: Config) -> list[Conflict]:
    try:
        return [Conflict(*conflict) for conflict in scheme.conflicts(config)]
    except Exception as error:
        message = (
            f"{scheme.__name__}.conflicts raised {describe_error(error)}. Write a class method "
            "conflicts(cls, config) that yields (keys, message)"
        )
        return [Conflict(("scheme",), message)]


def check_estimate(estimate: object, clients: int, length: int) -> None:
    """NumPy would broadcast an array of another shape into a wrong metric."""
    if not isinstance(estimate, Estimate) or np.shape(estimate.update) != (length,):
        raise TypeError(f"aggregate must return an Estimate of {length} entries")
    if estimate.sent is not None and (shape := np.shape(estimate.sent)) != (clients, length):
        raise ValueError(f"Estimate.sent has shape {shape}, not (K, N) = {clients, length}")
    if estimate.symbols is not None and estimate.combined is not None:
        shapes = np.shape(estimate.symbols), np.shape(estimate.combined)
        if shapes[0] != shapes[1] or shapes[0][:-1] not in ((), (clients,)):
            raise ValueError(
                f"Estimate.symbols and .combined have the shapes {shapes[0]} and {shapes[1]}: "
                f"both must be (K, T) = ({clients}, T), or both (T,) for a sum"
            )
