"""What Python source imports and defines, read without running it."""

import ast
import functools
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ANY = "?"  # stands for every module of a package, at the end of a path
_NEVER_ON_IMPORT = ("TYPE_CHECKING", "typing.TYPE_CHECKING", "__name__ == '__main__'")


class Import(NamedTuple):
    path: tuple[str, ...]  # ("a", "b", "c") for `from a.b import c`, and for `import a.b.c`
    runs: bool  # False where only a type checker, or the file as a script, gets to it


def read(file: Path) -> bytes:
    """Source as UTF-8 with plain line endings, however it was saved. Other files as they are."""
    content = file.read_bytes()
    try:
        return importlib.util.decode_source(content).encode() if file.suffix == ".py" else content
    except (SyntaxError, UnicodeError):  # importing it will say so
        return content


@functools.lru_cache(maxsize=4096)
def imports(source: bytes, package: tuple[str, ...]) -> list[Import]:
    """Every import, in a function or not, of a module that is in `package`."""
    return list(_imports(_parsed(source), package, True))


def names_taken_from(source: bytes, module: str) -> set[str]:
    """The x of `from module import x`, of `import module.x` and of `module.x`."""
    found = {path[1] for path, _ in imports(source, ("",)) if path[0] == module and path[1:]}
    nodes = list(ast.walk(_parsed(source)))
    aliases = (alias for node in nodes if isinstance(node, ast.Import) for alias in node.names)
    spellings = {alias.asname or module for alias in aliases if alias.name == module}
    uses = (node for node in nodes if isinstance(node, ast.Attribute))
    return found | {use.attr for use in uses if getattr(use.value, "id", None) in spellings}


def defined(source: bytes) -> set[str]:
    """The names of its top-level classes, functions and variables."""
    found = set()
    for node in _parsed(source).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            found.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names = (name for name in ast.walk(node) if isinstance(name, ast.Name))
            found |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return found


def exported(source: bytes) -> list[str]:
    """The names in its `__all__`."""
    lists = (node for node in _parsed(source).body if ast.unparse(node).startswith("__all__"))
    items = (item for node in lists for item in ast.walk(node) if isinstance(item, ast.Constant))
    return [str(item.value) for item in items]


def has_code(source: bytes) -> bool:
    tree = _parsed(source)
    return len(tree.body) > (ast.get_docstring(tree) is not None)


def _parsed(source: bytes) -> ast.Module:
    try:
        return ast.parse(source.decode())
    except (SyntaxError, ValueError):  # importing it will say so, if it comes to that
        return ast.Module([], [])


def _imports(node: ast.AST, package: tuple[str, ...], runs: bool) -> Iterator[Import]:
    if isinstance(node, ast.Import):
        yield from (Import(tuple(alias.name.split(".")), runs) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) + 1 - node.level] if node.level else ()
        module = tuple(node.module.split(".")) if node.module else ()
        yield from (Import((*base, *module, alias.name), runs) for alias in node.names)
    elif runs and isinstance(node, ast.stmt) and not hasattr(node, "body"):
        yield from (Import(path, runs) for call in ast.walk(node) if (path := _called_for(call)))
    idle = isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_ON_IMPORT
    for field in ("body", "orelse", "handlers", "finalbody", "cases"):
        for child in getattr(node, field, ()):
            yield from _imports(child, package, runs and not (idle and field == "body"))


def _called_for(node: ast.AST) -> tuple[str, ...]:
    """The path of `import_module("a.b")` or `import_module(f"a.{name}")`."""
    if not (isinstance(node, ast.Call) and node.args):
        return ()
    if ast.unparse(node.func).rpartition(".")[2] not in ("import_module", "__import__"):
        return ()
    match node.args[0]:
        case ast.Constant(str(name)):
            path = name.split(".")
        case ast.JoinedStr([ast.Constant(str(start)), *_]) | ast.BinOp(ast.Constant(str(start))):
            path = [*start.split(".")[:-1], ANY]
        case _:
            return ()
    return tuple(path) if path[0].isidentifier() else ()
