"""A hash of a user's code, so that editing it gives its runs new ids."""

import ast
import hashlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

_INSTALLED = {"site-packages", "dist-packages"}
_OURS = {"sim", "pipeline"}


def fingerprint(module: ModuleType, name: str | None) -> str:
    """Hash `module` and, transitively, the user's own modules that it imports.

    `name` is its dotted name, or None for a loose file. The user's own modules are those found
    from the same folder; in site-packages, only those of the same package.
    """
    if module.__file__ is None:
        return ""
    start = Path(module.__file__)
    depth = name.count(".") + (start.stem == "__init__") if name else 0
    root = start.parents[depth]
    package = name.partition(".")[0] if name and root.name in _INSTALLED else None

    hashes: dict[Path, str] = {}
    waiting = [start]
    while waiting:
        file = waiting.pop()
        if file in hashes:
            continue
        content = file.read_bytes()
        if file.suffix == ".py":
            # Decoding evens out line endings and byte-order marks.
            source = importlib.util.decode_source(content)
            content = source.encode()
            for parts in _imports(source, file.relative_to(root).parts[:-1]):
                if parts and parts[0] not in _OURS and package in (None, parts[0]):
                    waiting += _files(root, parts)
        hashes[file] = hashlib.sha256(content).hexdigest()
    return hashlib.sha256("".join(sorted(hashes.values())).encode()).hexdigest()[:16]


def _imports(source: str, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, *module, alias.name) for alias in node.names)


def _files(root: Path, parts: tuple[str, ...]) -> Iterator[Path]:
    for length in range(1, len(parts) + 1):
        stem = root.joinpath(*parts[:length])
        yield from filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py"))
