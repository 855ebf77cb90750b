"""Finding a named set's files in the data folder, and verifying them."""

import gzip
import hashlib
import os
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from sim.data.assemble import assemble
from sim.data.damage import placeholder
from sim.data.dataset import Dataset
from sim.data.download import DownloadError, download
from sim.data.official import OFFICIAL, DatasetFiles, File
from sim.errors import InputError

# No official file of unknown size is as long, so there is no need to unpack more to refuse one.
_LONGEST = 256 * 2**20
_READ_ERRORS = (OSError, EOFError, zlib.error, tarfile.TarError)


def read_official(source: DatasetFiles, folder: Path) -> Dataset:
    """Read the set from `folder`, after downloading what is missing."""
    search = _FileSearch(source, folder)
    if search.missing:
        try:
            download(source, search.missing, folder)
        except DownloadError as error:
            raise InputError(*search.namesakes, _by_hand(search, str(error))) from error
        search = _FileSearch(source, folder)
    if search.missing:
        raise InputError(*search.namesakes, _by_hand(search, "other files are in their place"))
    train, test = ([search.found[file] for file in part] for part in (source.train, source.test))
    return assemble(source.decode(train), source.decode(test))


def is_complete(source: DatasetFiles, folder: Path) -> bool:
    return not _FileSearch(source, folder).missing


class _FileSearch:
    """One look through a folder. Raises an InputError if a file has only damaged copies."""

    def __init__(self, source: DatasetFiles, folder: Path) -> None:
        self.source, self.folder = source, folder
        self.found: dict[File, bytes] = {}
        self.namesakes: list[str] = []  # MNIST and Fashion-MNIST share their file names
        self._faults: dict[File, list[str]] = {file: [] for file in source.files}
        for file in source.files:
            for path in self._paths(file.name):
                if file not in self.found:
                    self._try_file(file, path)
        for path in self._paths(source.archive) if source.archive else ():
            if self.missing:
                self._try_archive(path)
        faults = dict.fromkeys(fault for file in self.missing for fault in self._faults[file])
        if faults:
            advice = f"Replace it, or remove it and run {source.command}"
            raise InputError(*(f"{fault}. {advice}" for fault in faults))

    @property
    def missing(self) -> list[File]:
        return [file for file in self.source.files if file not in self.found]

    def _paths(self, name: str) -> Iterator[Path]:
        layout = PurePosixPath(self.source.folder)
        places = (layout, layout.parts[0], self.source.name, layout.name, ".")
        # Archive tools on Windows unpack MNIST with a dot in the name, and browsers drop the .gz.
        stems = (name.removesuffix(".gz"), name.removesuffix(".gz").replace("-idx", ".idx"))
        paths = (
            self.folder / place / (stem + suffix)
            for place in places
            for stem in stems
            for suffix in ("", ".gz")
        )
        # Unlike Path.is_file, this does not raise on a folder that we may not enter.
        return filter(os.path.isfile, dict.fromkeys(paths))

    def _try_file(self, file: File, path: Path) -> None:
        longest = (file.size or _LONGEST) + 1
        try:
            with path.open("rb") as raw:
                packed = raw.peek(2).startswith(b"\x1f\x8b")
                content = (gzip.GzipFile(fileobj=raw) if packed else raw).read(longest)
        except _READ_ERRORS as error:
            self._faults[file].append(f"{path} {_unreadable(error)}")
        else:
            self._verify(file, content, str(path))

    def _try_archive(self, path: Path) -> None:
        wanted = {file.name: file for file in self.missing}
        fault = None
        try:
            with path.open("rb") as raw:
                fault = placeholder(raw.peek(100))
                with tarfile.open(fileobj=raw) as archive:
                    for member in archive:
                        name = PurePosixPath(member.name).name
                        if (
                            name in wanted
                            and member.isfile()
                            and (f := archive.extractfile(member))
                        ):
                            self._verify(wanted.pop(name), f.read(_LONGEST), f"{name} in {path}")
        except _READ_ERRORS as error:
            fault = fault or _unreadable(error)
        for file in wanted.values():
            self._faults[file].append(f"{path} {fault or f'does not hold {file.name}'}")

    def _verify(self, file: File, content: bytes, where: str) -> None:
        md5 = hashlib.md5(content, usedforsecurity=False).hexdigest()
        if md5 == file.md5 or (file.md5 is None and len(content) == file.size):
            self.found[file] = content
            return
        for other in OFFICIAL.values():
            if File(file.name, md5, file.size) in other.files:
                self.namesakes.append(f"{where} belongs to {other.name}, not {self.source.name}")
                return
        self._faults[file].append(f"{where} {_difference(self.source, file, content, md5)}")


def _difference(source: DatasetFiles, file: File, content: bytes, md5: str) -> str:
    if words := placeholder(content[:100]):
        return words
    wrong = f"is not {source.name}'s {file.name}"
    if file.size is None or len(content) == file.size:
        return f"{wrong}: its content has the MD5 sum {md5}, not {file.md5}"
    if len(content) < file.size:
        return f"is truncated or {wrong}: it holds {len(content):,} of {file.size:,} bytes"
    return f"{wrong}: it holds more than {file.size:,} bytes"


def _unreadable(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"cannot be read: {error.strerror}"
    return "is truncated" if isinstance(error, EOFError) else "is truncated or damaged"


def _by_hand(search: _FileSearch, cause: str) -> str:
    source, folder = search.source, search.folder
    if source.archive:
        what = f"{source.archive} in {folder}"
    else:
        names = ", ".join(file.name for file in search.missing)
        what = f"{names} (plain or .gz) in {folder / source.folder}"
    return (
        f"{source.name} is not in {folder} and could not be downloaded: {cause}.\n"
        f"Put {what}, or name a folder that has the data with --data-dir. "
        f"{source.command} fetches it on a machine with a network"
    )
