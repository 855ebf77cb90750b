"""The text in a file of data, however it is compressed and encoded."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sim.data.account import Account
from sim.data.damage import placeholder
from sim.data.reading import GIB, check_size
from sim.errors import InputError
from sim.text import WINDOWS_1252, wide_encoding

LARGEST_TEXT = GIB
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def read_text(path: Path, encoding: str | None, account: Account) -> str:
    content = _unpacked(path)
    if content.startswith(_WORKBOOKS) or content[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("is a workbook or an archive, not text: save the table as CSV")
    if words := placeholder(content[:200]):
        raise InputError(words)
    encoding = encoding or wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"cannot be read in the encoding {encoding!r}: {error}") from None
        text = content.decode(errors="surrogateescape").translate(WINDOWS_1252)
        account.note("encoding: not UTF-8, so taken for Windows-1252")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("is not a table of text: it holds null characters")
    return text


def _unpacked(path: Path) -> bytes:
    check_size("the file has", path.stat().st_size, LARGEST_TEXT)
    with path.open("rb") as file:
        start = file.peek(10)
        opener = next((each for magic, each in _OPENERS.items() if re.match(magic, start)), None)
        if not opener:
            return file.read()
        pieces, size = [], 0
        try:
            with opener(file) as packed:
                while size <= LARGEST_TEXT and (piece := packed.read(2**20)):
                    pieces.append(piece)
                    size += len(piece)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"is truncated or damaged ({error})") from None
    check_size("unpacked, the file has more than", size, LARGEST_TEXT)
    return b"".join(pieces)
