"""Copying the user's code and small files into the results, so that those run after a move.

Files that belong together keep their paths from one another, in a folder that is named for their
content. A file that is large, or that the code merely opened, gets a link and a checksum.
"""

import contextlib
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pipeline.parameters import option_of
from pipeline.store.files import write_atomically, writing
from pipeline.store.inventory import INVENTORY, SOURCE, Inventory, LeftOut
from pipeline.store.own_inputs import stored_name
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import Sweep
from sim.errors import InputError
from sim.parts import source
from sim.parts.code import UserCode
from sim.parts.loading import code_of
from sim.parts.opened import file_checksum
from sim.parts.ownership import resolved
from sim.parts.references import is_code, is_data_file
from sim.parts.registry import KINDS

SMALL_BYTES = 10 * 2**20
_MOST_FILES = 1000  # of a folder of data that is copied
_MOST_FILES_NAMED = 20  # of those that the code opens in one folder
_LARGE = f"it is over {SMALL_BYTES // 2**20} MiB or {_MOST_FILES:,} files"
_OPENED = "the sweep does not name it, though the code reads it"
_TEST_SET = "dataset_options.test"
_ARRAY_OF_A_CELL = re.compile(rb"array-[0-9a-f]{12}\.npz")
_SOUNDS_SECRET = re.compile(r"token|key|secret|passw|credential|\.pem|(^|/)\.", re.IGNORECASE)

Named = list[tuple[str, str]]  # each text of the sweep, with its key
# Checksums, by the code from whose folder a path leads, if any, and that path.
Opened = dict[tuple[UserCode | None, str], str]


class Snapshot:
    def __init__(self, sweep: Sweep, folder: SweepFolder) -> None:
        self._sweep, self._folder = sweep, folder
        self._inventory = Inventory()
        self._places: dict[Path, str] = {}  # of the files and folders that the sweep names
        self._homes: dict[UserCode, str] = {}  # the place of each one's folder
        self._has_code = False

    def take(self) -> str:
        """Returns the sweep file, with paths from the results folder."""
        spec = self._sweep.spec
        named = [(x.key, item) for x in spec.axes() for item in x.items if isinstance(item, str)]
        self._take_data(named)
        self._take_files_of_options(named)
        codes = (code_of(key, value) for key, value in named if key in KINDS and is_code(value))
        import_path = self._take_code(list(dict.fromkeys(filter(None, codes))))
        places = {str(file): place for file, place in self._places.items()}
        text = spec.with_files_at(places, import_path).to_toml()
        self._inventory.sweep = hashlib.sha256(text.encode()).hexdigest()
        self.note_opened_files()
        return text

    def note_opened_files(self) -> None:
        """More become known as the runs are made."""
        found: Opened = {}
        for code in self._homes:
            for file, checksum in (code.files_read() | code.read_for_data).items():
                key, _, path = stored_name(file, {"own": Path(code.folder or "")}).partition(":")
                found[code if key else None, path] = checksum
        for setup in filter(lambda run: run.has_own_code, self._sweep.runs):
            for name, checksum in (self._folder.run(setup.run_id).state().opened or {}).items():
                key, _, path = name.partition(":")
                if not name.startswith("$"):
                    found[setup.parts.own_modules().get(key), path] = checksum
        for (owner, path), digest in _with_whole_folders(found).items():
            # A weak password can be guessed from its checksum.
            shown = None if _SOUNDS_SECRET.search(Path(path).name) else digest
            if owner and owner.folder and owner in self._homes:
                place = os.path.normpath(f"{self._homes[owner]}/{path}")
                self._link(owner.folder / path, place, _OPENED, shown)
            elif digest not in self._inventory.copies.values():
                at = None if Path(path).is_absolute() else Path(path)
                name = Path(path).name
                self._leave_out(
                    LeftOut(name=name, why=_OPENED, checksum=shown, in_working_folder=at)
                )
        inventory, file = self._inventory, self._folder.path / INVENTORY
        has_ours = bool(Inventory.read(self._folder.path).sweep)
        if self._places or self._has_code or has_ours:
            if file.exists() and not has_ours:  # with --out ., the folder may be the user's own
                raise InputError(f"{file} is damaged or not airsweep's: move it out of the way")
            _write(file, inventory.model_dump_json(indent=1).encode())

    def _take_data(self, named: Named) -> None:
        """A test set is named from the folder of the training set."""
        tests = [Path(value).expanduser() for key, value in named if key == _TEST_SET]
        for key, path in ((key, Path(x)) for key, x in named if is_data_file(key, x)):
            relative = (x for x in tests if key == "dataset" and not x.is_absolute())
            beside = (Path(os.path.normpath(path.parent / each)) for each in relative)
            group = dict.fromkeys([path, *filter(Path.exists, beside)])
            self._places[path] = self._keep(group)[path]
        for test in (each for each in tests if each.is_absolute() and each.exists()):
            why = f"{_TEST_SET} names it by an absolute path"
            self._leave_out(LeftOut(name=test.name, why=why, checksum=_checksum(test, None)))

    def _take_files_of_options(self, named: Named) -> None:
        """Where this working folder lacks one, an earlier copy of it stays."""
        inventory, earlier = self._inventory, Inventory.read(self._folder.path)
        for key, value in ((key, x) for key, x in named if option_of(key) and key != _TEST_SET):
            name = Path(value).as_posix()
            if _is_safe_to_copy(key, value):
                places = [*self._keep({resolved(Path(value).absolute()): None}).values()]
            else:
                places = [place for place, x in earlier.in_working_folder.items() if x == name]
                inventory.copies |= {place: earlier.copies[place] for place in places}
            inventory.in_working_folder |= {x: name for x in places if x in inventory.copies}

    def _take_code(self, codes: list[UserCode]) -> list[str]:
        """Returns the folders in which the copies' imports must look."""
        self._has_code = bool(codes)
        for code in (each for each in codes if not each.files()):
            name, why = code.namespace.finder.name, "it is an installed module"
            self._leave_out(LeftOut(name=name, why=why, checksum=code.fingerprint))
        files: dict[Path, bytes | None] = {}
        for file, content in (each for code in codes for each in code.files().items()):
            files[file] = _as_saved(file, content)
            arrays = (file.parent.parent / x.decode() for x in _ARRAY_OF_A_CELL.findall(content))
            files |= dict.fromkeys(filter(Path.is_file, arrays))
        if not files:
            return []
        own = [code for code in codes if code.files() and code.folder]
        roots = list(dict.fromkeys(each for code in own for each in code.import_folders()))
        places = self._keep(files, [*roots, *(code.folder for code in own if code.folder)])
        self._places |= places
        self._homes = {code: places[code.folder] for code in own if code.folder}
        return [places[each] for each in roots]

    def _keep(
        self, group: Mapping[Path, bytes | None], folders: Sequence[Path] = ()
    ) -> dict[Path, str]:
        """Returns the places of the group and the folders. None stands for what is on the disk."""
        top = Path(os.path.commonpath([*(path.parent for path in group), *folders]))
        # Code may read from one folder further up, which must still be the group's own.
        inner = Path(top.name.lstrip(".") or "top")
        names = {path: inner / path.relative_to(top) for path in (*group, *folders)}
        checksums = {path: _checksum(path, content) for path, content in group.items()}
        listing = sorted((names[path].as_posix(), x) for path, x in checksums.items())
        home = Path(SOURCE, hashlib.sha256(repr(listing).encode()).hexdigest()[:12])
        places = {path: (home / name).as_posix() for path, name in names.items()}
        for path, content in group.items():
            files = [path] if content is not None else _files_in(path)
            size = 0 if content is not None else sum(file.stat().st_size for file in files)
            if size > SMALL_BYTES or len(files) > _MOST_FILES:
                self._link(path, places[path], _LARGE, checksums[path])
                continue
            for file in files:
                place = (Path(places[path]) / file.relative_to(path)).as_posix()
                copy = file.read_bytes() if content is None else content
                self._inventory.copies[place] = hashlib.sha256(copy).hexdigest()
                _write(self._folder.path / place, copy)
        return places

    def _link(self, original: Path, place: str, why: str, checksum: str | None) -> None:
        if place in self._inventory.copies:
            return
        self._leave_out(LeftOut(name=original.name, why=why, checksum=checksum, place=place))
        link = Path(self._folder.path, place)
        # Where there are no links, loading the stored sweep says what it lacks.
        with contextlib.suppress(OSError, RuntimeError):
            target = original.resolve(strict=True)
            link.parent.mkdir(parents=True, exist_ok=True)
            if link.is_symlink():
                link.unlink()
            link.symlink_to(target)

    def _leave_out(self, file: LeftOut) -> None:
        known = self._inventory.left_out
        if not any(x == file or (file.place and x.place == file.place) for x in known):
            known.append(file)


def _with_whole_folders(opened: Opened) -> Opened:
    """A folder from which many files were read stands for them, and for those not noticed."""
    groups: dict[tuple[UserCode | None, str], Opened] = defaultdict(dict)
    for (owner, path), checksum in opened.items():
        top = Path(*Path(path).parts[: 1 + path.startswith("..")])
        groups[owner, str(top)][owner, path] = checksum
    found: Opened = {}
    for (owner, name), files in groups.items():
        folder = ((owner and owner.folder) or Path.cwd()) / name
        has_code = owner and any(x.is_relative_to(os.path.normpath(folder)) for x in owner.files())
        is_whole = len(files) > _MOST_FILES_NAMED and not (has_code or Path(name).is_absolute())
        found |= {(owner, name): _checksum(folder, None)} if is_whole and folder.is_dir() else files
    return found


def _is_safe_to_copy(key: str, value: str) -> bool:
    """Whether an option's text names a file below the working folder, and not one of secrets."""
    path = Path(value)
    is_below = not path.is_absolute() and ".." not in path.parts
    with contextlib.suppress(OSError):  # as for text that is too long to be a name
        return is_below and path.is_file() and not _SOUNDS_SECRET.search(f"{key} /{path}")
    return False


def _as_saved(file: Path, hashed: bytes) -> bytes:
    """With its own encoding and line endings, unless it has been edited since it was loaded."""
    with contextlib.suppress(OSError):
        if source.read(file) == hashed:
            return file.read_bytes()
    return hashed


def _files_in(path: Path) -> list[Path]:
    """Without hidden files, which are no data and may hold credentials."""

    def below(folder: Path) -> Iterator[Path]:
        for each in sorted(x for x in folder.iterdir() if not x.name.startswith(".")):
            is_a_loop = each.is_symlink() and folder.resolve().is_relative_to(each.resolve())
            yield from below(each) if each.is_dir() and not is_a_loop else [each] * each.is_file()

    return list(below(path)) if path.is_dir() else [path]


def _checksum(path: Path, content: bytes | None) -> str:
    """SHA-256. That of a folder is of the lines that sha256sum prints for its files."""
    if content is None and path.is_dir():
        lines = (f"{file_checksum(x)}  {x.relative_to(path)}\n" for x in _files_in(path))
        content = os.fsencode("".join(lines))
    return file_checksum(path) if content is None else hashlib.sha256(content).hexdigest()


def _write(path: Path, content: bytes) -> None:
    with writing(path):
        if path.is_file() and path.read_bytes() == content:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
