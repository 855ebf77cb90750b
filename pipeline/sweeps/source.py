"""Finding a sweep file and reading it, however an editor saved it."""

import contextlib
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pipeline.resources import shipped
from pipeline.store.retrying import SharedPath, retried
from pipeline.sweeps.typed import Decimal
from sim.errors import InputError
from sim.hints import suggestion
from sim.text import WINDOWS_1252, wide_encoding

MAX_FILE_BYTES = 10 * 2**20

_STRAY_OUTSIDE_COMMENTS = re.compile("^[^#\n]*[\udc80-\udcff].*", re.MULTILINE)
# What word processors, PDFs and web pages put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\xa0\u2009\u202f\u3000\f", '"""\'\'--     ', "\u200b")
_HINTS = (
    (r"=[^\"']*\d\.\.", 'A range goes in quotes, as in seed = "0..9"'),
    (r"=[^\"']*\d *: *[-.\d]", 'A range goes in quotes, as in snr_db = "0:5:30"'),
    (r"=[^\"']*\d *(%|d[Bb])", 'A value with a unit goes in quotes, as in "20 dB" or "50%"'),
    (r"= *\[[^\"',]*\d +[-.\d]", "The values of a list take commas, as in [0, 10, 20]"),
    (r"=[ \[]*-?\.\d", "A number starts with a digit, as in 0.01"),
    (r"=[^\"']*\d */ *\d", 'A fraction goes in quotes, as in global_lr = "1/3"'),
    (r"= *-?\d+ *,", "Several values go in brackets, as in [10, 20], and decimals take a point"),
    (r"=.*\".*\\", "Write paths with /, not \\"),
    (r"=[ \[]*[A-Za-z]", 'Text goes in quotes, as in scheme = "blue"'),
    (r"^[^=]*:", "A sweep file is TOML, whose lines are key = value"),
)


def ready_made_sweeps() -> dict[str, Path]:
    return {file.stem: file for file in sorted(shipped("sweeps").glob("*.toml"))}


def find(source: str, notes: list[str]) -> Path:
    """A file of that name, else the ready-made sweep, else the file with .toml added."""
    path: Path = SharedPath(source)
    with contextlib.suppress(OSError, RuntimeError):
        path = path.expanduser()
        if path.exists() and not path.is_dir():  # a pipe will do
            return path
    ready_made = ready_made_sweeps()
    local = next(filter(os.path.isfile, [Path(f"{path}.toml")]), None)
    if found := ready_made.get(source.lower().replace("_", "-")):
        if local and not local.samefile(found):
            notes.append(f"{source} is the ready-made sweep; write {local} for the file here")
        return found
    if local:
        return local
    if stored := next(filter(os.path.isfile, [path / "sweep.toml"]), None):
        raise InputError(f"{source} is a folder; did you mean its sweep file, {stored}?")
    raise InputError(
        f"{source!r} is neither a file nor a ready-made sweep ({', '.join(ready_made)})"
        + suggestion(source, [*ready_made, *map(str, Path().glob("*.toml"))])
    )


def read_document(path: Path, notes: list[str]) -> dict[str, Any]:
    def read() -> bytes:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)

    try:
        content = retried(read, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if content.startswith(b"PK\x03\x04"):
        raise InputError(
            f"{path} is not a text file, but a zip file. If it is a bundle, unpack it and read its "
            "code, since `airsweep plan` and `airsweep run` on its sweep.toml will run that code"
        )
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB for a sweep")
    text = re.sub(r"\r+\n?", "\n", _decode(content, path, notes))
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; a sweep file is TOML")
    document = _parse(text, path)
    if not document:
        raise InputError(f"{path} is empty; `airsweep new FILE` writes a sweep to start from")
    return document


def _decode(content: bytes, path: Path, notes: list[str]) -> str:
    if encoding := wide_encoding(content):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(f"{path} is damaged {encoding.upper()}; save it as UTF-8") from error
    # Only the bytes that are not UTF-8 are Windows-1252: two editors can leave both in a file.
    text = content.decode(errors="surrogateescape")
    if stray := _STRAY_OUTSIDE_COMMENTS.search(text):
        number = text.count("\n", 0, stray.start()) + 1
        notes.append(
            f"{path} is not UTF-8, and line {number} was read as Windows-1252: "
            + stray[0].translate(WINDOWS_1252).strip()
        )
    return text.translate(WINDOWS_1252)


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text, parse_float=Decimal.parse)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_TYPOGRAPHY), parse_float=Decimal.parse)
    except RecursionError as error:
        raise InputError(f"{path}: its brackets are nested too deeply") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_culprit(text, error)}") from error


def _culprit(text: str, error: ValueError) -> str:
    """The line that the parser stopped at, and the usual cause."""
    found = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(found[1]) - 1] if found else text.rpartition("\n")[2]).strip()
    line = "".join(filter(str.isprintable, line[:120]))
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, line.partition("#")[0]))
    twice = re.search("overwrite|twice", str(error))
    hint = "This is given twice" if twice else next(hints, "")
    return "".join(f"\n  {part}" for part in (line, hint) if part)
