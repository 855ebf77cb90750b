"""Words for files that cannot be read, as failed downloads leave them."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from sim.errors import InputError

_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|!--|\?xml|html|head|body|error)", re.IGNORECASE)


def placeholder(start: bytes) -> str | None:
    """What a file that begins with `start` is, if it is plainly not data."""
    if not start:
        return "is empty"
    if _PAGE.match(start):
        return "is a web page (HTML or XML), probably a server's error message, not data"
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not data: fetch the file with `git lfs pull`"
    return None


@contextlib.contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Whatever goes wrong becomes an InputError that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path}: is truncated or damaged ({error})") from error
    except (ValueError, RuntimeError) as error:  # such as a sound archive with a password
        raise InputError(f"{path}: cannot be read: {error}") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: does not fit in this machine's memory. Use fewer examples, or a larger "
            "machine"
        ) from error
