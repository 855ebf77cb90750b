"""The report's own files, told apart from the user's by a manifest of their checksums."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.store.files import json_bytes, read_json, write_atomically, writing
from pipeline.store.retrying import retried
from pipeline.store.sweep import SweepFolder

_MANIFEST = ".report.json"


@dataclass(frozen=True)
class Manifest:
    source: str = ""  # a checksum of what the report was made from; empty while it is written
    files: list[tuple[str, str]] = field(default_factory=list)  # relative path and checksum
    notes: list[str] = field(default_factory=list)  # what was asked for and not drawn

    @classmethod
    def read(cls, folder: SweepFolder) -> "Manifest":
        stored = read_json(folder.path / _MANIFEST)
        try:
            files = [(str(name), str(checksum)) for name, checksum in stored["files"]]
            return cls(stored["source"], files, list(stored["notes"]))
        except (TypeError, KeyError, ValueError):
            return cls()

    def write(self, folder: SweepFolder) -> None:
        write_atomically(folder.path / _MANIFEST, json_bytes(vars(self)))


def is_current(folder: SweepFolder, source: str) -> bool:
    manifest = Manifest.read(folder)
    return manifest.source == source and all(
        _checksum(folder.path / name) == checksum for name, checksum in manifest.files
    )


def publish(folder: SweepFolder, files: dict[Path, bytes]) -> None:
    """Write files, noting them first so that a crash leaves none that passes for the user's."""
    entries = [(_name(folder, path), _digest(content)) for path, content in files.items()]
    Manifest(files=sorted({*Manifest.read(folder).files, *entries})).write(folder)
    for path, content in files.items():
        with writing(path.parent):
            path.parent.mkdir(exist_ok=True)
        write_atomically(path, content)


def conclude(folder: SweepFolder, current: list[Path], source: str, notes: list[str]) -> None:
    """Remove what earlier reports made and this one did not, unless it was changed since."""
    ours = set(Manifest.read(folder).files)
    names = {name for name, _ in ours}
    for path in {*folder.figures.glob("*"), *folder.tables.glob("*")} - set(current):
        name = _name(folder, path)
        if name in names and (name, _checksum(path)) in ours:
            with writing(path):
                path.unlink(missing_ok=True)
    entries = [(_name(folder, path), _checksum(path)) for path in current]
    Manifest(source, entries, notes).write(folder)


def _name(folder: SweepFolder, path: Path) -> str:
    return path.relative_to(folder.path).as_posix()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum(path: Path) -> str:
    def read() -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    try:
        return retried(read, path)
    except OSError:
        return ""
