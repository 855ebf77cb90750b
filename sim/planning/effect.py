"""Which parameters have an effect on a run."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

from sim.errors import InputError
from sim.parameters.config import DEFAULTS, LEVELS, LINK, ONLY_IF, READ_BY, Config
from sim.parts.chosen import Parts
from sim.parts.references import is_code
from sim.parts.registry import KINDS
from sim.schemes.base import used_by
from sim.schemes.contract import check_class

_SEEN_BY_A_SELECTION = LEVELS | {"placement", "channel", "antennas"}
_MAY_SEE_THE_CONFIG = [key for key, kind in KINDS.items() if kind.offers]


def unused_keys(given: Parts) -> frozenset[str]:
    """The parameters that stay at their defaults, and out of the run's id."""
    config = given.config
    unused = set(LINK - used_by(check_class(given["scheme"].part)))
    # With bad code or options, the run is refused for those.
    with contextlib.suppress(InputError):
        if config.clients_per_round == config.clients and given.traits("selection").takes_everyone:
            unused.add("selection")
        elif {"channels", "fading"}.intersection(given["selection"].part.asks):
            unused -= _SEEN_BY_A_SELECTION
    unused |= {key for key, mark in ONLY_IF if not mark.applies(getattr(config, mark.key))}
    unused |= {key for key, mark in READ_BY.items() if key not in given.traits(mark.key).reads}
    for key in _MAY_SEE_THE_CONFIG:
        if replaces := given.traits(key).replaces:
            with contextlib.suppress(InputError):
                unused.update(replaces(given[key].options))
    for key in filter(given.is_own, _MAY_SEE_THE_CONFIG):
        with contextlib.suppress(InputError):
            if key not in unused:
                unused -= given[key].part.mentions & READ_BY.keys()
    return _shared(frozenset(unused))


def unused_in_stored_run(parameters: Mapping[str, Any]) -> frozenset[str]:
    """Likewise from a plan's row, for the parameters that the plan is too old to have.

    The user's code is not loaded, so a built-in stands in for it.
    """
    values = {key: x for key, x in parameters.items() if key in DEFAULTS and x is not None}
    own = {key for key in KINDS if is_code(values.get(key, ""))}
    values = {key: value for key, value in values.items() if key not in own}
    values.setdefault("scheme", "blue" if "antennas" in values else "genie")
    return unused_keys(Parts(Config.model_construct(**values)))


@functools.cache
def _shared(keys: frozenset[str]) -> frozenset[str]:
    """One object for equal sets, since a sweep holds one per run."""
    return keys
