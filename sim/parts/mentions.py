"""Which names a part's code mentions.

Only the code that it reaches counts, or its runs would change their ids for what another part in
the same file reads.
"""

import dis
import itertools
from collections.abc import Collection, Iterator
from types import FunctionType
from typing import Any, Literal, NamedTuple

from sim.parts.reach import code_reached_from, with_nested


class Mention(NamedTuple):
    name: str
    owner: Literal["self", "other", "module", "text"]  # on what it is looked up, unless it is text


def mentioned_by(target: Any, options: Collection[str]) -> frozenset[str]:
    """The x of `anything.x` and of "x", in the target and in all the user's code that it uses.

    `self.x` does not count, and nor does the text "x" if the part has an option of that name.
    """
    functions = (each for each in code_reached_from(target) if type(each) is FunctionType)
    return frozenset(
        name
        for function in functions
        for name, owner in mentions_in(function)
        if owner == "other" or (owner == "text" and name not in options)
    )


def mentions_in(function: FunctionType) -> Iterator[Mention]:
    for code in with_nested(function.__code__):
        steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
        for before, step in itertools.pairwise(steps):
            # From Python 3.13, one step may load two variables.
            owner = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
            if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
                is_own = owner == ("self",) and step.opname != "LOAD_SUPER_ATTR"
                yield Mention(step.argval, "self" if is_own else "other")
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
                yield Mention(step.argval, "text")
            elif step.opname == "LOAD_GLOBAL":
                yield Mention(step.argval, "module")
