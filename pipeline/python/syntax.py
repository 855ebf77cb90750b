"""The source of live functions, and which names a piece of code changes."""

import ast
import functools
import linecache
import re
import sys
from collections.abc import Collection, Iterator
from types import CodeType

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
# The methods that change a container or an array. PyTorch's end in an underscore.
_IN_PLACE = re.compile(
    r"add|append(left)?|clear|discard|extend|fill|insert|load_state_dict|move_to_end"
    r"|pop(item|left)?|put|remove|reverse|setdefault|sort|update|[a-z]\w*_"
)


def tree_of(file: str) -> ast.Module:
    """A cell counts as a file."""
    if file != _script():  # which, unlike a module, cannot have been reloaded
        linecache.checkcache(file)
    return _parsed("".join(linecache.getlines(file)))


def cell_trees() -> list[ast.Module]:
    """The script, or a notebook's cells as far as they have been run."""
    cells = [name for name, kept in list(linecache.cache.items()) if kept[1:2] == (None,)]
    return [tree_of(file) for file in (_script(), *cells) if file]


def function_node(code: CodeType) -> FunctionNode | None:
    found = _functions(tree_of(code.co_filename)).get((code.co_name, code.co_firstlineno), [])
    if len(found) < 2:
        return found[0] if found else None
    # Of the lambdas on one line, it is the innermost that holds all its steps.
    steps = [(line, at) for line, _, at, end in code.co_positions() if line and at and end]
    holding = [node for node in found if all(_holds(node, step) for step in steps)]
    return max(holding, key=lambda node: node.col_offset) if steps and holding else None


def statements(node: ast.AST, skipped: Collection[str]) -> Iterator[ast.AST]:
    """As `ast.walk`, without classes, and without the functions of these names."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.ClassDef) or getattr(child, "name", None) in skipped):
            yield child
            yield from statements(child, skipped)


def changed_names(nodes: Collection[ast.AST]) -> Iterator[tuple[str, ast.expr | None]]:
    """The x of `a.x = 1`, `a.x[i] = 1`, `x.append(1)` or `global x`, with any value assigned.

    `self.x = 1` gives "self.x", since it changes no class.
    """
    values = {
        target: node.value
        for node in nodes
        if isinstance(node, ast.Assign)
        for target in node.targets
    }
    aliases = {target.id: value for target, value in values.items() if isinstance(target, ast.Name)}
    for node in nodes:
        held: ast.expr | None = None
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                yield from ((name, None) for name in names)
            case ast.Attribute(owner, name, ast.Store() | ast.Del()):
                yield "self." * (last_name(owner) == "self") + name, values.get(node)
            case ast.Call(ast.Name("setattr"), [_, ast.Constant(str(name)), value]):
                yield name, value
            case ast.Call(ast.Name("setattr" | "delattr"), [owner, *_]):
                held = owner
            case ast.Subscript(owner, _, ast.Store() | ast.Del()) | ast.AugAssign(owner):
                held = owner
            case ast.Call(ast.Attribute(owner, "clear")):
                yield last_name(owner), ast.Tuple([], ast.Load())
            case ast.Call(ast.Attribute(owner, method)) if _IN_PLACE.fullmatch(method):
                held = owner
            case ast.keyword("out", value):
                held = value
        if held:
            yield last_name(held), None
            yield last_name(aliases.get(last_name(held))), None


def last_name(node: ast.AST | None) -> str:
    """The x of `x`, `a.x`, `a.x[i]`, `a.x.data` and `a.x.setdefault(i, [])`."""
    match node:
        case ast.Subscript(inner) | ast.Attribute(inner, "data"):
            return last_name(inner)
        case ast.Call(ast.Attribute(inner, "setdefault" | "get")):
            return last_name(inner)
        case ast.Name(name) | ast.Attribute(_, name):
            return name
    return ""


def _script() -> str | None:
    return getattr(sys.modules.get("__main__"), "__file__", None)


def _holds(node: FunctionNode, step: tuple[int, int]) -> bool:
    end = node.end_lineno or 0, node.end_col_offset or 0
    return (node.lineno, node.col_offset) < step <= end


@functools.lru_cache(maxsize=1024)
def _parsed(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


@functools.lru_cache(maxsize=64)
def _functions(tree: ast.Module) -> dict[tuple[str, int], list[FunctionNode]]:
    found: dict[tuple[str, int], list[FunctionNode]] = {}
    for node in ast.walk(tree):
        if isinstance(node, FunctionNode):
            first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
            found.setdefault((getattr(node, "name", "<lambda>"), first), []).append(node)
    return found
