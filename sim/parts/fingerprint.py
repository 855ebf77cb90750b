"""A hash of a user's code, so that editing it gives its runs new ids.

It is part of the stored format: the SHA-256 of the sorted SHA-256s of the files.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from sim.parts import source
from sim.parts.finder import Finder, Sources
from sim.parts.ownership import OURS, SITE_FOLDERS, resolved


def fingerprint(finder: Finder, beside: set[Path], sources: Sources) -> str:
    """For a part that imports `sources`, and has these `files_beside` it."""
    files = set(beside)
    for name, (file, content) in sources.items():
        # An empty __init__.py above the part does nothing, and stored ids do not have it.
        if not finder.name.startswith(f"{name}.") or source.has_code(content):
            files.add(file)
    hashes = sorted(hashlib.sha256(finder.read(file)).hexdigest() for file in files)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()[:16]


def files_beside(finder: Finder, start: Path) -> set[Path]:
    """Each file from the part's own folder that an import names, whether or not that would run.

    Stored ids have all of these. For a part in site-packages, they are those of its package.
    """
    depth = 0 if finder.file else finder.name.count(".") + (start.stem == "__init__")
    root = start.parents[depth]
    package = None if finder.file or root.name not in SITE_FOLDERS else finder.name.split(".")[0]
    found, waiting = set(), [start]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            for path, _ in source.imports(finder.read(file), file.relative_to(root).parts[:-1]):
                if path[0] not in OURS and package in (None, path[0]):
                    waiting += _files(root, path)
    return set(map(resolved, found))


def _files(root: Path, path: tuple[str, ...]) -> Iterator[Path]:
    for length in range(1, len(path) + 1):
        stem = root.joinpath(*path[:length])
        yield from filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py"))
