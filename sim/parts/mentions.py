"""Which names a part's code mentions.

Only the code that it reaches counts, or its runs would change their ids for what another part in
the same file reads.
"""

import dis
import itertools
from collections.abc import Collection, Iterator
from types import CodeType, FunctionType
from typing import Any

from sim.parts.reach import code_reached_from, with_nested


def mentioned_by(target: Any, options: Collection[str]) -> frozenset[str]:
    """The x of `anything.x` and of "x", in the target and in all the user's code that it uses.

    `self.x` does not count, and nor does the text "x" if the part has an option of that name.
    """
    functions = (each for each in code_reached_from(target) if type(each) is FunctionType)
    codes = (code for function in functions for code in with_nested(function.__code__))
    return frozenset(name for code in codes for name in _mentions(code, options))


def _mentions(code: CodeType, options: Collection[str]) -> Iterator[str]:
    steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for before, step in itertools.pairwise(steps):
        # From Python 3.13, one step may load two variables.
        owner = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and owner != ("self",)
        is_text = step.opname == "LOAD_CONST" and isinstance(step.argval, str)
        if is_attribute or (is_text and step.argval not in options):
            yield step.argval
