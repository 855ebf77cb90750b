"""Which of its own steps, and which of the uplink's methods, a user's scheme can ever call.

It is read from the code, since a trial would miss what only a later round calls. A name that the
code has anywhere on the way counts as called, so it rather misses a note than gives a false one.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import NamedTuple

from sim.hints import nearest
from sim.parts.mentions import Mention, mentions_in
from sim.parts.ownership import is_ours
from sim.parts.reach import code_reached_from
from sim.schemes.base import Scheme

_STEPS = ("choose", "sparsify", "transmit", "estimate", "recover", "merge")
_CALLED_BY_THE_RUN = ("aggregate", "conflicts", "predicted_sinr")
_SEPARATELY = ("send_separately", "send_coded", "mean_sinr")
_ESTIMATING = ("estimate_channels", *_SEPARATELY)


class _Route(NamedTuple):
    """The methods through which alone a parameter acts."""

    words: str
    methods: tuple[str, ...]


_SEPARATING = _Route("uplink.send_separately", _SEPARATELY)
_SENDING = _Route("anything that sends", (*_SEPARATELY, "send_sum", "intervals"))
_MERGING = _Route("uplink.merge", ("merge",))
ACTS_THROUGH = {
    "channel_knowledge": _Route("uplink.estimate_channels", _ESTIMATING),
    "pilots": _Route("uplink.estimate_channels or uplink.pilots", (*_ESTIMATING, "pilots")),
    "quantisation_bits": _Route("the built-in sparsify", ("_take",)),
    "matrices": _Route("uplink.matrix", ("matrix",)),
    **dict.fromkeys(("recovery", "iht_iterations"), _Route("uplink.recover", ("recover",))),
    **dict.fromkeys(("combiner", "power_control", "power_cap_db"), _SEPARATING),
    **dict.fromkeys(("aggregation", "clip_factor", "trim_fraction"), _MERGING),
    **dict.fromkeys(("snr_db", "antennas", "pilot_length", "coherence_length"), _SENDING),
    **dict.fromkeys(("transmitter", "front_end"), _SENDING),
}


@dataclass
class Calls:
    methods: set[FunctionType] = field(default_factory=set)  # of the scheme and its base classes
    of_others: set[str] = field(default_factory=set)  # names looked up on anything else, or private

    def lets_act(self, key: str) -> bool:
        through = set(ACTS_THROUGH[key].methods)
        if key in ("channel_knowledge", "pilots") and self._has_own_estimate():
            through.remove("send_separately")
        return not through.isdisjoint(self.of_others)

    def _has_own_estimate(self) -> bool:
        return any(each.__name__ == "estimate" and not is_ours(each) for each in self.methods)


@functools.lru_cache(maxsize=256)
def calls_of(scheme: type[Scheme]) -> Calls:
    calls, bases = Calls(), {"super", *(base.__name__ for base in scheme.__mro__)}
    special = (name for base in scheme.__mro__ for name in vars(base) if name.startswith("__"))
    waiting = [
        each for name in (*_CALLED_BY_THE_RUN, *special) for each in _methods(scheme, name)[:1]
    ]
    while waiting:
        if (method := waiting.pop()) in calls.methods:
            continue
        calls.methods.add(method)
        mentions = list(_mentions(method, scheme))
        calls_a_base = any(each.name in bases for each in mentions)
        for name, owner in mentions:
            if owner == "text" and is_ours(method):
                continue
            if owner != "self" or name.startswith("_"):
                calls.of_others.add(name)
            if owner == "self" or not is_ours(method):
                waiting += _methods(scheme, name)[: None if calls_a_base and owner != "self" else 1]
    return calls


@functools.lru_cache(maxsize=256)
def steps_never_called(scheme: type[Scheme]) -> list[str]:
    """Notes on the user's methods that are named like a step."""
    called = calls_of(scheme)
    steps = [name for name in _STEPS if called.methods.intersection(_methods(scheme, name))]
    hint = f"The steps that it calls are {', '.join(steps)}" if steps else "Call it from aggregate"
    names = {name for base in scheme.__mro__ for name in vars(base)}
    first = {name: _methods(scheme, name)[:1] for name in sorted(names) if _is_like_a_step(name)}
    return [
        f"{scheme.__name__}.{name} is never called, so it has no effect. {hint}"
        for name, methods in first.items()
        if any(not is_ours(each) and each not in called.methods for each in methods)
    ]


def reads_fading_as_it_is_made(scheme: type[Scheme]) -> bool:
    own = (each for each in _methods(scheme, "__init__") if not is_ours(each))
    return any(name == "fading" for each in own for name, _ in _mentions(each, scheme))


def _is_like_a_step(name: str) -> bool:
    return name.partition("_")[0] in _STEPS or bool(nearest(name, _STEPS))


def _methods(scheme: type, name: str) -> list[FunctionType]:
    """Those of that name, with the one that hides the others first."""
    members = (vars(base)[name] for base in scheme.__mro__ if name in vars(base))
    inner = (getattr(x, "__func__", getattr(x, "fget", getattr(x, "func", x))) for x in members)
    return [each for each in inner if callable(each)]


def _mentions(method: FunctionType, scheme: type) -> Iterator[Mention]:
    """With those of the user's helpers, but not of the whole class, which `super` refers to."""
    reached = [method] if is_ours(method) else code_reached_from(method, apart_from=scheme.__mro__)
    for function in (each for each in reached if isinstance(each, FunctionType)):
        yield from mentions_in(function)
