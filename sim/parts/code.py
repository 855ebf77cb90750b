"""A user's file or module, loaded and hashed."""

import contextlib
import functools
import hashlib
import importlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sim.errors import InputError
from sim.global_generators import current_states, same_state
from sim.parts.clashes import check_names
from sim.parts.finder import Finder, Sources
from sim.parts.fingerprint import files_beside, fingerprint
from sim.parts.namespace import READ_AT_IMPORT, Namespace, callers_path
from sim.parts.opened import FileWatch, names_a_native_format
from sim.parts.ownership import file_in, is_library_folder, resolved, spec_of

_MOST_FILES_OF_DATA = 200


class UserCode:
    def __init__(self, origin: Path | str) -> None:
        """`origin` is a file or a module's name."""
        importlib.invalidate_caches()
        if isinstance(origin, Path):
            file = resolved(origin)
            name = f"airsweep_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
            self.namespace = Namespace(file, name)
        else:
            self.namespace = Namespace(None, origin)
        finder, generators = self.namespace.finder, current_states()
        try:
            # What it sets is for its own runs, and not for our reports or for other parts' runs.
            with np.errstate(**(usual := np.geterr())):
                self.module = self.namespace.import_module(finder.name)
                self.float_errors = {k: x for k, x in np.geterr().items() if usual.get(k) != x}
        except (Exception, SystemExit) as error:
            with contextlib.suppress(OSError):
                check_names(finder, finder.closure([finder.name]))
            raise InputError(
                f"importing it raised {describe_error(error)}{_remedy(error)}"
            ) from error
        now = current_states()
        self.moves_generators = not all(same_state(x, now[name]) for name, x in generators.items())
        # These two show what it has loaded under a computed name, or from a path.
        self._names = [finder.name, *self.namespace.imported]
        self._files = self.namespace.files_run_by_path()
        self._sources = self.namespace.hashed = self._read(finder)
        check_names(finder, self._sources)
        start = finder.file or file_in(spec_of(self.module))
        self.folder = start.parent if start else None
        beside = files_beside(finder, start) if start else set()
        self.fingerprint = fingerprint(finder, beside, self._sources) if start else ""
        self._hashed = beside | {file for file, _ in self._sources.values()}
        self.read_for_data: dict[Path, str] = {}

    def files_read(self) -> dict[Path, str]:
        """The checksums of what its modules opened as they were imported."""
        each = (READ_AT_IMPORT.get(str(file), {}) for file, _ in self._sources.values())
        return {path: checksum for read in each for path, checksum in read.items()}

    @contextlib.contextmanager
    def making_data(self) -> Iterator[None]:
        """Notes in `read_for_data` some of what is opened. There may be a file for each example."""
        watch = FileWatch(most=_MOST_FILES_OF_DATA)
        with watch.watching(), watch.watching_calls(names_a_native_format(self.text)):
            yield
        self.read_for_data |= watch.files_read()

    def files(self) -> dict[Path, bytes]:
        """The source behind its fingerprint, as it was hashed. Installed packages are left out."""
        own = (file for file in sorted(self._hashed) if not is_library_folder(str(file.parent)))
        return {file: self.namespace.finder.read(file) for file in own}

    def import_folders(self) -> list[Path]:
        """Where its modules were found, in the order of the search. A file's own is left out."""
        finder, found = self.namespace.finder, set()
        for name, (file, _) in self._sources.items():
            depth = name.count(".") + (file.stem == "__init__")
            if name != str(file) and file != finder.file:
                found.add(file.parents[depth])
        found -= {self.folder if finder.file else None}
        searched = [Path(entry).resolve() for entry in finder.path]
        return [each for each in dict.fromkeys([*searched, *sorted(found)]) if each in found]

    @functools.cached_property
    def text(self) -> str:
        return "\n".join(source.decode(errors="replace") for _, source in self._sources.values())

    def is_current(self) -> bool:
        """Whether loading it again would read the same source."""
        old = self.namespace.finder
        if self.namespace.start != [*callers_path(), str(Path.cwd())]:
            return False
        try:
            return self._read(Finder(old.path, old.file, old.name)) == self._sources
        except OSError:
            return False

    def _read(self, finder: Finder) -> Sources:
        sources = finder.closure(self._names)
        return sources | {str(file): (file, finder.read(file)) for file in self._files}


def describe_error(error: BaseException) -> str:
    """The exception, and the last line of the user's own that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[1])
    own = [
        f" (line {frame.lineno} of {frame.filename})"
        for frame in frames
        if not (frame.filename.startswith(("<", ours)) or is_library_folder(frame.filename))
    ]
    return f"{type(error).__name__}: {error}{own[-1] if own else ''}"


def _remedy(error: BaseException) -> str:
    if isinstance(error, ImportError) and "relative import" in str(error):
        return ". A file of a package is named as a module, as in lab.mine:Name"
    return ""
