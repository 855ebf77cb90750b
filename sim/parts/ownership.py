"""Telling the user's own modules from installed ones."""

import functools
import sys
import sysconfig
from importlib import metadata
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import FrameType

HOME = Path(__file__).resolve().parents[2]
OURS = ("airsweep", "pipeline", "sim")
LOADED_BY_US = "airsweep_loaded"  # a note on the spec of a module of the user's
SITE_FOLDERS = {"site-packages", "dist-packages"}
# Libraries even where they run from a checkout, and the running script, which cannot run again.
_NEVER_OWN = {*OURS, "numba", "numpy", "scipy", "torch", "torchvision", "__main__", "__mp_main__"}
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()


def resolved(file: Path) -> Path:
    """With its folders resolved, so that a file has one name however it was reached."""
    return file.parent.resolve() / file.name


def file_in(spec: ModuleSpec | None) -> Path | None:
    return _resolved_origin(spec.origin) if spec and spec.has_location and spec.origin else None


def spec_of(module: object) -> ModuleSpec | None:
    try:
        spec = object.__getattribute__(module, "__spec__")  # a lazy module must not wake up
    except AttributeError:
        return None
    return spec if isinstance(spec, ModuleSpec) else None


def is_own(spec: ModuleSpec | None) -> bool:
    """Whether a top-level module or package is the user's. One installed with `pip -e` is."""
    if spec is None or spec.name in _NEVER_OWN:
        return False
    places = spec.submodule_search_locations or filter(None, [file_in(spec)])
    return any(_is_own_place(str(place)) for place in places)


def is_in_own_package(name: str) -> bool:
    """By the loaded module at the top of this dotted name."""
    return is_own(spec_of(sys.modules.get(name.partition(".")[0])))


def is_ours(code: object) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] in OURS


def is_loaded_by_us(frame: FrameType) -> bool:
    """Whether it runs in a module of one of the user's parts."""
    return LOADED_BY_US in getattr(frame.f_globals.get("__spec__"), "__dict__", ())


def users_frame(frame: FrameType | None) -> FrameType | None:
    """The innermost frame that is not a library's, if that is the user's and not ours.

    What a library does as it is imported is its own affair.
    """
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] not in OURS:
        code = frame.f_code
        if is_loaded_by_us(frame):
            return frame  # a part may be installed
        if code.co_filename.startswith("<frozen importlib"):
            break
        is_made_up = (
            code.co_filename.startswith("<") and frame.f_globals.get("__name__") != "__main__"
        )
        if not (is_made_up or is_library_folder(str(Path(code.co_filename).parent))):
            return frame
        frame = frame.f_back
    return None


@functools.lru_cache(maxsize=4096)
def is_library_folder(folder: str) -> bool:
    path = Path(folder).resolve()
    return path.is_relative_to(_STANDARD) or not SITE_FOLDERS.isdisjoint(path.parts)


@functools.lru_cache(maxsize=4096)
def _is_own_place(place: str) -> bool:
    path = Path(place)
    if is_library_folder(str(path.parent)) or not path.exists():  # it may be inside a zip file
        return False
    return path.name not in _installed_in(path.parent)


@functools.lru_cache(maxsize=256)
def _installed_in(folder: Path) -> set[str]:
    """What `pip install --target` has put there."""
    packages = map(metadata.Distribution.at, folder.glob("*.dist-info"))
    return {file.parts[0] for package in packages for file in package.files or ()}


@functools.lru_cache(maxsize=4096)
def _resolved_origin(origin: str) -> Path:
    return resolved(Path(origin))
