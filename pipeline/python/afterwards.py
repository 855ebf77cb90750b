"""Which differences between a live object and a fresh one are the user's doing.

A cache or a counter that the code itself has filled is not: a run starts without it.
"""

import ast
import inspect
import random
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np

from pipeline.python.likeness import MISSING, Change, Differences
from pipeline.python.syntax import cell_trees, changed_names, last_name, statements
from sim.parts.in_memory import is_of


class Causes:
    def __init__(self, code: Any, comparison: Differences) -> None:
        self._comparison = comparison
        functions = comparison.functions
        reached = {getattr(node, "name", "") for node in functions}
        in_cells = [[*statements(tree, reached)] for tree in cell_trees()]
        self._assigned = [each for nodes in in_cells for each in changed_names(nodes)]
        calls = (node for nodes in in_cells for node in nodes if isinstance(node, ast.Call))
        # As `Net.configure(3)`, which a run would not call.
        setters = {
            name
            for name in {last_name(call.func) for call in calls} - comparison.mentioned - {""}
            if not inspect.isfunction(inspect.getattr_static(code, name, None))
        } - {code.__name__}
        self._written: set[str] = set()
        self._called: set[str] = set()
        for function in functions:
            name, nodes = getattr(function, "name", ""), [*ast.walk(function)]
            names = {each for each, _ in changed_names(nodes)}
            if name in setters:
                self._assigned += ((each.removeprefix("self."), None) for each in names)
            elif name in comparison.mentioned or not _is_called_on_the_class(function):
                is_init = name in ("__init__", "__post_init__")
                self._written |= {n for n in names if not (is_init and n.startswith("self."))}
                methods = (node.func for node in nodes if isinstance(node, ast.Call))
                self._called |= {
                    last_name(m.value) for m in methods if isinstance(m, ast.Attribute)
                }

    def is_assigned(self, change: Change) -> bool:
        """Whether a cell sets it, and not just back to its first value."""
        names = {change.place.name, change.place.holder} - {""}
        values = (value for name, value in self._assigned if name in names)
        return not all(_is_reset(value, change.fresh) for value in values)

    def is_left_by_use(self, change: Change) -> bool:
        at, owner = change.place, change.owner
        is_cell_variable = owner is None and not at.module
        if is_cell_variable or self.is_assigned(change):
            return False
        if at.name in self._written or _moves_on(change):
            return True
        if owner is None or inspect.isclass(owner) or inspect.isfunction(owner):
            return False
        is_opaque = not self._comparison.is_own(type(owner))
        return f"self.{at.name}" in self._written or (is_opaque and at.holder in self._called)


def _is_called_on_the_class(function: ast.AST) -> bool:
    decorators = {*map(last_name, getattr(function, "decorator_list", ()))}
    return not decorators.isdisjoint(("classmethod", "staticmethod"))


def _moves_on(change: Change) -> bool:
    kinds = Iterator, random.Random, np.random.RandomState
    is_stream = isinstance(change.live, kinds) or is_of(change.live, "torch", "Generator")
    return is_stream and type(change.live) is type(change.fresh)


def _is_reset(node: ast.expr | None, first: Any) -> bool:
    try:
        value = ast.literal_eval(node) if node else MISSING
    except (ValueError, TypeError):
        return False
    is_emptied = value in ((), [], {}) and isinstance(first, Sized) and not len(first)
    return is_emptied or (node is not None and repr(value) == repr(first))
