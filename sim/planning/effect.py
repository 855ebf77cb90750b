"""Which parameters have an effect on a run, and the Config that it is then made with."""

import contextlib
import functools
from typing import Any

from pydantic import BaseModel

from sim.errors import InputError
from sim.parameters.config import DEFAULTS, LINK, MEASUREMENTS_PER_ENTRY, ONLY_IF, Config
from sim.parts.references import is_code, is_data_file
from sim.parts.registry import KINDS
from sim.planning.resolve import options_of, part_of
from sim.radio.theory import snr_db_of
from sim.schemes.base import LEVELS, Scheme, used_by

_SEEN_BY_A_SELECTION = LEVELS | {"placement", "channel", "antennas"}


def unused_keys(config: Config, scheme: type[Scheme]) -> frozenset[str]:
    unused = set(LINK - used_by(scheme))
    # With bad code or options, the run is refused for those.
    with contextlib.suppress(InputError):
        if config.clients_per_round == config.clients and not is_code(config.selection):
            unused.add("selection")
        elif {"channels", "fading"}.intersection(part_of(config, "selection").asks):
            unused -= _SEEN_BY_A_SELECTION
        if (
            is_data_file("channel", config.channel)
            and not options_of(config, "channel")["normalise"]
        ):
            unused |= {"placement", *LEVELS}
    unused |= {key for key, mark in ONLY_IF if not mark.applies(getattr(config, mark.key))}
    return _shared(frozenset(unused))


def default_sparsity(model_size: int) -> int:
    return max(1, model_size // 400)


def effective_config(config: Config, unused: frozenset[str], model_size: int) -> Config:
    """Resetting what is unused makes sure that one id can only mean one result."""
    usual = default_sparsity(model_size)
    sparsity = config.sparsity or usual
    values: dict[str, Any] = {
        "sparsity": sparsity,
        "measurements": config.measurements or MEASUREMENTS_PER_ENTRY * sparsity,
    }
    defaults = DEFAULTS | {"sparsity": usual, "measurements": MEASUREMENTS_PER_ENTRY * usual}
    values |= {key: defaults[key] for key in unused}
    values |= {f"{key}_options": {} for key in unused.intersection(KINDS)}
    if config.transmit_power_dbm is not None and "transmit_power_dbm" not in unused:
        values["snr_db"] = snr_db_of(config)  # so that code which reads ρ there follows the power
    return BaseModel.model_copy(config, update=values)  # unchecked: what is derived has no limit


@functools.cache
def _shared(keys: frozenset[str]) -> frozenset[str]:
    """One object for equal sets, since a sweep holds one per run."""
    return keys
